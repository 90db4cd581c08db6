"""One step's readings as an Interval, by the rules that a live feed and a file follow."""

from math import isfinite, nan

from streamcast.engine.events import Interval
from streamcast.errors import InputError
from streamcast.ingest.plausibility import (
    LARGEST_NUMBER,
    NO_VALUE_CODES,
    is_lone_register_limit,
    is_plausible_power,
    is_plausible_wind,
)
from streamcast.library.site import StandaloneSite
from streamcast.stateful import Stateful


class PowerGauge(Stateful):
    saved = ("previous_kw", "available_kw", "curtailed")

    def __init__(self, site: StandaloneSite) -> None:
        self._site = site
        self.previous_kw = nan
        """The newest power that was believed."""
        self.available_kw = nan
        self.curtailed = False

    def interval(
        self,
        start: int,
        value: float = nan,
        wind_ms: float = nan,
        available_kw: float = nan,
        curtailed: float = nan,
    ) -> Interval:
        """NaN is not known. The capacity in service and curtailment stand until they change."""
        if self._site.quantity != "power":
            if any(map(isfinite, (wind_ms, available_kw, curtailed))):
                raise InputError("a site that forecasts wind speed takes that one value alone")
            return Interval(start, value if is_plausible_wind(value) else nan)
        capacity_kw = self._site.capacity
        if isfinite(available_kw):
            is_real = is_plausible_power(available_kw, capacity_kw)
            available_kw = max(available_kw, 0.0) if is_real else nan
        else:
            available_kw = self.available_kw
        is_believed = is_plausible_power(value, capacity_kw) and not is_lone_register_limit(
            value, value, self.previous_kw, capacity_kw
        )
        is_telling = (
            not is_believed and value not in NO_VALUE_CODES and abs(value) <= LARGEST_NUMBER
        )
        return Interval(
            start,
            value if is_believed else nan,
            curtailed=bool(curtailed) if isfinite(curtailed) else self.curtailed,
            available=available_kw,
            wind_ms=wind_ms if is_plausible_wind(wind_ms) else nan,
            refused=value if is_telling else nan,
        )

    def note(self, interval: Interval) -> None:
        """Each interval that the engine gets, for the next to be judged against."""
        self.available_kw, self.curtailed = interval.available, interval.curtailed
        if isfinite(interval.value):
            self.previous_kw = interval.value
