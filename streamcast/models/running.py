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
        return self.total / (self.weight or 1)

    def update(self, values: Array | list[float], weight: float = 1.0) -> Array:
        """A value of less weight also displaces less of the past."""
        kept = self.kept**weight
        self.total = kept * self.total + np.multiply(values, weight)
        self.weight = kept * self.weight + weight
        return self.mean


class Moments(Stateful):
    """The mean and standard deviation of each column, over batches that fade."""

    saved = ("count", "mean", "deviation")

    def __init__(self, size: int) -> None:
        self.count = 0.0
        self.mean: Array = np.zeros(size)
        self.deviation: Array = np.ones(size)

    def add(self, rows: Array, weights: Array, kept: float) -> None:
        """`weights` is a column, and `kept` the share of earlier batches that is left."""
        old = kept * self.count
        self.count = old + float(weights.sum())
        mean = (old * self.mean + (weights * rows).sum(axis=0)) / self.count
        squares = old * (self.deviation**2 + (self.mean - mean) ** 2)
        squares += (weights * (rows - mean) ** 2).sum(axis=0)
        self.mean, self.deviation = mean, np.maximum(np.sqrt(squares / self.count), 1e-5)
