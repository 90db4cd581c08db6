"""Turns each optional input into features for a Correction."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.power.context import Situation
from streamcast.models.running import RunningMean
from streamcast.models.weather.curve import PowerCurve
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR


class ExtraInput(Stateful, ABC):
    name: ClassVar[str]
    """Its key in `Window.extras`, and its name in the message."""
    penalty_hours: ClassVar[float]
    """The ridge penalty at a lead of one hour."""
    must_pay_off: ClassVar[bool] = False
    """Its correction is scaled by how much it has helped, since it may well be of no use."""

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid = grid

    @abstractmethod
    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        """Shape (features,), or (leads, features) with NaN at leads that it does not reach."""

    def penalty_weights(self, features: int) -> Array:
        """What multiplies the penalty of each feature."""
        return np.ones(features)


class Samples(ExtraInput):
    """The last reading is fresher than the interval's mean."""

    name = "samples"
    penalty_hours = 30

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        last, slope, spread = data.tolist()
        return np.array(
            [last, slope, spread * (now.level - 0.5), now.change, now.ninety_minute_pull]
        )


class Turbines(ExtraInput):
    """Which side of the farm leads says where the wind comes from, and what it brings."""

    name = "turbines"
    penalty_hours = 500
    GROUPS = 8

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        known = np.flatnonzero(np.isfinite(data))
        excess = data[known] - data[known].sum() / max(len(known), 1)
        return np.bincount(known * self.GROUPS // len(data), excess, self.GROUPS).astype(float)


class WindSpeed(ExtraInput):
    """Power that falls short of its wind tends to catch up."""

    name = "wind_speed"
    penalty_hours = 400
    saved = ("curve", "hour", "half_day")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.curve = PowerCurve(grid, memory)
        self.hour = RunningMean(2, grid.steps(HOUR))
        self.half_day = RunningMean(1, grid.steps(12 * HOUR))

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        wind_ms = float(data[-1])
        if window.measured[-1]:
            self.curve.learn(wind_ms, now.level)
        shortfall = float(self.curve(data[-1:])[0]) - now.level
        hour_shortfall, hour_wind_ms = self.hour.update([shortfall, wind_ms])
        return np.array(
            [
                shortfall,
                shortfall - hour_shortfall,
                shortfall - self.half_day.update([shortfall])[0],
                now.slope * np.nan_to_num(wind_ms - data[-2:][0]),
                now.slope * (wind_ms - hour_wind_ms),
                now.change,
                now.half_hour_pull,
            ]
        )


DAILY_CYCLE_DAYS = 14
USUAL_GAP_SECONDS = 3 * DAY
# Ridge penalties, in hours of evidence to outweigh.
GAP_PENALTY, CHANGE_PENALTY, REGION_PENALTY, OWN_PENALTY = 300.0, 150.0, 10.0, 100.0


class Neighbours(ExtraInput):
    """Wind that has reached a neighbour may be on its way.

    Together the farms also show the region's daily cycle sooner than one farm's noise allows.
    """

    name = "neighbours"
    penalty_hours = 1
    must_pay_off = True
    saved = ("previous", "usual_gaps", "cycle")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid = grid
        self.previous: Array = np.zeros(())
        """Each neighbour's share at the issue time before."""
        self.usual_gaps: Array = np.zeros(())
        self.cycle: Array = np.zeros((2, DAY // grid.step_seconds))
        """For each time of day, fading sums of the region's output and of 1."""
        half_hour = HOUR // 2 // grid.step_seconds
        self.ahead = np.r_[0, grid.graded.places + 1]
        self.around = self.ahead + np.arange(-half_hour, half_hour + 1)[:, None]

    def penalty_weights(self, features: int) -> Array:
        shared = [REGION_PENALTY] * 3 + [OWN_PENALTY] * 5
        return np.concatenate(
            [shared, np.repeat([GAP_PENALTY, CHANGE_PENALTY], (features - len(shared)) // 2)]
        )

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        is_seen = np.isfinite(data)
        unusual = np.where(is_seen, data - now.level - self.usual_gaps, 0)
        self.usual_gaps = self.usual_gaps + unusual / self.grid.steps(USUAL_GAP_SECONDS)
        # One that is silent is taken to differ from the usual as the others do.
        silent = self.usual_gaps + unusual.sum() / is_seen.sum()
        gaps = np.where(is_seen, data - now.level, silent)
        changes = np.nan_to_num(data - self.previous) if self.previous.ndim else 0 * gaps
        self.previous = data.copy()

        region = now.level + gaps.sum() / (len(gaps) + 1)
        usual = self._daily_cycle(window.issued_at, region)
        pulls = now.half_hour_pull, now.ninety_minute_pull, now.four_hour_pull, now.long_run_pull
        own = [now.change, *pulls]
        features = np.empty((len(mean), 3 + len(own) + 2 * len(gaps)))
        features[:, :3] = np.transpose([usual[1:] - usual[0], usual[1:] - region, mean - now.level])
        features[:, 3:] = np.concatenate([own, gaps, changes])
        return features * now.lively

    def _daily_cycle(self, issued_at: int, region: float) -> Array:
        """The region's usual output now and at each lead; flat until a whole day is known."""
        slot = issued_at % DAY // self.grid.step_seconds
        total, weight = self.cycle.take(slot + self.around, axis=1, mode="wrap").sum(axis=1)
        is_known = self.cycle[1].take(slot + self.ahead, mode="wrap").all()
        self.cycle[:, slot] = self.cycle[:, slot] * (1 - 1 / DAILY_CYCLE_DAYS) + (region, 1)
        return np.asarray(total / weight if is_known else np.full(len(total), region))


EXTRA_INPUTS: tuple[type[ExtraInput], ...] = (Samples, Turbines, WindSpeed, Neighbours)
"""In the order in which they correct the forecast."""
