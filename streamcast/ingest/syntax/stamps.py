"""A gateway's stamp as seconds since the epoch."""

import re
from datetime import UTC, datetime, tzinfo

from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.times import MINUTE

# A clock that was never set says 1970 or 1601. Between these, epoch units cannot be confused.
EARLIEST = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
LATEST = datetime(2200, 1, 1, tzinfo=UTC).timestamp()

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = re.compile(r"\d+(\.\d+)?", re.ASCII)
_DATE_AND_TIME_LENGTHS = range(len("20260101T0000"), 64)
_PROMPT_SECONDS = 25 * MINUTE


def read_stamp(stamp: object, unit: str, zone: tzinfo | None, expected: float) -> float:
    """`expected` is the stamp of a reading that arrives without delay."""
    if isinstance(stamp, (int, float)):
        seconds = _from_epoch(stamp, unit)
    elif (
        isinstance(stamp, str) and ":" not in stamp and len(stamp) < 64 and _EPOCH.fullmatch(stamp)
    ):
        seconds = _from_epoch(float(stamp) if "." in stamp else int(stamp), unit)
    else:
        seconds = _from_text(stamp, zone, expected)
    if seconds is None or not EARLIEST <= seconds < LATEST:
        raise _refusal(stamp, "is not a time in the years 2000 to 2199")
    return seconds


def _from_epoch(number: float, unit: str) -> float | None:
    for scale in _PER_SECOND.values() if unit == "auto" else [_PER_SECOND[unit]]:
        if 0 <= number < LATEST * scale:
            return number / scale
    return None


def _from_text(stamp: object, zone: tzinfo | None, expected: float) -> float | None:
    try:
        if not isinstance(stamp, str) or len(stamp) not in _DATE_AND_TIME_LENGTHS:
            raise ValueError
        moment = datetime.fromisoformat(stamp.upper())
    except ValueError:
        raise _refusal(stamp, "is neither an ISO 8601 time nor an epoch number") from None
    if moment.tzinfo:
        return moment.timestamp()
    if zone is None:
        raise _refusal(stamp, "names no time zone. Set the site's timezone")
    first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    if first == second:
        return first
    if first > second:
        raise _refusal(stamp, f"does not exist in {zone}, where the clocks skip it")
    for seconds in (first, second):
        if abs(seconds - expected) <= _PROMPT_SECONDS:
            return seconds
    raise _refusal(stamp, f"occurs twice in {zone} as the clocks go back. Send stamps in UTC")


def _refusal(stamp: object, why: str) -> RejectedError:
    return RejectedError(Flaw.BAD_TIME, f"the stamp {quote(stamp)} {why}")
