"""Turns each optional input into features for a Correction."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.power_curve import PowerCurve
from streamcast.models.running import RunningMean
from streamcast.stateful import Stateful
from streamcast.times import HOUR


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
            [last, slope, spread * (now.level - 0.5), now.change, now.pulls.ninety_minutes]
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
                now.pulls.half_hour,
            ]
        )


EXTRA_INPUTS: tuple[type[ExtraInput], ...] = (Samples, Turbines, WindSpeed)
"""In the order in which they correct the forecast."""
