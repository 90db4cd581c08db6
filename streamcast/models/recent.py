"""Sums up the last two days of power: moving averages, volatilities and the day's range."""

from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.interface import Grid
from streamcast.models.sharing import shared
from streamcast.times import DAY, HOUR


class Pulls(NamedTuple):
    """Moving averages minus the level, each named for its time constant."""

    minutes: float
    half_hour: float
    ninety_minutes: float
    four_hours: float
    half_day: float
    two_days: float


RECENT_SECONDS = 2 * DAY
AVERAGE_HOURS = Pulls(0.15, 0.5, 1.5, 4, 12, 48)
VOLATILITY_HOURS = (1, 6)


class RecentPast:
    """Its methods take the newest `steps` values, oldest first."""

    def __init__(self, grid: Grid) -> None:
        self.steps = grid.steps(RECENT_SECONDS)
        self.day_steps = self.steps - self.steps // 2
        self._averages = _decay_weights(AVERAGE_HOURS, self.steps, grid)
        self._volatilities = _decay_weights(VOLATILITY_HOURS, self.steps - 1, grid)

    def daily_range(self, values: Vector) -> float:
        return _range(values[-self.day_steps :])

    def pulls(self, values: Vector) -> Pulls:
        pulls = np.empty(len(AVERAGE_HOURS))
        _fill_pulls(values, self._averages, pulls)
        return Pulls._make(pulls.tolist())

    def volatilities(self, values: Vector, known: int, usual: float) -> tuple[float, float]:
        """Over VOLATILITY_HOURS. Changes before the `known` newest values count as `usual`."""
        return _mean_changes(values, self.steps - known, usual, self._volatilities)


@kernel
def _range(values: Vector) -> float:
    lowest = highest = values[0]
    for i in range(len(values)):
        lowest, highest = min(lowest, values[i]), max(highest, values[i])
    return float(highest - lowest)


@kernel
def _fill_pulls(values: Vector, weights: Matrix, pulls: Vector) -> None:
    for pull in range(len(pulls)):
        average = 0.0
        for i in range(len(values)):
            average += weights[pull, i] * values[i]
        pulls[pull] = average - values[-1]


@kernel
def _mean_changes(
    values: Vector, unknown: int, usual: float, weights: Matrix
) -> tuple[float, float]:
    shorter = longer = 0.0
    for i in range(len(values) - 1):
        size = usual if i < unknown else abs(values[i + 1] - values[i])
        shorter += weights[0, i] * size
        longer += weights[1, i] * size
    return shorter, longer


def _decay_weights(hours: tuple[float, ...], taps: int, grid: Grid) -> Array:
    age_hours = np.arange(taps)[::-1] * grid.step_seconds / HOUR
    weights: Array = np.exp(-age_hours / np.array(hours)[:, None])
    # Subnormal weights add nothing, and are very slow to multiply.
    weights[weights < 1e-12] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return shared(weights)
