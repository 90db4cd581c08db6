"""Each gateway's format but Sparkplug. A JSON format is a mapping, of which an input's own
expressions replace parts: a message holds records, and a record holds items.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.settings import MAPPING_KEYS, InputSettings, Measure
from streamcast.ingest.syntax.items import Item, check_item_count, check_tag, is_good, read_parts
from streamcast.ingest.syntax.patterns import Lookup, compile_expression
from streamcast.ingest.syntax.text import read_json, read_text

Where = str | Lookup
"""A JMESPath expression, or a function where that would be long or slow."""


@dataclass(frozen=True)
class JsonMapping:
    """Those keys that users can set are described in InputSettings."""

    value: Where
    time: Where
    records: Where | None = None
    items: Where | None = None
    name: Where | None = None
    quality: Where | None = None
    good: tuple[bool | int | str, ...] | None = None
    prefix: Where | None = None
    """Of a record: the names that come before each of its tags."""
    errors: Where | None = None
    """Of a record: an object that has an error for each tag that could not be read."""
    ignored: Where | None = None
    """Of a record: true where it is meant to carry no reading."""


class JsonReader:
    def __init__(self, mapping: JsonMapping) -> None:
        self._mapping = m = mapping
        self._value, self._time, self._quality = map(_lookup, (m.value, m.time, m.quality))
        self._records, self._items, self._name = map(_lookup, (m.records, m.items, m.name))
        self._prefix, self._errors, self._ignored = map(_lookup, (m.prefix, m.errors, m.ignored))
        # As text, so that 3 and "3" are the same, and 1 and true are not.
        self._good = m.good and frozenset(map(str, m.good))
        self._takes_bare_values = not (m.items or m.name)
        self._is_flat = m == JsonMapping(m.value, m.time)

    def read(self, payload: bytes) -> list[Item]:
        text = read_text(payload)
        if self._takes_bare_values and not text.startswith(("{", "[")):
            return [Item("", text.strip('"'))]
        document = read_json(text)
        if self._is_flat and isinstance(document, dict):
            return [Item("", self._value(document), self._time(document))]
        return read_parts(self._batch(document), self._record_items)

    def _batch(self, document: Any) -> Iterable[tuple[Any, Any, Any]]:
        """Each record, with its message's stamp and quality."""
        for message in _as_list(document):
            inherited = self._time(message), self._quality(message)
            records = self._records(message)
            for record in _as_list(message if records is None else records):
                yield record, *(inherited if record is message else self._look(record, *inherited))

    def _record_items(self, part: tuple[Any, Any, Any]) -> list[Item]:
        record, stamp, quality = part
        if not isinstance(record, (dict, list)):
            raise RejectedError(Flaw.MALFORMED, f"{quote(record)} is not a JSON object")
        if self._ignored(record):
            return []
        prefix = check_tag(
            "".join(f"{_tag(part)}." for part in _as_list(self._prefix(record) or []))
        )
        errors = self._errors(record)
        failed = errors.items() if isinstance(errors, dict) else ()
        found = [Item(check_tag(tag), None, stamp, f"error {quote(code)}") for tag, code in failed]
        for key, node in self._nodes(record, required=not found):
            if not isinstance(node, (dict, list)):
                found.append(Item(check_tag(prefix + key), node, stamp, self._fault(quality)))
                continue
            own = (stamp, quality) if node is record else self._look(node, stamp, quality)
            name = self._name(node)
            tag = check_tag(prefix + (key if name is None else _tag(name)))
            found.append(Item(tag, self._value(node), own[0], self._fault(own[1])))
        return found

    def _nodes(self, record: Any, required: bool) -> Iterable[tuple[str, Any]]:
        if not self._mapping.items:
            return [("", record)]
        nodes = self._items(record)
        if not isinstance(nodes, (dict, list)):
            if required:
                raise RejectedError(
                    Flaw.MALFORMED, f"{quote(record)} has no {self._mapping.items!r}"
                )
            return []
        check_item_count(len(nodes))
        return nodes.items() if isinstance(nodes, dict) else (("", node) for node in nodes)

    def _look(self, node: Any, outer_stamp: Any, outer_quality: Any) -> tuple[Any, Any]:
        """The node's own stamp and quality, or else those of what encloses it."""
        stamp, quality = self._time(node), self._quality(node)
        return (
            outer_stamp if stamp is None else stamp,
            outer_quality if quality is None else quality,
        )

    def _fault(self, quality: Any) -> str | None:
        if quality is None:
            return None
        if self._good:
            good = isinstance(quality, (str, int)) and str(quality) in self._good
        else:
            good = is_good(quality)
        return None if good else f"quality {quote(quality)}"


