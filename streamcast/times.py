"""Times are seconds since the epoch, in UTC. Durations are seconds."""

import re
import time
from datetime import datetime
from functools import lru_cache

from streamcast.errors import InputError

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

_UNIT_SECONDS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": 1}
_DURATION = re.compile(r"(\d{1,9}(?:\.\d{1,9})?) *(d|h|min|s)", re.ASCII)


def parse_duration(text: str) -> int:
    match = _DURATION.fullmatch(text.strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a duration; write one like 30s, 10min, 4h or 7d")
    seconds = float(match[1]) * _UNIT_SECONDS[match[2]]
    if abs(seconds - round(seconds)) > 1e-6:
        raise InputError(f"{text!r} is not a whole number of seconds")
    return round(seconds)


def format_duration(seconds: int) -> str:
    """The shortest exact spelling, which `parse_duration` reads back."""
    unit, size = next((unit, size) for unit, size in _UNIT_SECONDS.items() if seconds % size == 0)
    return f"{seconds // size}{unit}" if seconds else "0s"


@lru_cache(4096)  # Every site's forecast has the same times.
def format_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def parse_time(text: str) -> int:
    """The reverse of `format_time`, for times that streamcast wrote. Raises ValueError."""
    return int(datetime.fromisoformat(text).timestamp())
