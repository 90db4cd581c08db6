"""Averages that forget, in constant memory."""

from math import exp

import numpy as np

from streamcast.arrays import Array
from streamcast.stateful import Stateful


class RunningMean(Stateful):
    """An exponential moving average that is unbiased from its first value on."""

    saved = ("total", "weight")

    def __init__(self, size: int, steps: float) -> None:
        self.kept = exp(-1 / steps)
        self.total: Array = np.zeros(size)
        self.weight = 0.0

    def update(self, values: Array | list[float]) -> Array:
        self.total = self.kept * self.total + values
        self.weight = self.kept * self.weight + 1
        return self.total / self.weight
