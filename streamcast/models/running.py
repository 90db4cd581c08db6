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

    @property
    def mean(self) -> Array:
        """Zeros before the first value."""
        return self.total / max(self.weight, 1)

    def update(self, values: Array | list[float]) -> Array:
        self.total = self.kept * self.total + values
        self.weight = self.kept * self.weight + 1
        return self.total / self.weight


class Moments(Stateful):
    """The mean and standard deviation of each column, over batches that fade."""

    saved = ("count", "mean", "deviation")

    def __init__(self, size: int) -> None:
        self.count = 0.0
        self.mean: Array = np.zeros(size)
        self.deviation: Array = np.ones(size)

    def add(self, rows: Array, kept: float) -> None:
        old = kept * self.count
        self.count = old + len(rows)
        mean = (old * self.mean + rows.sum(axis=0)) / self.count
        squares = old * (self.deviation**2 + (self.mean - mean) ** 2) + ((rows - mean) ** 2).sum(0)
        self.mean, self.deviation = mean, np.maximum(np.sqrt(squares / self.count), 1e-5)
