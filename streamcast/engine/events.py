"""What goes into a site's engine. Values are in the site's unit: kW, or m/s for wind speed.

An event's `known_at` is when it reached us, where that is later than the time that it states.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import nan
from typing import NamedTuple

from streamcast.models import interface

DEFAULT_SOURCE = "weather"
MOST_SOURCES = interface.MOST_SOURCES


class Sighting(NamedTuple):
    """The newest interval of a neighbour that had arrived when a site's own interval closed."""

    site: str
    end: int
    share: float
    """Of the neighbour's capacity in service. Never NaN: an unusable interval is not sighted."""


@dataclass(frozen=True, slots=True)
class Interval:
    """One step of the grid. NaN stands for whatever is not known."""

    start: int
    value: float = nan
    """The mean over the interval."""
    reporting: float = 1.0
    """The share of the farm that reported. Below 1, `value` includes an estimate of the rest."""
    curtailed: bool = False
    available: float = nan
    """The capacity that is in service, which scales the forecast."""
    last: float = nan
    """The newest of the readings within the interval, where those are finer than the step."""
    slope: float = nan
    """The trend of those readings, as a change over one step."""
    spread: float = nan
    """Their standard deviation."""
    wind_ms: float = nan
    turbines: tuple[float, ...] = ()
    """Each turbine's mean, where the farm is a sum of several."""
    neighbours: tuple[Sighting, ...] = ()
    refused: float = nan
    """The mean of the readings that were refused as impossible, scaled to the whole farm."""
    known_at: int | None = field(default=None, compare=False)
    counted: bool = False
    """The value is the rise of an energy counter, which shows as zero when it freezes."""


@dataclass(frozen=True, slots=True)
class WeatherRun:
    """One source's forecast, for increasing instants at any spacing.

    An optional variable is empty, or as long as `valid_at` with NaN in its gaps.
    """

    issued_at: int
    """When the run could first be had."""
    valid_at: tuple[int, ...]
    wind_ms: tuple[float, ...]
    source: str = DEFAULT_SOURCE
    """Names a weather model at one place."""
    direction_deg: tuple[float, ...] = ()
    """Where the wind comes from."""
    wind_10m_ms: tuple[float, ...] = ()
    gust_ms: tuple[float, ...] = ()
    temperature_c: tuple[float, ...] = ()
    pressure_hpa: tuple[float, ...] = ()
    known_at: int | None = field(default=None, compare=False)

    @property
    def is_replayed(self) -> bool:
        """It is stamped after all its points, and so with the time when it was sent."""
        return self.issued_at > self.valid_at[-1]


@dataclass(frozen=True, slots=True)
class ProviderRun:
    """A forecast of the farm's power that someone else made."""

    issued_at: int
    source: str
    start: tuple[int, ...]
    """Increasing. A value is the mean until the next start. The last lasts as the one before."""
    power_kw: tuple[float, ...]
    """NaN is a gap."""
    known_at: int | None = field(default=None, compare=False)

    @property
    def is_replayed(self) -> bool:
        return self.issued_at > self.start[-1]


class Price(NamedTuple):
    """Per MWh, and NaN where it is not given. With one imbalance price, both sides have it."""

    start: int
    end: int
    price: float = nan
    surplus_price: float = nan
    shortfall_price: float = nan


@dataclass(frozen=True, slots=True)
class PriceList:
    """Prices that became known together. Each adds to what is known of its period."""

    issued_at: int
    prices: tuple[Price, ...]
    known_at: int | None = field(default=None, compare=False)


class Outage(NamedTuple):
    """Where outages overlap, the lowest figure of each kind holds."""

    start: int
    end: int
    available_kw: float | None = None
    """The capacity in service, which scales the output."""
    limit_kw: float | None = None
    """An export limit, which caps it."""


@dataclass(frozen=True, slots=True)
class OutagePlan:
    """All of a site's announced outages. It replaces the plan before it."""

    issued_at: int
    """When it was announced."""
    outages: tuple[Outage, ...] = ()
    known_at: int | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Issue:
    """The clock's tick: a forecast is due, from all that was known by this time."""

    issued_at: int


News = Interval | WeatherRun | ProviderRun | PriceList | OutagePlan
Event = News | Issue


def time_known(event: Event, step_seconds: int) -> int:
    """The earliest issue time whose forecast may use the event."""
    match event:
        case Interval():
            return max(event.start + step_seconds, event.known_at or 0)
        case WeatherRun() | ProviderRun():
            return max(0 if event.is_replayed else event.issued_at, event.known_at or 0)
        case Issue():
            return event.issued_at
    # In a replay, a list is stamped by the wall clock, which is not its place among the readings.
    return event.issued_at if event.known_at is None else event.known_at


def on_the_clock(news: Iterable[News], issue_times: range) -> Iterator[Event]:
    """An issue at each of the times, among news in the order in which it became known.

    News from after the last issue is left out.
    """
    coming = iter(news)
    event = next(coming, None)
    for issued_at in issue_times:
        while event and time_known(event, issue_times.step) <= issued_at:
            yield event
            event = next(coming, None)
        yield Issue(issued_at)
