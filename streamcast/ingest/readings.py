"""What a message is decoded into, and why a message or a reading may be refused."""

import reprlib
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from streamcast.engine.events import OutagePlan, PriceList, ProviderRun, WeatherRun


class Flaw(StrEnum):
    """Why something was refused. Its value is the `reason` label of the metrics."""

    TOO_LARGE = "too_large"
    MALFORMED = "malformed"
    NO_VALUE = "no_value"
    BAD_QUALITY = "bad_quality"
    IMPLAUSIBLE = "implausible"
    BAD_TIME = "bad_time"
    RETAINED = "retained"
    UNKNOWN_ALIAS = "unknown_alias"
    UNKNOWN_TYPE = "unknown_type"
    SEQ_GAP = "seq_gap"
    UNKNOWN_TURBINE = "unknown_turbine"
    FUTURE = "future"
    TOO_LATE = "too_late"
    UNSTAMPED = "unstamped"
    OUTDATED = "outdated"
    BAD_OUTAGES = "bad_outages"
    BAD_PROVIDER = "bad_provider"
    BAD_PRICES = "bad_prices"


class Reading(NamedTuple):
    input: int
    """The position in the site's `inputs`."""
    name: str
    """What the input's wildcards matched, which tells its turbines apart."""
    time: float | None
    """None where the message has no stamp."""
    value: float
    """In kW, m/s or a counter's kWh, or 0 or 1 for a flag. NaN ends a held value."""


class Current(Reading):
    """A held input's present value. It follows all that came before it, whatever their stamps."""

    __slots__ = ()


class Historical(Reading):
    """A held input's value at an earlier time. It never takes the place of the present one."""

    __slots__ = ()


class Retained(Reading):
    """The broker kept it, so it may be older than another with the same stamp."""

    __slots__ = ()


class HoldVerdict(Enum):
    """On values that are held."""

    UNPROVEN = auto()
    """The connection was broken, and their sender has not been heard since."""
    PROVEN = auto()
    """It has, and nothing was missed."""
    OUTDATED = auto()
    """They may have changed unheard."""
    DEAD = auto()


class Notice(NamedTuple):
    input: int
    prefix: str
    """It concerns this name and those below it. Empty for all of the input's."""
    time: float | None
    verdict: HoldVerdict

    def concerns(self, name: str) -> bool:
        return not self.prefix or f"{name}/".startswith(f"{self.prefix}/")


@dataclass(frozen=True, slots=True)
class Rejection:
    reason: Flaw
    explanation: str
    """One printable line for a person. Whatever it quotes from the message is cut short."""
    reading: Reading | None = None
    """Where a source has said that it has no good value. NaN, or a power that is out of range."""


DocumentNews = WeatherRun | ProviderRun | PriceList | OutagePlan


@dataclass(frozen=True, slots=True)
class Document:
    """News that is read whole. It holds no reading."""

    news: DocumentNews
    """Its `issued_at` is zero where the message does not say."""
    retained: bool = False
    slides: bool = False
    """The sender cuts its newest run to a window that moves on, so a new end is no new run."""

    @property
    def source(self) -> str:
        """Of a run. Empty for other news."""
        return self.news.source if isinstance(self.news, WeatherRun | ProviderRun) else ""


Entry = Reading | Notice | Rejection | Document
"""All that a message can be decoded into."""

Changes = dict[str, bytes | None]
"""Keys of saved state to write, or with None to delete. Later changes merge with `update`."""


class RejectedError(Exception):
    """The other side sent something unusable. Callers outside `ingest` see only its rejection."""

    def __init__(self, reason: Flaw, explanation: str) -> None:
        super().__init__(explanation)
        self.rejection = Rejection(reason, explanation)


_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxstring = 2, 80


def quote(value: object) -> str:
    """Part of a message, made short and safe for a log line or a terminal."""
    return _BRIEF.repr(value)[:160]
