"""Keeps outages apart from the wind. Values are shares of capacity.

A model sees and forecasts what the whole farm could produce. Availability turns what was metered
into that, and the model's answer back into what is expected at the meter.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite, isnan, nan

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import Interval, Outage, OutagePlan
from streamcast.engine.history import History
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LATEST_OUTCOME_SECONDS, Memory
from streamcast.models.weather.curve import PowerCurve
from streamcast.stateful import Stateful
from streamcast.times import HOUR

LEAST_TELLING_SHARE = 0.1
"""With less in service, the output says too little about the whole farm."""
AT_LIMIT_SHARE = 0.97
"""From this share of an export limit on, the limit is taken to hold the farm back."""
BEYOND_SERVICE_SHARE = 1.08
"""An output this far above the capacity in service shows that more is running than was said."""
SHORTEST_STOP_SECONDS = 2 * HOUR
"""An unannounced stop has an even chance of lasting this long, and as long again as it has."""
LARGE_STOP_SHARE = 0.15
"""From this size on, whether a stop ends shapes the bands, and not just their scale."""


class Availability(Stateful):
    saved = ("plan", "end", "is_told", "metered", "readings", "possible", "hidden", "curve")

    def __init__(self, settings: ForecastSettings) -> None:
        self.grid, self.capacity_kw = settings.grid, settings.capacity
        self.announced: tuple[Outage, ...] = ()
        """With those that have ended, since their readings may yet come."""
        self.stops: Sequence[Outage] = ()
        """Those that the site has planned itself, for low prices."""
        self.end = 0
        """Of the window."""
        self.is_told = False
        """Whether the site has ever had a plan, or a reading of its available capacity."""
        self.metered = nan
        """The capacity in service by the newest reading, if the site has that input."""
        # These three lie beside the history, and take their size at their first use.
        self.readings: Array = np.empty(0)
        """Of the capacity in service."""
        self.possible: Array = np.empty(0)
        """The whole farm's output, or NaN if that is what was metered."""
        self.hidden: Mask = np.empty(0, bool)
        """Where the output does not show it. `possible` is then the least that it was."""
        self.curve = PowerCurve(self.grid, Memory.of(settings.memory_seconds, self.grid))

    @property
    def plan(self) -> Array:
        return np.array(self.announced, dtype=float)

    @plan.setter
    def plan(self, rows: Array) -> None:
        self.announced = tuple(
            Outage(int(start), int(end), *(None if isnan(kw) else kw for kw in figures))
            for start, end, *figures in rows.tolist()
        )

    @property
    def outages(self) -> tuple[Outage, ...]:
        return (*self.announced, *self.stops)

    def receive(self, plan: OutagePlan, now: int) -> int:
        """Returns the time from which it changes the plan, which may lie in the past.

        A list may drop an outage once it is over. One that it drops earlier has ended by `now`.
        """
        restated = {outage.start for outage in plan.outages}
        begun = [
            outage._replace(end=min(outage.end, now if outage.end <= now else self.end))
            for outage in self.announced
            if outage.start < self.end
            and outage.start not in restated
            and outage.end > now - LATEST_OUTCOME_SECONDS
        ]
        before = set(self.announced)
        self.announced = tuple(sorted((*begun, *plan.outages), key=lambda outage: outage[:2]))
        self.is_told = True
        return min((outage.start for outage in plan.outages if outage not in before), default=now)

    def plan_stops(self, stops: Sequence[Outage], now: int) -> int:
        """Likewise."""
        before, self.stops = set(self.stops), stops
        self.is_told |= bool(stops)
        return min((stop.start for stop in stops if stop not in before), default=now)

    def advance(self, steps: int, end: int) -> None:
        """Slide on with the history."""
        self.end = end
        if len(self.possible):
            for array, vacant in ((self.readings, nan), (self.possible, nan), (self.hidden, False)):
                array[:-steps] = array[steps:]
                array[-steps:] = vacant

    def during(self, interval: Interval) -> Restrictions | None:
        """What held in an interval, or None if the farm was free. A reading overrules the plan."""
        self.is_told |= isfinite(interval.available)
        if not self.is_told:
            return None
        held = self.planned(interval.start + self.grid.step_seconds * np.arange(2))
        if isfinite(interval.available):
            held = replace(held, available=np.array([self._share(interval.available)]))
        return held if held.ceiling[0] < 1 else None

    def over(self, edges: Indices) -> Restrictions | None:
        """What is expected between `edges`, or None if the farm is free throughout."""
        if not self.is_told:
            return None
        coming = self.planned(edges)
        if self.metered < 1:
            coming = self._with_unplanned(coming, edges)
        return coming if coming.ceiling.min() < 1 or coming.extremes is not None else None

    def planned(self, edges: Indices) -> Restrictions:
        return Restrictions.planned(self.outages, edges, self.capacity_kw)

    def whole_farm(self, interval: Interval, held: Restrictions | None) -> tuple[float, bool]:
        """Its output in an interval, and whether that is hidden and so only a lower bound."""
        value = interval.value / self.capacity_kw
        available, limit = (float(held.available[0]), float(held.limit[0])) if held else (1, 2)
        if value > BEYOND_SERVICE_SHARE * available + 0.01:
            return value, interval.curtailed
        at_least = min(value / available, 1) if available >= LEAST_TELLING_SHARE else 0
        if not held:
            at_least = value
        if available >= LEAST_TELLING_SHARE and limit > 0 and not interval.curtailed:
            # Under a limit for part of the interval, the mean can be held back and still exceed it.
            is_over = value > BEYOND_SERVICE_SHARE * limit + 0.01
            if value < AT_LIMIT_SHARE * limit or (held and held.limited[0] == 1 and is_over):
                return at_least, False
        if isfinite(interval.wind_ms):
            at_least = max(float(self.curve(np.array(interval.wind_ms))), at_least)
        return at_least, True

    def write(self, age: int, interval: Interval, possible: float, is_hidden: bool) -> None:
        """Note what `whole_farm` gave, `age` steps before the end of the window."""
        if not len(self.possible):
            if not (self.is_told or is_hidden):
                return
            self.readings, self.possible = np.full((2, self.grid.window_steps), nan)
            self.hidden = np.zeros(self.grid.window_steps, bool)
        is_plain = possible == interval.value / self.capacity_kw and not is_hidden
        self.possible[-1 - age], self.hidden[-1 - age] = nan if is_plain else possible, is_hidden
        self.readings[-1 - age] = self._share(interval.available)

    def take_reading(self, interval: Interval) -> None:
        """Of the newest interval so far."""
        if isfinite(interval.available) or isfinite(interval.value):
            self.metered = self._share(interval.available)

    def reading_kw(self, age: int) -> float:
        return float(self.readings[-1 - age]) * self.capacity_kw if len(self.readings) else nan

    def hides_the_wind(self, history: History, age: int) -> bool:
        """Whether neither the output nor an anemometer shows it in the interval of that age."""
        return bool(len(self.hidden) and self.hidden[-1 - age] and isnan(history.wind_ms[-1 - age]))

    def as_whole_farm(self, history: History) -> tuple[Array, Mask]:
        """The history's `filled` and `measured`, had nothing been out or limited."""
        if not len(self.possible) or (is_free := np.isnan(self.possible)).all():
            return history.filled, history.measured
        values = np.where(is_free | np.isnan(history.values), history.values, self.possible)
        is_blind = self.hidden & np.isnan(history.wind_ms)
        known = np.flatnonzero(~np.isnan(values) & ~is_blind)
        filled = np.interp(np.arange(len(values)), known, values[known]) if len(known) else 0.3
        return np.fmax(filled, values), history.measured & ~self.hidden

    def _with_unplanned(self, coming: Restrictions, edges: Indices) -> Restrictions:
        """Capacity that is out beyond the plan returns, the later the longer it has been out."""
        step = self.grid.step_seconds
        planned_now = self.planned(np.array([self.end - step, self.end])).available
        returning = np.maximum(coming.available - planned_now, 0)
        lasting = np.minimum(coming.available, self.metered + returning)
        if not (unplanned := max(float(planned_now[0]) - self.metered, 0)):
            return replace(coming, available=lasting)
        # Looking back, each part of the stop has lasted until a reading first shows it running.
        readings = np.fmax.accumulate(np.r_[self.metered, self.readings[::-1]])
        out = np.r_[np.maximum(planned_now - readings, 0), 0]
        ages = np.flatnonzero(np.diff(out))
        typical = np.where(ages < len(self.readings), SHORTEST_STOP_SECONDS + ages * step, np.inf)
        # A site that is younger than its window has been stopped only as long as it has readings.
        if np.isinf(typical[-1]) and isnan(self.readings[0]):
            typical[-1] = SHORTEST_STOP_SECONDS + step * np.isfinite(self.readings).sum()
        ahead = (edges[:-1] + edges[1:]) / 2 - self.end
        lasts = 1 / (1 + (ahead[:, None] / typical) ** 2) @ -np.diff(out)[ages] / unplanned
        expected = coming.available + lasts * (lasting - coming.available)
        if unplanned < LARGE_STOP_SHARE:
            return replace(coming, available=expected)
        # While it is nearly sure to last, no quantile feels its end.
        at_most = np.where(lasts > 0.96, lasting, coming.available)
        expected = np.minimum(expected, at_most)
        return replace(coming, available=expected, extremes=np.array([lasting, at_most]))

    def _share(self, kw: float) -> float:
        return min(max(kw / self.capacity_kw, 0), 1) if isfinite(kw) else nan
