"""Quantiles around a mean that rests on the weather, by one regression for all leads."""

from math import log, sqrt, tanh
from statistics import NormalDist

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.context import Situation
from streamcast.models.interface import LEVELS, Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.models.quantiles import NORMAL_DENSITY
from streamcast.models.weather.leads import learned_leads
from streamcast.models.weather.prospects import Prospects
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

TYPICAL_OFFSETS = np.array([-1.9, -1.5, -0.8, -0.05, 0.75, 1.6, 2.1])
"""Of each level from the mean, in mean absolute errors."""
TYPICAL_SKEW = 0.3 * np.array([NormalDist().inv_cdf(level) ** 2 - 1 for level in LEVELS])
"""What is added to them near zero, and taken off near capacity."""
POWER_KNOTS = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 1])
RECENT_HOURS = 3.0
"""How long the last hours' turbulence says more of the spread than the weather does."""
TYPICAL_ERROR = 0.1
PRIOR_HOURS = 100.0
GAIN = 1.5
NUDGE_PER_DAY = 0.02
MEMORY_FACTOR = 3

# The columns of a lead's row. Its features end with its weights on the learned leads.
_WEIGHT, _MEAN, _EXPECTED, _SPREAD, _FIRST_QUANTILE = range(5)
_FIRST_FEATURE = _FIRST_QUANTILE + len(LEVELS)
_SITUATION_FEATURES = 16
_FIRST_KNOT = _FIRST_FEATURE + _SITUATION_FEATURES
_FIRST_LEAD = _FIRST_KNOT + len(POWER_KNOTS)
_P10, _P50, _P90 = (LEVELS.tolist().index(level) for level in (0.1, 0.5, 0.9))


class Bands(Stateful):
    """quantile = mean + spread * (typical + features @ coefficients), learned as in `Quantiles`."""

    saved = ("ledger", "coefficients", "curvature", "error_sums", "expected_sums")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid, self.memory = grid, memory
        self.learned, self.lead_weights = learned_leads(grid)
        self.recency = np.exp(-grid.lead_hours / RECENT_HOURS)
        self.ledger = Ledger(grid, dtype=np.float32)
        self.width = _FIRST_LEAD + len(self.learned)
        self.coefficients: Array = np.zeros((self.width - _FIRST_FEATURE, len(LEVELS)))
        self.curvature: Array = np.zeros(())
        self.error_sums: Array = np.full(len(self.learned), TYPICAL_ERROR * grid.steps(DAY / 2))
        self.expected_sums: Array = self.error_sums.copy()

    def predict(
        self,
        window: Window,
        now: Situation,
        ahead: Prospects,
        mean: Array,
        without: Array,
        weights: Array,
        unusual_misses: float,
    ) -> Array:
        """Shape (leads, levels), as is `without`: the quantiles of the forecast without weather."""
        rows = np.zeros((len(mean), self.width))
        rows[:, _WEIGHT], rows[:, _MEAN], rows[:, _FIRST_LEAD:] = weights, mean, self.lead_weights
        _describe(
            rows, np.ascontiguousarray(without), self.recency,
            self.lead_weights @ (self.error_sums / self.expected_sums), ahead.power, ahead.risk,
            ahead.disagreement_ms, ahead.revision_ms, (window.issued_at - ahead.issued_at) / DAY,
            now.level, 1 - now.lively, unusual_misses,
        )  # fmt: skip
        _issue(rows, rows[:, _FIRST_FEATURE:] @ self.coefficients)
        # Each level learns from its own value. Sorted, two that cross would push each other away.
        self.ledger.record(window, rows[self.learned])
        quantiles = rows[:, _FIRST_QUANTILE:_FIRST_FEATURE]
        quantiles.sort()
        return quantiles

    def refit(self, window: Window) -> None:
        if not (lessons := self.ledger.settle(window)):
            return
        rows, outcomes = lessons.rows, lessons.outcomes[:, self.learned].clip(0, 1)
        weights, outcomes = rows[:, :, _WEIGHT] * np.isfinite(outcomes), np.nan_to_num(outcomes)
        count = float(weights.sum(axis=0).max())
        kept, errors = self.memory.kept(count, self.grid), np.abs(outcomes - rows[:, :, _MEAN])
        self.error_sums = kept * self.error_sums + (weights * errors).sum(axis=0) + 1e-9
        expected = (weights * rows[:, :, _EXPECTED]).sum(axis=0)
        self.expected_sums = kept * self.expected_sums + expected + 1e-9

        rows, outcomes = rows.reshape(-1, self.width), outcomes.reshape(-1, 1).astype(np.float32)
        issued, features = rows[:, _FIRST_QUANTILE:_FIRST_FEATURE], rows[:, _FIRST_FEATURE:]
        # A tie, at zero or at capacity, meets any level.
        misses = np.where(outcomes != issued, LEVELS - (outcomes < issued), 0)
        hours = weights.ravel() * self.grid.step_seconds / HOUR
        weighted = features.T * (hours / len(self.learned) * rows[:, _SPREAD] / TYPICAL_ERROR)
        kept = self.memory.kept(count / MEMORY_FACTOR, self.grid)
        self.curvature = kept * self.curvature + weighted @ features
        damped = self.curvature + PRIOR_HOURS * np.eye(len(weighted))
        step = GAIN * np.linalg.solve(damped, weighted @ misses)
        miss_hours = (rows[:, _FIRST_LEAD:].T * hours) @ misses
        step[-len(self.learned) :] += NUDGE_PER_DAY * HOUR / DAY * miss_hours
        self.coefficients += step / NORMAL_DENSITY