def _lookup(where: Where | None) -> Lookup:
    return compile_expression(where) if isinstance(where, str) else where or (lambda _: None)


def _as_list(node: Any) -> list[Any]:
    if not isinstance(node, list):
        return [node]
    check_item_count(len(node))
    return node


def _tag(name: object) -> str:
    return name if isinstance(name, str) else quote(name)


_HOUSEKEEPING = ("ua-keepalive", "ua-metadata", "ua-status", "ua-connection", "ua-application")
_HEADER_KEYS = frozenset(
    {
        "DataSetWriterId",
        "DataSetWriterName",
        "SequenceNumber",
        "MetaDataVersion",
        "Timestamp",
        "Status",
    }
)
_LEAST_CODE_NOT_GOOD = 1 << 30  # The top two bits are the severity, and the rest add detail.

_find_status = compile_expression("not_null(Status, StatusCode, Value.Status, Value.StatusCode)")
_find_code = compile_expression("not_null(Code, Symbol, @)")


def _opc_ua_carries_no_reading(record: Any) -> bool:
    if not isinstance(record, dict):
        return False
    if record.get("MessageType") in _HOUSEKEEPING:
        return True
    # Version 1.04 has no type for a keep-alive, which is a header and nothing else.
    has_data = record.get("Payload") is not None or "Value" in record or "NodeId" in record
    return not has_data and not _HEADER_KEYS.isdisjoint(record)


def _opc_ua_status(node: Any) -> Any:
    """True for a good status, and None for none. It is a code, a symbol, or an object of either."""
    if (found := _find_status(node)) is None:
        return None
    code = _find_code(found)
    if type(code) in (int, float):
        return 0 <= code < _LEAST_CODE_NOT_GOOD or code
    return code == {} or (isinstance(code, str) and code.startswith("Good")) or code


PLAIN_KEYS: dict[Measure, str] = {
    "power": "power_kw",
    "wind_speed": "wind_ms",
    "curtailed": "curtailed",
    "setpoint": "setpoint_kw",
    "available": "available_kw",
}

COUNTER_KEYS = "not_null(energy_kwh, energy_mwh, energy_wh, energy, power_kw)"

_OPC_UA = JsonMapping(
    records="Messages",
    ignored=_opc_ua_carries_no_reading,
    items="Payload",
    value="not_null(Value.Body, Value, Body)",
    time="not_null(SourceTimestamp, ServerTimestamp, Timestamp)",
    quality=_opc_ua_status,
)


def _hivemq_samples(message: Any) -> Any:
    """Those of a batch that have no name are named by their position, from 1."""
    if not isinstance(message, dict):
        return None
    if not isinstance(samples := message.get("samples"), list):
        return message.get("sample")
    check_item_count(len(samples))
    return [
        {"tagName": str(position), **sample} if isinstance(sample, dict) else sample
        for position, sample in enumerate(samples, 1)
    ]


PRESETS = {
    "kepware": JsonMapping(
        items="values", name="id", value="v", time="not_null(t, timestamp)", quality="q"
    ),
    "opcua": _OPC_UA,
    "azure-opc": replace(
        _OPC_UA,
        items=None,
        name="NodeId",
        value="not_null(Value.Value.Body, Value.Value, Value.Body)",
        time="not_null(Value.SourceTimestamp, Value.ServerTimestamp, Timestamp)",
    ),
    "telegraf": JsonMapping(
        records="metrics",
        prefix="[name, tags.*][]",
        items="fields",
        value="@",
        time="timestamp",
        quality="fields.Quality",
    ),
    "neuron": JsonMapping(
        items="not_null(values, tags)",
        errors="errors",
        name="name",
        value="value",
        time="timestamp",
        quality="error",
        good=(0,),
    ),
    "siemens": JsonMapping(
        records="records", items="vals", name="id", value="val", time="ts", quality="qc", good=(3,)
    ),
    "hivemq": JsonMapping(
        records=_hivemq_samples, name="tagName", value="not_null(value, tagValue)", time="timestamp"
    ),
}


def mapping_for(feed: InputSettings, measure: Measure) -> JsonMapping:
    value = COUNTER_KEYS if feed.is_counter else PLAIN_KEYS[measure]
    preset = PRESETS.get(feed.format) or JsonMapping(value, time="timestamp")
    own = {key: getattr(feed, key) for key in (*MAPPING_KEYS, "good")}
    return replace(preset, **{key: value for key, value in own.items() if value is not None})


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
    """InfluxDB line protocol. A tag is the measurement, the line's tag values, then the field."""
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
