"""Averages that forget, in constant memory."""

from math import exp, pow, sqrt

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.stateful import Stateful

LEAST_DEVIATION = 1e-5


class RunningValue(Stateful):
    """An exponential moving average of one number, unbiased from its first value on."""

    saved = ("mean", "weight")

    def __init__(self, steps: float, mean: float = 0.0, weight: float = 0.0) -> None:
        """`mean` is a first guess, which counts as much as `weight` values."""
        self.kept = exp(-1 / steps)
        self.mean, self.weight = mean, weight

    def update(self, value: float, weight: float = 1.0) -> float:
        """A value of less weight also displaces less of the past."""
        self.weight = pow(self.kept, weight) * self.weight + weight
        self.mean += (value - self.mean) * weight / self.weight
        return self.mean


class RunningMean(Stateful):
    """The same for an array of numbers."""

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
        rows, weights = np.array(rows, float, order="C"), np.array(weights, float).ravel()
        if rows.shape != (len(weights), len(self.mean)):
            raise ValueError(f"rows of shape {rows.shape} do not fit these weights and columns")
        self.count = _merge(rows, weights, kept * self.count, self.mean, self.deviation)


@kernel
def _merge(
    rows: Matrix, weights: Vector, old_count: float, mean: Vector, deviation: Vector
) -> float:
    """Updates `mean` and `deviation`, and returns the new count."""
    count = old_count
    for row in range(len(rows)):
        count += weights[row]
    for column in range(len(mean)):
        total = old_count * mean[column]
        for row in range(len(rows)):
            total += weights[row] * rows[row, column]
        shift = total / count - mean[column]
        mean[column] += shift
        squares = old_count * (deviation[column] * deviation[column] + shift * shift)
        for row in range(len(rows)):
            distance = rows[row, column] - mean[column]
            squares += weights[row] * distance * distance
        deviation[column] = max(sqrt(squares / count), LEAST_DEVIATION)
    return count
