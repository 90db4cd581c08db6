"""From a payload to text and JSON, and from their values to numbers, flags and times."""

import json
import re
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from math import isfinite
from typing import Any

from pydantic_core import from_json

from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.syntax.items import MAX_ITEMS, MAX_NESTING
from streamcast.times import MINUTE

# Parsed JSON takes many times the memory of its text, so its size is judged beforehand.
MAX_JSON_PARTS = 10 * MAX_ITEMS
_BARE_NAN = re.compile(r"([:,\[]\s*+)-?(?:nan|inf)(?=\s*+[,\]}])", re.IGNORECASE)
_TOO_DEEP = f"the JSON is nested more than {MAX_NESTING} deep"

_NUMBER = re.compile(r" *+[-+]?(\d++\.?\d*+|\.\d++)(e[-+]?\d++)? *+", re.ASCII | re.IGNORECASE)
_NOTHING = frozenset({"", "nan", "null", "none", "undefined", "infinity", "-infinity"})
_FLAGS = {
    **dict.fromkeys(("true", "t", "on", "yes"), 1.0),
    **dict.fromkeys(("false", "f", "off", "no"), 0.0),
}

# A clock that was never set says 1970 or 1601. Between these, epoch units cannot be confused.
EARLIEST = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
LATEST = datetime(2200, 1, 1, tzinfo=UTC).timestamp()

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = re.compile(r"\d+(\.\d+)?", re.ASCII)
_SHORTEST_DATE_AND_TIME = len("20260101T0000")
_LONGEST_STAMP = 64
_NO_TIME = "is neither an ISO 8601 time nor an epoch number"
_PROMPT_SECONDS = 25 * MINUTE


def read_text(payload: bytes) -> str:
    try:
        # Programs on Windows add a byte order mark, and those on PLCs a trailing zero.
        return payload.decode().strip("\ufeff\0 \t\r\n")
    except UnicodeDecodeError:
        raise RejectedError(Flaw.MALFORMED, f"{quote(payload[:40])} is not UTF-8 text") from None


def read_json(text: str) -> Any:
    brackets = text.count("{") + text.count("[")
    if len(text) > MAX_JSON_PARTS and brackets + text.count(",") > MAX_JSON_PARTS:
        raise RejectedError(Flaw.TOO_LARGE, f"the JSON has more than {MAX_JSON_PARTS:,} parts")
    try:
        document = from_json(text, cache_strings="keys")
    except (ValueError, TypeError):
        document = _read_odd_json(text)
    if brackets > MAX_NESTING:
        _check_nesting(document)
    return document


def _read_odd_json(text: str) -> Any:
    """With half a surrogate pair, or with a bare nan as programs in C and Swift print it."""
    try:
        return json.loads(_BARE_NAN.sub(r"\1null", text))
    except RecursionError:
        raise RejectedError(Flaw.TOO_LARGE, _TOO_DEEP) from None
    except ValueError as error:
        raise RejectedError(Flaw.MALFORMED, f"{quote(text)} is not JSON: {error}") from None


def _check_nesting(document: Any) -> None:
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_NESTING):
        level = [
            child
            for node in level
            for child in (node.values() if isinstance(node, dict) else node)
            if isinstance(child, dict | list)
        ]
    if level:
        raise RejectedError(Flaw.TOO_LARGE, _TOO_DEEP)


def read_number(value: object) -> float:
    if type(value) is float and isfinite(value):
        return value
    if value is None or (isinstance(value, str) and value.lower() in _NOTHING):
        raise RejectedError(Flaw.NO_VALUE, "there is no value")
    is_number = isinstance(value, (int, float)) and not isinstance(value, bool)
    if not (is_number or (isinstance(value, str) and _NUMBER.fullmatch(value))):
        raise RejectedError(Flaw.MALFORMED, f"{quote(value)} is not a number")
    # By way of text, an integer too large for a float becomes infinite and does not overflow.
    number = value if isinstance(value, float) else float(str(value))
    if not isfinite(number):
        raise RejectedError(Flaw.NO_VALUE, f"{quote(value)} is not a finite number")
    return number


def read_flag(value: object) -> float:
    if isinstance(value, bool | str) and (flag := _FLAGS.get(str(value).lower())) is not None:
        return flag
    return read_number(value)


def read_stamp(stamp: object, unit: str, zone: tzinfo | None, expected: float) -> float:
    """`expected` is the stamp of a reading that arrives without delay."""
    if isinstance(stamp, str) and len(stamp) < _LONGEST_STAMP:
        if ":" in stamp or not _EPOCH.fullmatch(stamp):
            first, second = _from_text(stamp, zone)
            seconds: float | None = first
            if first != second:
                seconds = _at_clock_change(stamp, zone, first, second, expected)
        else:
            seconds = _from_epoch(float(stamp) if "." in stamp else int(stamp), unit)
    elif isinstance(stamp, (int, float)):
        seconds = _from_epoch(stamp, unit)
    else:
        raise _refusal(stamp, _NO_TIME)
    if seconds is None or not EARLIEST <= seconds < LATEST:
        raise _refusal(stamp, "is not a time in the years 2000 to 2199")
    return seconds


def _from_epoch(number: float, unit: str) -> float | None:
    for scale in _PER_SECOND.values() if unit == "auto" else [_PER_SECOND[unit]]:
        if 0 <= number < LATEST * scale:
            return number / scale
    return None


@lru_cache(maxsize=256)  # A farm's turbines send the same stamps.
def _from_text(stamp: str, zone: tzinfo | None) -> tuple[float, float]:
    """The instant twice, or two different ones where the clocks change."""
    try:
        if len(stamp) < _SHORTEST_DATE_AND_TIME:
            raise ValueError
        moment = datetime.fromisoformat(stamp.upper())
    except ValueError:
        raise _refusal(stamp, _NO_TIME) from None
    if moment.tzinfo:
        return (seconds := moment.timestamp()), seconds
    if zone is None:
        raise _refusal(stamp, "names no time zone. Set the site's timezone")
    first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    return first, second


def _at_clock_change(
    stamp: str, zone: tzinfo | None, first: float, second: float, expected: float
) -> float:
    if first > second:
        raise _refusal(stamp, f"does not exist in {zone}, where the clocks skip it")
    for seconds in (first, second):
        if abs(seconds - expected) <= _PROMPT_SECONDS:
            return seconds
    raise _refusal(stamp, f"occurs twice in {zone} as the clocks go back. Send stamps in UTC")


def _refusal(stamp: object, why: str) -> RejectedError:
    return RejectedError(Flaw.BAD_TIME, f"the stamp {quote(stamp)} {why}")
