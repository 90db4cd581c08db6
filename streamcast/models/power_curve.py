"""The site's power at each wind speed, learned as it runs."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Memory
from streamcast.stateful import Stateful
from streamcast.times import HOUR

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
