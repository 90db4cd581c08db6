"""InfluxDB line protocol. A tag is the measurement, the line's tag values, then the field."""

import re

from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.syntax.items import Item, check_item_count, check_tag, is_good, read_parts
from streamcast.ingest.syntax.text import read_text

_NAME = r"(?:[^\\ ,=]|\\.)++"
_VALUE = r'"(?:[^\\"]|\\.)*+"|[^ ,"]++'
_PAIR = rf"{_NAME}=(?:{_VALUE})"
_LINE = re.compile(
    rf"((?:[^\\ ,]|\\.)++)((?:,{_NAME}=(?:[^\\ ,]|\\.)++)*+)"
    rf" ++({_PAIR}(?:,{_PAIR})*+)(?: ++(\S++))?"
)
_TAG = re.compile(rf",({_NAME})=((?:[^\\ ,]|\\.)++)")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_ESCAPE = re.compile(r"\\([ ,=])")
_INTEGER = re.compile(r"-?\d+[iu]")


def read_lines(payload: bytes) -> list[Item]:
    text = read_text(payload)
    check_item_count(max(text.count("\n"), text.count("=") // 10))
    lines = map(str.strip, text.split("\n"))
    return read_parts((line for line in lines if line and not line.startswith("#")), _line_items)


def _line_items(line: str) -> list[Item]:
    match = _LINE.fullmatch(line)
    if not match:
        raise RejectedError(Flaw.MALFORMED, f"{quote(line)} is not line protocol")
    measurement, tag_text, field_text, stamp = match.groups()
    names = [measurement, *(value for _, value in sorted(_TAG.findall(tag_text)))]
    prefix = check_tag(".".join(names))
    fields = {key: _value(text) for key, text in _FIELD.findall(field_text)}
    check_item_count(len(fields))
    quality = fields.get("Quality", "good")
    fault = None if is_good(quality) else f"quality {quote(quality)}"
    return [
        Item(check_tag(_ESCAPE.sub(r"\1", f"{prefix}.{key}")), value, stamp, fault)
        for key, value in fields.items()
    ]


def _value(text: str) -> str:
    return text[:-1] if _INTEGER.fullmatch(text) else text.strip('"')
