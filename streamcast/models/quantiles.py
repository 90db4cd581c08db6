"""Quantiles around the mean, by a quantile regression that learns from each day's misses."""

from math import isnan, log, sqrt, tanh
from statistics import NormalDist

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrices, Matrix, Vector, kernel
from streamcast.models.context import Situation
from streamcast.models.interface import LEVELS, Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

# The columns of a lead's row: the features, what they were applied to, and the quantiles issued.
FEATURES = 10
_LIVELY, _GUSTY, _UNSETTLED, _HEIGHT, _SLOPE, _FLATTENING = range(6)
_MOVE, _ROOM_BELOW, _ROOM_ABOVE, _STILL = range(6, FEATURES)
_MEAN, _EXPECTED, _SPREAD, _FIRST_QUANTILE = range(FEATURES, FEATURES + 4)
# The rows of `Quantiles.sums`.
_COUNT, _ERROR_SUM, _EXPECTED_SUM = range(3)

TYPICAL_OFFSETS = (-2.0, -1.45, -0.72, -0.05, 0.68, 1.55, 2.2)
"""Of each level from the mean, in mean absolute errors."""
PRIOR_HOURS = 200.0
GAIN = 1.5
LIVELY_NUDGE_PER_DAY, STILL_NUDGE_PER_DAY = 0.04, 0.5
NORMAL_DENSITY = np.array([NormalDist().pdf(NormalDist().inv_cdf(level)) for level in LEVELS])


class Quantiles(Stateful):
    """quantile = mean + spread * (features @ coefficients), for each lead and level.

    A refit takes one Newton step on the pinball loss of the quantiles that were issued. That loss
    hardly feels quiet hours, so a second step, on the plain count of misses, keeps them calibrated.
    """

    saved = ("ledger", "coefficients", "curvature", "sums")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid, self.memory = grid, memory
        self.growth = np.sqrt(np.arange(1, grid.leads + 1))
        self.ledger = Ledger(grid, dtype=np.float32)
        self.coefficients: Array = np.zeros((grid.leads, FEATURES, len(LEVELS)))
        self.coefficients[:, _LIVELY] = TYPICAL_OFFSETS
        self.curvature: Array = np.zeros((grid.leads, FEATURES, FEATURES))
        self.sums: Array = np.outer([1, 0.03, 0.03], np.ones(grid.leads)) * grid.steps(6 * HOUR)
        """For each lead, the sums of 1, the absolute error and the expected error."""

    def predict(
        self, window: Window, now: Situation, mean: Array, narrowing: Array | float
    ) -> Array:
        """Shape (leads, levels). `narrowing` is what the extra inputs in use leave of the error."""
        floor = 0.1 * now.usual_volatility
        hour, recent = now.hour_volatility + floor, now.recent_volatility + floor
        volatility = (hour + recent) / 2.2 * now.usual_volatility / now.usual_slope
        gusty, unsettled = log(hour / recent), min(log(recent / now.usual_volatility), 2.0)
        rows = np.empty((self.grid.leads, _FIRST_QUANTILE + len(LEVELS)))
        rows[:, _MEAN] = mean
        growth = self.growth * narrowing
        _describe(rows, growth, volatility, gusty, unsettled, now.level, now.slope, now.lively)
        crossed = _issue(rows, self.sums, self.coefficients, now.level)
        # Each level learns from its own value. Sorted, two that cross would push each other away.
        self.ledger.record(window, rows)
        quantiles = rows[:, _FIRST_QUANTILE:]
        if crossed:
            quantiles.sort()
        return quantiles

    def refit(self, window: Window) -> None:
        if not (lessons := self.ledger.settle(window)):
            return
        kept = self.memory.kept(lessons.rows[:, 0, _LIVELY].sum(), self.grid)
        self.sums = kept * self.sums + 1e-9
        self.curvature *= kept
        descent, miss_counts = np.zeros((2, *self.coefficients.shape))
        _tally(
            lessons.rows, lessons.outcomes, LEVELS, self.sums, self.curvature, descent, miss_counts
        )
        mean_error = self.sums[_ERROR_SUM] / self.sums[_COUNT]
        prior = PRIOR_HOURS * HOUR / self.grid.step_seconds * mean_error
        damped = self.curvature + prior[:, None, None] * np.eye(FEATURES)
        step = GAIN * np.linalg.solve(damped, descent)
        # A lively farm and a still one each have their own bands.
        for state, nudge in ((_LIVELY, LIVELY_NUDGE_PER_DAY), (_STILL, STILL_NUDGE_PER_DAY)):
            step[:, state] += nudge / self.grid.steps(DAY) * miss_counts[:, state]
        self.coefficients += step / NORMAL_DENSITY