@kernel
def _describe(
    rows: Matrix, without: Matrix, recency: Vector, scales: Vector, power: Vector, risk: Vector,
    disagreement_ms: Vector, revision_ms: Vector, age_days: Vector, level: float, still: float,
    unusual_misses: float,
) -> None:  # fmt: skip
    """From each row's mean, fills in its spread and its features, which centre on zero."""
    margin = (len(power) - len(rows) - 1) // 2
    for lead in range(len(rows)):
        row, target, early = rows[lead], margin + 1 + lead, recency[lead]
        mean, guess = row[_MEAN], power[target]
        by_weather = 0.3 * sqrt(mean * (1 - mean) + 0.002)
        by_turbulence = (without[lead, _P90] - without[lead, _P10]) / 3.2 + 0.002
        row[_EXPECTED] = by_turbulence**early * by_weather ** (1 - early)
        row[_SPREAD] = row[_EXPECTED] * scales[lead]
        band = 2 * row[_SPREAD]
        swing = abs(power[target - margin] - guess) + abs(power[target + margin] - guess)
        lean = without[lead, _P50] - (without[lead, _P10] + without[lead, _P90]) / 2
        turbulent = tanh(log(by_turbulence / by_weather))
        features = (
            # The room that is left below and above.
            1.0, 2 * tanh(mean / band) - 1.4, 2 * tanh((1 - mean) / band) - 1.8,
            # How sure the weather is.
            2 * risk[target], tanh(swing / band) - 0.5, tanh(disagreement_ms[target]),
            tanh(abs(revision_ms[target]) / 2), tanh(age_days[target]) - 0.3, 3 * unusual_misses,
            3 * early * unusual_misses,
            # What recent power adds.
            turbulent, early * turbulent, early * lean / by_turbulence, still,
            tanh((guess - mean) / band), sqrt(early) * tanh((level - mean) / band),
        )  # fmt: skip
        for feature in range(_SITUATION_FEATURES):
            row[_FIRST_FEATURE + feature] = features[feature]
        knot = 0
        while knot < len(POWER_KNOTS) - 2 and mean > POWER_KNOTS[knot + 1]:
            knot += 1
        share = (mean - POWER_KNOTS[knot]) / (POWER_KNOTS[knot + 1] - POWER_KNOTS[knot])
        row[_FIRST_KNOT + knot], row[_FIRST_KNOT + knot + 1] = 1 - share, share


@kernel
def _issue(rows: Matrix, learned_offsets: Matrix) -> None:
    for lead in range(len(rows)):
        mean, spread = rows[lead, _MEAN], rows[lead, _SPREAD]
        for level in range(len(TYPICAL_OFFSETS)):
            typical = TYPICAL_OFFSETS[level] + TYPICAL_SKEW[level] * (1 - 2 * mean)
            quantile = mean + spread * (typical + learned_offsets[lead, level])
            rows[lead, _FIRST_QUANTILE + level] = min(max(quantile, 0.0), 1.0)
