"""What goes into a site's engine. Values are in the site's unit: kW, or m/s for wind speed."""

from dataclasses import dataclass
from math import nan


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
    """The capacity that is in service, which caps the forecast."""
    last: float = nan
    """The newest of the readings within the interval, where those are finer than the step."""
    slope: float = nan
    """The trend of those readings, as a change over one step."""
    spread: float = nan
    """Their standard deviation."""
    wind_ms: float = nan
    turbines: tuple[float, ...] = ()
    """Each turbine's mean, where the farm is a sum of several."""


@dataclass(frozen=True, slots=True)
class WeatherRun:
    """A weather model's wind speeds at increasing times, at any spacing."""

    issued_at: int
    valid_at: tuple[int, ...]
    wind_ms: tuple[float, ...]


Event = Interval | WeatherRun
