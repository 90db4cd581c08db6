"""What a message is decoded into, and why a message or a reading may be refused."""

import reprlib
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Reason(StrEnum):
    TOO_LARGE = "too_large"
    MALFORMED = "malformed"
    NO_VALUE = "no_value"
    BAD_QUALITY = "bad_quality"
    IMPLAUSIBLE = "implausible"
    BAD_TIME = "bad_time"
    RETAINED = "retained"
    UNKNOWN_ALIAS = "unknown_alias"
    UNKNOWN_TURBINE = "unknown_turbine"
    FUTURE = "future"
    TOO_LATE = "too_late"


@dataclass(frozen=True, slots=True)
class Rejection:
    reason: Reason
    explanation: str
    """One printable line for a person. Whatever it quotes from the message is cut short."""


class Reading(NamedTuple):
    input: int
    """The position in the site's `inputs`."""
    name: str
    """What the input's wildcards matched, which tells its turbines apart."""
    time: float | None
    """None where the message has no stamp."""
    value: float
    """In kW or m/s, or 0 or 1 for a flag. NaN ends a held value."""


@dataclass(frozen=True, slots=True)
class WeatherReport:
    """A weather run as it was sent, which may be without its issue time."""

    issued_at: int | None
    valid_at: tuple[int, ...]
    wind_ms: tuple[float, ...]


Entry = Reading | WeatherReport | Rejection

Changes = dict[str, bytes | None]
"""Keys of saved state to write, or with None to delete. Later changes merge with `update`."""


class RejectedError(Exception):
    """The other side sent something unusable. Callers outside `ingest` see only its rejection."""

    def __init__(self, reason: Reason, explanation: str) -> None:
        super().__init__(explanation)
        self.rejection = Rejection(reason, explanation)


_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxstring = 2, 80


def quote(value: object) -> str:
    """Part of a message, made short and safe for a log line or a terminal."""
    return _BRIEF.repr(value)[:160]
