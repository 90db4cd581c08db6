"""Power against wind: the curve of a typical farm, each source's own, and the anemometer's."""

from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Memory
from streamcast.stateful import Stateful
from streamcast.times import HOUR

CURVE_WINDS_MS = np.arange(0, 26, 1.5)
TYPICAL_HOURS = 1.0
"""What the typical curve counts for at each wind speed, so that it fills those not yet seen."""

MOST_STORM_CHANCE, LEAST_STORM_CHANCE = 0.9, 0.02
STORM_SCATTER_MS = 1.5
"""The scale of a logistic error of the forecast wind, whose standard deviation is 2.7 m/s."""


class TypicalCurve(NamedTuple):
    """A share of capacity whose log odds rise in line with the log of the wind."""

    half_way_ms: float
    steepness: float

    def log_odds(self, wind_ms: Array) -> Array:
        return self.steepness * np.log((wind_ms + 1) / (self.half_way_ms + 1))

    def power(self, wind_ms: Array) -> Array:
        return logistic(self.log_odds(wind_ms))


TYPICAL_CURVES = {"power": TypicalCurve(8.0, 4.5), "wind_speed": TypicalCurve(31.0, 1.3)}
"""For each quantity. Wind speed is a share of its ceiling, and follows the model's nearly 1:1."""


def logistic(log_odds: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * log_odds)


def storm_chance(hub_wind_ms: Array, cut_out_ms: float) -> Array:
    """That the turbines stop. It is never certain: a storm can miss, or come hours late."""
    chance = MOST_STORM_CHANCE * logistic((hub_wind_ms - cut_out_ms) / STORM_SCATTER_MS)
    return np.asarray(np.maximum(chance - LEAST_STORM_CHANCE, 0))


def hats(values: Array, knots: Array) -> Array:
    """The weights of linear interpolation between `knots`, on a new last axis."""
    place = np.interp(values, knots, np.arange(len(knots)))
    return np.asarray(np.maximum(1 - np.abs(place[..., None] - np.arange(len(knots))), 0))


class Curves(Stateful):
    """The mean power at each of CURVE_WINDS_MS, for each source."""

    saved = ("power", "hours")

    def __init__(self, sources: int, typical: TypicalCurve) -> None:
        self.typical = typical.power(CURVE_WINDS_MS)
        self.power: Array = np.zeros((sources, len(CURVE_WINDS_MS)))
        self.hours: Array = np.zeros((sources, len(CURVE_WINDS_MS)))

    def table(self) -> Array:
        return (self.power + TYPICAL_HOURS * self.typical) / (self.hours + TYPICAL_HOURS)

    def at(self, wind_ms: Array) -> Array:
        """`wind_ms` has a row for each of the first sources."""
        return (hats(wind_ms, CURVE_WINDS_MS) @ self.table()[: len(wind_ms), :, None])[:, :, 0]

    def learn(self, wind_ms: Array, power: Array, hours: Array, kept: Array) -> None:
        count, weights = len(wind_ms), hats(wind_ms, CURVE_WINDS_MS) * hours[:, :, None]
        self.power[:count] = kept[:, None] * self.power[:count] + power @ weights
        self.hours[:count] = kept[:, None] * self.hours[:count] + weights.sum(axis=1)

    def forget(self, source: int) -> None:
        self.power[source] = self.hours[source] = 0


KNOT_SPACING_MS = 2.0
KNOTS_MS = np.arange(0, 26, KNOT_SPACING_MS)
TYPICAL = 1 / (1 + np.exp((8.5 - KNOTS_MS) / 1.6))


class PowerCurve(Stateful):
    """Fed with a weather model's wind, it takes up that model's bias as well."""

    saved = ("power", "hours")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.kept = memory.kept(1, grid) ** 2
        self.step_hours = grid.step_seconds / HOUR
        self.power: Array = np.zeros(len(KNOTS_MS))
        self.hours: Array = np.zeros(len(KNOTS_MS))

    def learn(self, wind_ms: float, power: float) -> None:
        hours = self.step_hours * np.maximum(1 - np.abs(wind_ms - KNOTS_MS) / KNOT_SPACING_MS, 0)
        self.power = self.kept * self.power + hours * power
        self.hours = self.kept * self.hours + hours

    def __call__(self, wind_ms: Array) -> Array:
        # A typical curve counts for three hours at each knot, and so fills speeds not yet seen.
        curve = (self.power + 3 * TYPICAL) / (self.hours + 3)
        return np.asarray(np.interp(wind_ms, KNOTS_MS, curve))