@kernel
def _describe(
    rows: Matrix,
    growth: Vector,
    volatility: float,
    gusty: float,
    unsettled: float,
    level: float,
    present_slope: float,
    lively: float,
) -> None:
    """From each row's mean, fills in its expected error and its features, which centre on zero."""
    for lead in range(len(rows)):
        row = rows[lead]
        mean = row[_MEAN]
        slope = sqrt(mean * (1 - mean) + 0.0005)
        expected = row[_EXPECTED] = sqrt(volatility * slope) * growth[lead]
        row[_LIVELY], row[_STILL] = lively, 1 - lively
        row[_GUSTY] = lively * gusty
        row[_UNSETTLED] = lively * unsettled
        row[_HEIGHT] = lively * (2 * mean - 0.6)
        row[_SLOPE] = lively * (4 * slope - 1.4)
        row[_FLATTENING] = lively * 3 * (present_slope - slope)
        row[_MOVE] = lively * 2 * tanh((mean - level) / (2 * expected))
        row[_ROOM_BELOW] = lively * (2 * tanh(mean / (2 * expected)) - 1.4)
        row[_ROOM_ABOVE] = lively * (2 * tanh((1 - mean) / (2 * expected)) - 2)


@kernel
def _issue(rows: Matrix, sums: Matrix, coefficients: Matrices, present: float) -> bool:
    """Fills in each row's spread and quantiles. Says whether any of them cross."""
    crossed = False
    for lead in range(len(rows)):
        row = rows[lead]
        row[_SPREAD] = row[_EXPECTED] * sums[_ERROR_SUM, lead] / sums[_EXPECTED_SUM, lead]
        centre, below = row[_LIVELY] * row[_MEAN] + row[_STILL] * present, 0.0
        for level in range(coefficients.shape[2]):
            offset = 0.0
            for feature in range(FEATURES):
                offset += row[feature] * coefficients[lead, feature, level]
            quantile = min(max(centre + row[_SPREAD] * offset, 0.0), 1.0)
            crossed |= quantile < below
            row[_FIRST_QUANTILE + level] = below = quantile
    return crossed


@kernel
def _tally(
    rows: Matrices,
    outcomes: Matrix,
    levels: Vector,
    sums: Matrix,
    curvature: Matrices,
    descent: Matrices,
    miss_counts: Matrices,
) -> None:
    """Adds each measured outcome to the last four."""
    for lead in range(outcomes.shape[1]):
        for time in range(len(outcomes)):
            if isnan(outcomes[time, lead]):
                continue
            row, outcome = rows[time, lead], min(max(outcomes[time, lead], 0.0), 1.0)
            sums[_COUNT, lead] += row[_LIVELY]
            sums[_ERROR_SUM, lead] += row[_LIVELY] * abs(outcome - row[_MEAN])
            sums[_EXPECTED_SUM, lead] += row[_LIVELY] * row[_EXPECTED]
            for feature in range(FEATURES):
                for other in range(FEATURES):
                    curvature[lead, feature, other] += row[_SPREAD] * row[feature] * row[other]
            for level in range(len(levels)):
                issued = row[_FIRST_QUANTILE + level]
                # A tie, as at zero or at capacity, meets any level. The ledger holds float32.
                if np.float32(outcome) != issued:
                    miss = levels[level] - (outcome < issued)
                    for feature in range(FEATURES):
                        descent[lead, feature, level] += row[_SPREAD] * row[feature] * miss
                        miss_counts[lead, feature, level] += row[feature] * miss
