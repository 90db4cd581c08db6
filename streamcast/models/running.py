"""Averages that forget, in constant memory, and constants that sites share."""

from hashlib import sha256
from math import exp, pow, sqrt
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.interface import MOST_SOURCES, Grid, Memory
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR, WEEK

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


Constant = TypeVar("Constant", bound=NDArray[Any])

_in_use: WeakValueDictionary[tuple[object, ...], NDArray[Any]] = WeakValueDictionary()


def shared(array: Constant) -> Constant:
    """An equal array that is already in use, or else this one. Never write to the result."""
    key = (array.shape, array.strides, array.dtype, sha256(array.tobytes()).digest())
    return cast(Constant, _in_use.setdefault(key, array))


INDEPENDENT_HOURS = 3
"""Errors this far apart count as separate evidence."""
FULL_TRUST_BELOW, NO_TRUST_ABOVE, MOST_DOUBT = 1.5, 3.0, 4.0
DOUBT_FADES_HOURS = 10 * DAY / HOUR
EVIDENCE_FADES_SECONDS = WEEK


class Doubt(Stateful):
    """For each source, Page's CUSUM of the evidence that the farm's mean power does better."""

    saved = ("sums", "mean", "square", "weighed_until")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.step_hours = grid.step_seconds / HOUR
        self.sums: Array = np.zeros(MOST_SOURCES)
        self.weighed_until = 0
        steps, typical = grid.steps(memory.slow_seconds), float(grid.steps(DAY))
        self.mean, self.square = (
            RunningValue(steps, 0.3, typical),
            RunningValue(steps, 0.17, typical),
        )

    @property
    def variance(self) -> float:
        """The squared error that there would be with no source at all."""
        return max(self.square.mean - self.mean.mean**2, 0.0)

    def trust(self, now: int) -> Array:
        """From 0 to 1. Outcomes that are weeks old say little of today's runs."""
        sums = self.sums * exp(-max(now - self.weighed_until - DAY, 0) / EVIDENCE_FADES_SECONDS)
        return ((NO_TRUST_ABOVE - sums) / (NO_TRUST_ABOVE - FULL_TRUST_BELOW)).clip(0, 1)

    def weigh(self, squares: Array, outcomes: Array, until: int) -> None:
        """The squared errors have shape (sources, outcomes), with NaN where there is none."""
        (count, rows), self.weighed_until = squares.shape, max(until, self.weighed_until)
        self.mean.update(float(outcomes.sum()) / rows, rows)
        self.square.update(float(outcomes @ outcomes) / rows, rows)
        plain = (self.mean.mean - outcomes) ** 2
        # Between -1 and 1, so that one mistimed front cannot discredit a sound source.
        evidence = np.nansum((squares - plain) / (squares + plain + self.variance + 1e-6), axis=1)
        sums = self.sums[:count] * exp(-rows * self.step_hours / DOUBT_FADES_HOURS)
        sums += evidence * self.step_hours / INDEPENDENT_HOURS
        self.sums[:count] = sums.clip(0, MOST_DOUBT)

    def forget(self, source: int) -> None:
        self.sums[source] = 0
