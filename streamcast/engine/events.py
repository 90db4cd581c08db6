"""What goes into a site's engine. Values are in the site's unit: kW, or m/s for wind speed."""

from dataclasses import dataclass
from math import nan
from typing import NamedTuple

from streamcast.models import runs
from streamcast.times import DAY

DEFAULT_SOURCE = "weather"
MOST_SOURCES = runs.MOST_SOURCES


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

    @property
    def is_replayed(self) -> bool:
        """It is stamped after all its points, and so with the time when it was sent."""
        return self.issued_at > self.valid_at[-1]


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


Event = Interval | WeatherRun | OutagePlan


def gap_starts(end: int, next_start: int, step_seconds: int) -> range:
    """The empty intervals that an engine is given for a gap, as a backtest has them.

    They change nothing once the site is stale, which it is after a day at the latest.
    """
    return range(end, min(next_start, end + DAY + step_seconds), step_seconds)
