"""Keeps outages apart from the wind. Values are shares of capacity.

A model sees and forecasts what the whole farm could produce. Availability turns what was metered
into that, and the model's answer back into what is expected at the meter.
"""

from dataclasses import replace
from math import isfinite, isnan, nan

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.distribution import MEAN, MEDIAN, QUANTILES, ROUGHNESS, likely_outcomes
from streamcast.engine.events import Interval, Outage, OutagePlan
from streamcast.engine.history import History
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LEVELS, Memory
from streamcast.models.power_curve import PowerCurve
from streamcast.stateful import Stateful

LEAST_TELLING_SHARE = 0.1
"""With less in service, the output says too little about the whole farm."""
AT_LIMIT_SHARE = 0.97
"""From this share of an export limit on, the limit is taken to hold the farm back."""
BEYOND_SERVICE_SHARE = 1.08
"""An output this far above the capacity in service shows that more is running than was said."""
WIND_TELLS_WITHIN_STEPS = 1
"""Power that is read off the measured wind is about as uncertain as a forecast this far ahead."""
MOST_HORIZONS_BLIND = 4
"""Uncertainty stops growing after so long without sight of the farm's own power."""


class Availability(Stateful):
    saved = (
        "plan",
        "end",
        "is_told",
        "metered",
        "possible",
        "hidden",
        "blind_steps",
        "ahead",
        "offsets",
        "curve",
    )

    def __init__(self, settings: ForecastSettings) -> None:
        self.grid, self.capacity_kw = settings.grid, settings.capacity
        self.outages: tuple[Outage, ...] = ()
        self.end = 0
        """Of the newest interval."""
        self.is_told = False
        """Whether the site has ever had a plan, or a reading of its available capacity."""
        self.metered = nan
        """The capacity in service by the newest reading, if the site has that input."""
        self.possible: Array = np.full(self.grid.window_steps, nan)
        """Beside the history: the whole farm's output, where it is not the metered one."""
        self.hidden: Mask = np.zeros(self.grid.window_steps, dtype=bool)
        """Where that is a guess, and so is not learned from."""
        self.blind_steps = 0
        """How many steps of forecasting the newest guess rests on."""
        self.ahead: Array = np.full(1 + len(LEVELS), 0.3)
        """The latest forecast for the coming interval."""
        self.offsets: Array = np.zeros((self.grid.leads, len(LEVELS)))
        """The quantiles less the median, in the last forecast that did not start from a guess."""
        self.curve = PowerCurve(self.grid, Memory.of(settings.memory_seconds, self.grid))

    @property
    def plan(self) -> Array:
        return np.array(self.outages, dtype=float)

    @plan.setter
    def plan(self, rows: Array) -> None:
        self.outages = tuple(
            Outage(int(start), int(end), *(None if isnan(kw) else kw for kw in figures))
            for start, end, *figures in rows.tolist()
        )

    def receive(self, plan: OutagePlan) -> None:
        """A list drops an outage once it is over, which may be before its readings have come."""
        step, restated = self.grid.step_seconds, {outage.start for outage in plan.outages}
        over = [
            outage
            for outage in self.outages
            if outage.start < self.end
            and outage.start not in restated
            and -self.grid.window_steps * step < outage.end - self.end <= step
        ]
        self.outages = tuple(sorted((*over, *plan.outages), key=lambda outage: outage[:2]))
        self.is_told = True

    def advance(self, steps: int, newest: Interval) -> None:
        """Slide on with the history."""
        self.end = newest.start + self.grid.step_seconds
        if self.is_told:
            for array, vacant in ((self.possible, nan), (self.hidden, False)):
                array[:-steps] = array[steps:]
                array[-steps:] = vacant
        if isfinite(newest.available):
            self.metered, self.is_told = self._share(newest.available), True
        elif isfinite(newest.value):
            self.metered = nan

    def during(self, interval: Interval) -> Restrictions | None:
        """What held in an interval, or None if the farm was free. A reading overrules the plan."""
        if not self.is_told:
            return None
        held = self._planned(interval.start + self.grid.step_seconds * np.arange(2))
        if isfinite(interval.available):
            held = replace(held, available=np.array([self._share(interval.available)]))
        return held if held.ceiling[0] < 1 else None

    def over(self, edges: Indices, now: int) -> Restrictions | None:
        """What is expected between `edges`, or None if the farm is free throughout.

        Capacity that is out beyond the plan stays out, while the plan gives back what it took.
        """
        if not self.is_told:
            return None
        coming = self._planned(edges)
        if self.metered < 1:
            planned_now = self._planned(np.array([now - self.grid.step_seconds, now])).available
            returning = np.maximum(coming.available - planned_now, 0)
            available = np.minimum(coming.available, self.metered + returning)
            coming = replace(coming, available=available)
        return coming if coming.ceiling.min() < 1 else None

    def write(self, age: int, interval: Interval, held: Restrictions | None, sound: bool) -> None:
        """Note what the whole farm could have made, `age` steps before the newest interval."""
        value = interval.value / self.capacity_kw
        possible, hidden = nan, False
        if held and isfinite(value):
            possible, hidden = self._whole_farm(value, interval.wind_ms, held)
        self.possible[-1 - age], self.hidden[-1 - age] = possible, hidden
        if age == 0 and isfinite(value):
            guessed = (
                WIND_TELLS_WITHIN_STEPS if isfinite(interval.wind_ms) else self.blind_steps + 1
            )
            self.blind_steps = guessed if hidden else 0
        if sound and not hidden and isfinite(interval.wind_ms):
            self.curve.learn(interval.wind_ms, value if isnan(possible) else possible)

    def as_whole_farm(self, history: History) -> tuple[Array, Mask]:
        """The history's `filled` and `measured`, had nothing been out or limited."""
        if not self.is_told or (is_free := np.isnan(self.possible)).all():
            return history.filled, history.measured
        values = np.where(is_free, history.values, self.possible)
        known = np.flatnonzero(~np.isnan(values))
        filled = np.interp(np.arange(len(values)), known, values[known])
        return filled, history.measured & ~self.hidden

    def allow_for_guesses(self, points: Array) -> Array:
        """A forecast that starts from a guess is as uncertain as one from further back."""
        if self.is_told and self.blind_steps:
            points = self._widened(points)
        elif self.is_told:
            self.offsets = points[:, QUANTILES] - points[:, QUANTILES][:, [MEDIAN]]
        self.ahead = points[0]
        return points

    def _widened(self, points: Array) -> Array:
        """Guesses are smooth, so the model takes the wind for steady and its own bands shrink."""
        quantiles, leads = points[:, QUANTILES], np.arange(len(points))
        median, later = quantiles[:, [MEDIAN]], np.minimum(leads + self.blind_steps, leads[-1])
        own, before = quantiles - median, self.offsets[later]
        beyond = np.minimum((leads + self.blind_steps + 1) / (later + 1), MOST_HORIZONS_BLIND)
        offsets = np.where(abs(own[later]) > abs(before), own[later], before)
        offsets *= beyond[:, None] ** (ROUGHNESS / 2)
        return np.column_stack([points[:, MEAN], (median + offsets).clip(0, 1)])

    def _whole_farm(self, value: float, wind_ms: float, held: Restrictions) -> tuple[float, bool]:
        """Its output, and whether that is a guess."""
        available, limit = float(held.available[0]), float(held.limit[0])
        if value > BEYOND_SERVICE_SHARE * available + 0.01:
            return value, False
        at_least = min(value / available, 1) if available >= LEAST_TELLING_SHARE else 0
        if available >= LEAST_TELLING_SHARE and limit > 0:
            # Under a limit for part of the interval, the mean can be held back and still exceed it.
            was_ignored = held.limited[0] == 1 and value > BEYOND_SERVICE_SHARE * limit + 0.01
            if value < AT_LIMIT_SHARE * limit or was_ignored:
                return at_least, False
        if isfinite(wind_ms):
            return max(float(self.curve(np.array(wind_ms))), at_least), True
        if at_least <= 0:
            return float(self.ahead[MEAN]), True
        outcomes = likely_outcomes(self.ahead[QUANTILES], 1)
        above = outcomes[outcomes > at_least]
        return float(above.mean()) if len(above) else at_least, True

    def _planned(self, edges: Indices) -> Restrictions:
        return Restrictions.planned(self.outages, edges, self.capacity_kw)

    def _share(self, kw: float) -> float:
        return min(max(kw / self.capacity_kw, 0), 1)
