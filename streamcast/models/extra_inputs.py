"""Turns each optional input into features for a Correction."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.interface import WEATHER_PAST_SECONDS, Grid, Memory, Window
from streamcast.models.power_curve import PowerCurve
from streamcast.models.running import RunningMean
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR


class ExtraInput(Stateful, ABC):
    name: ClassVar[str]
    """Its key in `Window.extras`, and its name in the message."""
    penalty_hours: ClassVar[float]
    """The ridge penalty at a lead of one hour."""

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid = grid

    @abstractmethod
    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        """Shape (features,), or (leads, features) with NaN at leads that it does not reach."""


class Samples(ExtraInput):
    """The last reading is fresher than the interval's mean."""

    name = "samples"
    penalty_hours = 30

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        last, slope, spread = data.tolist()
        return np.array([last, slope, spread * (now.level - 0.5), now.change, now.pulls[2]])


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
                now.pulls[1],
            ]
        )


class Weather(ExtraInput):
    """A weather model gets the shape of the coming hours right more often than level or timing."""

    name = "weather"
    penalty_hours = 80
    saved = ("curve", "errors")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid = grid
        self.curve = PowerCurve(grid, memory)
        self.errors = [RunningMean(1, grid.steps(hours * HOUR)) for hours in (2, 12, 72)]
        past, hour = grid.steps(WEATHER_PAST_SECONDS), grid.steps(HOUR)
        self.present, last = past - 1, past + grid.leads - 1
        targets = np.arange(past, last + 1)
        self.around_target = (targets + hour * np.array([[-2], [-1], [1], [2]])).clip(0, last)
        self.around_present = (self.present + hour * np.array([-1, 1, 4])).clip(0, last)

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        known = np.flatnonzero(np.isfinite(data))
        wind_ms = np.interp(np.arange(len(data)), known, data[known])
        if window.measured[-1] and self.present in known:
            self.curve.learn(wind_ms[self.present], now.level)
        power = self.curve(wind_ms)
        present, ahead = power[self.present], power[self.present + 1 :]
        gap, slope = ahead - mean, np.sqrt(mean * (1 - mean) + 0.01)
        angles = 2 * np.pi * (window.issued_at % DAY + HOUR * np.r_[0, self.grid.lead_hours]) / DAY
        waves = np.array([wave(turns * angles) for turns in (1, 2) for wave in (np.sin, np.cos)])
        by_lead = [
            gap,
            gap * slope,
            gap * np.tanh(now.hour_volatility / now.usual_volatility - 1),
            slope * (wind_ms[self.present + 1 :] - wind_ms[self.present]),
            *(power[self.around_target] - ahead),
            # With weather in hand, the daily cycle and the pulls toward averages weigh differently.
            *(slope * (waves[:, 1:] - waves[:, :1])),
            mean - now.level,
            slope,
        ]
        at_all_leads = [
            present - now.level,
            *(errors.update([present - now.level])[0] for errors in self.errors),
            *(power[self.around_present] - present),
            now.pulls[2],
            now.pulls[4],
            now.long_run_pull,
        ]
        features = np.hstack([np.transpose(by_lead), np.tile(at_all_leads, (len(mean), 1))])
        # A forecast with no change at all comes from a publisher that is stuck.
        is_stuck = len(known) > self.grid.steps(5 * HOUR) and np.ptp(wind_ms) == 0
        features[np.isnan(data[self.present + 1 :]) | is_stuck] = np.nan
        return features


EXTRA_INPUTS: tuple[type[ExtraInput], ...] = (Samples, Turbines, WindSpeed, Weather)
"""In the order in which they correct the forecast."""
