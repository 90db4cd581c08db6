"""Quantiles around the combined mean, by a quantile regression for each pattern of views.

    quantile = the beta distribution's + spread * (features @ coefficients)

The beta distribution has the row's mean and spread, so the bands are sound before anything is
learned: bounded, skewed near zero and near capacity, and wide where little is known.
"""

from functools import cache
from math import exp, log, sqrt, tanh
from statistics import NormalDist

import numpy as np
from scipy.special import betaincinv

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrices, Matrix, Vector, kernel
from streamcast.models.interface import LEVELS, Grid, Memory
from streamcast.models.views import (
    CARRIED,
    DISAGREEMENT,
    DISPERSION,
    EXPLAINED,
    GUSTY,
    HAS_POWER,
    HAS_PROVIDERS,
    HAS_RUNS,
    HAS_WEATHER,
    LEAD_HOURS,
    LEVEL,
    MEAN,
    PATTERN,
    PATTERNS,
    POSITION,
    PROVIDERS,
    REVISION,
    RISK,
    SKILL,
    STILL,
    SWING,
    TURBULENCE,
    UNSETTLED,
    UNUSUAL_MISSES,
    WEATHER,
    each_pattern,
)
from streamcast.stateful import Stateful

PRIOR_HOURS = 200.0
PRIOR_HOURS_WITH_RUNS = 600.0
GAIN = 1.5
LIVELY_NUDGE_PER_HOUR, STILL_NUDGE_PER_HOUR = 0.04 / 24, 0.5 / 24
MEMORY_FACTOR_WITH_RUNS = 6.0
POOLED_LEADS_WITH_RUNS = 5.0
"""A run errs alike at neighbouring leads, so they learn from each other."""
TURBULENCE_HOURS, TURBULENCE_HOURS_WITH_RUNS = 24.0, 3.0
"""How long the last hours' turbulence says more of the spread than the mean does."""
STILL_HOURS = 8.0
"""How long a farm that has stood still for a day is expected to stay so."""
RUN_DISPERSION = 0.16
"""The variance of a fresh run's error, over mean * (1 - mean)."""
TYPICAL_HOURS, TYPICAL_HOURS_WITH_RUNS = 12.0, 150.0
"""What the expected errors count for against the site's own. Those of runs last for days."""
TYPICAL_ERROR = 0.1

_FEATURES, _FEATURES_WITH_RUNS = 12, 20
_LIVELY, _STILL = range(2)
_EXPECTED, _SPREAD, _FIRST_QUANTILE = range(3)
_FIRST_FEATURE = _FIRST_QUANTILE + len(LEVELS)
_NORMAL_DENSITY = np.array([NormalDist().pdf(NormalDist().inv_cdf(level)) for level in LEVELS])
_DEVIATIONS_PER_ERROR = 1.25
_MEAN_KNOTS, _SPREAD_KNOTS = 17, 64
_MOST_DISPERSION = 0.75


class Calibrator(Stateful):
    saved = ("regressions",)

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.regressions = [
            _QuantileRegression(pattern, grid.graded.count, memory) for pattern in range(PATTERNS)
        ]

    def points(self, rows: Array, patterns: int, means: Array) -> Array:
        """Shape (rows, 1 + levels). `patterns` has a bit set for each pattern that a row has."""
        points = np.empty((len(rows), 1 + len(LEVELS)))
        for pattern in each_pattern(patterns):
            _issue(rows, pattern, means, *self.regressions[pattern].parameters(), points)
        return points

    def learn(self, pattern: int, rows: Array, means: Array, outcomes: Array, hours: Array) -> None:
        """From rows at learned leads, each of which stands for so many hours."""
        self.regressions[pattern].learn(rows, means, outcomes, hours)


class _QuantileRegression(Stateful):
    """Each batch takes one Newton step on the pinball loss, from the present coefficients.

    That loss hardly feels quiet hours, so a second step, on the plain count of misses, keeps them
    calibrated.
    """

    saved = ("coefficients", "curvature", "sums")

    def __init__(self, pattern: int, leads: int, memory: Memory) -> None:
        self.pattern, self.leads, self.memory = pattern, leads, memory
        # These take their size at their first use, so a pattern that never occurs costs nothing.
        self.coefficients: Array = np.zeros(())
        self.curvature: Array = np.zeros(())
        self.sums: Array = np.zeros(())
        """For each learned lead, the sums of hours, the absolute error and the expected error."""

    def parameters(self) -> tuple[Array, Array, Array]:
        if not self.sums.ndim:
            features = _FEATURES_WITH_RUNS if self.pattern & HAS_RUNS else _FEATURES
            self.coefficients = np.zeros((self.leads, len(LEVELS), features))
            self.sums = np.outer([1, TYPICAL_ERROR / 2, TYPICAL_ERROR / 2], np.ones(self.leads))
            self.sums *= TYPICAL_HOURS_WITH_RUNS if self.pattern & HAS_RUNS else TYPICAL_HOURS
        return self.sums, self.coefficients, _beta_quantiles()

    def learn(self, rows: Array, means: Array, outcomes: Array, hours: Array) -> None:
        has_runs, parameters = self.pattern & HAS_RUNS, self.parameters()
        leads, _, features = self.coefficients.shape
        sums, curvature = np.zeros((3, leads)), np.zeros((leads, features, features))
        descent, miss_counts = np.zeros((2, leads, features, len(LEVELS)))
        _tally(
            rows, self.pattern, means, *parameters, outcomes, hours, sums, curvature, descent,
            miss_counts,
        )  # fmt: skip
        kept = self.memory.kept_after(sums[0])
        self.sums = kept * self.sums + sums + 1e-9
        if has_runs:
            pooling = _pooling(leads)
            curvature, descent = (np.tensordot(pooling, own, 1) for own in (curvature, descent))
            kept **= 1 / MEMORY_FACTOR_WITH_RUNS
        self.curvature = kept[:, None, None] * self.curvature + curvature
        prior = (PRIOR_HOURS_WITH_RUNS if has_runs else PRIOR_HOURS) * self.sums[1] / self.sums[0]
        damped = self.curvature + (prior[:, None, None] + 1e-9) * np.eye(features)
        step = GAIN * np.linalg.solve(damped, descent)
        # A lively farm and a still one each have their own bands.
        step[:, _LIVELY] += LIVELY_NUDGE_PER_HOUR / (4 if has_runs else 1) * miss_counts[:, _LIVELY]
        step[:, _STILL] += STILL_NUDGE_PER_HOUR * miss_counts[:, _STILL]
        self.coefficients += (step / _NORMAL_DENSITY).transpose(0, 2, 1)


@cache
def _pooling(leads: int) -> Array:
    apart = np.arange(leads)[:, None] - np.arange(leads)
    weights = np.exp(-0.5 * (apart / POOLED_LEADS_WITH_RUNS) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@cache
def _beta_quantiles() -> Array:
    """Over the mean, by means from 0 to 0.5 and by deviation / (deviation + mean) from 0 to 1."""
    means = np.linspace(0, 0.5, _MEAN_KNOTS).clip(min=1e-4)[:, None, None]
    shares = np.linspace(0, 1, _SPREAD_KNOTS).clip(1e-3, 0.995)[:, None]
    dispersion = np.minimum((shares / (1 - shares)) ** 2 * means / (1 - means), _MOST_DISPERSION)
    size = 1 / dispersion - 1
    table = betaincinv(means * size, (1 - means) * size, LEVELS) / means
    table[:, 0] = 1
    return np.ascontiguousarray(table)


@kernel
def _describe(row: Vector, pattern: int, mean: float, scale: float, out: Vector) -> float:
    """Fills in the expected error, the spread and the features, which centre on zero.

    Returns the value at which a still farm would stay.
    """
    has_power, has_runs, hours = pattern & HAS_POWER, pattern & HAS_RUNS, row[LEAD_HOURS]
    part = row[PROVIDERS:] if pattern & HAS_PROVIDERS else row[WEATHER:]
    dispersion = row[DISPERSION] * (1 - row[EXPLAINED]) + 1e-6
    if has_runs:
        fresh = min(RUN_DISPERSION, 0.4 * row[DISPERSION])
        dispersion = fresh + (row[DISPERSION] - fresh) * (1 - part[SKILL] ** 2)
    slope = sqrt(mean * (1 - mean) + (0.002 if has_runs else 0.0005))
    expected = slope * sqrt(dispersion) / _DEVIATIONS_PER_ERROR
    early = turbulent = still = 0.0
    level = mean
    if has_power:
        early = exp(-hours / (TURBULENCE_HOURS_WITH_RUNS if has_runs else TURBULENCE_HOURS))
        turbulent = log(row[TURBULENCE] * sqrt(slope) / expected)
        expected *= exp(early * turbulent)
        level, still = row[LEVEL], row[STILL] * exp(-hours / STILL_HOURS)
    out[_EXPECTED], out[_SPREAD] = expected, scale * expected
    band, lively = 2 * out[_SPREAD], 1 - still
    with_power = lively if has_power else 0.0
    features = (
        lively, still, with_power * row[GUSTY], with_power * row[UNSETTLED],
        lively * (2 * mean - 0.6), lively * (4 * slope - 1.4),
        with_power * 3 * (sqrt(abs(level * (1 - level)) + 0.002) - slope),
        with_power * 2 * tanh((mean - level) / band),
        # The room that is left below and above.
        lively * (2 * tanh(mean / band) - 1.4), lively * (2 * tanh((1 - mean) / band) - 2),
        # A pattern that is learned from rows with more views has nothing carried on.
        lively * tanh(row[CARRIED] / band), with_power * row[STILL],
    )  # fmt: skip
    for feature in range(_FEATURES):
        out[_FIRST_FEATURE + feature] = features[feature]
    if has_runs:
        unusual, other = with_power * part[UNUSUAL_MISSES], part[MEAN]
        if pattern & HAS_WEATHER and pattern & HAS_PROVIDERS:
            other = row[WEATHER + MEAN]
        risk = row[WEATHER + RISK] if pattern & HAS_WEATHER else part[RISK]
        # How sure the runs are.
        of_runs = (
            2 * risk, tanh(part[SWING] / band) - 0.5, part[DISAGREEMENT], part[REVISION],
            3 * unusual, tanh(turbulent), tanh((part[MEAN] - mean) / band),
            tanh(abs(other - part[MEAN]) / band),
        )  # fmt: skip
        for feature in range(len(of_runs)):
            out[_FIRST_FEATURE + _FEATURES + feature] = lively * of_runs[feature]
    return level


@kernel
def _quantiles(
    row: Vector, pattern: int, mean: float, sums: Matrix, coefficients: Matrices, beta: Matrices,
    out: Vector,
) -> None:  # fmt: skip
    """Fills in all of `out`. The quantiles may cross."""
    before = int(row[POSITION])
    after, along = min(before + 1, len(coefficients) - 1), row[POSITION] - before
    first, second = sums[1, before] / sums[2, before], sums[1, after] / sums[2, after]
    level = _describe(row, pattern, mean, first + along * (second - first), out)
    spread, still, features = out[_SPREAD], out[_FIRST_FEATURE + _STILL], out[_FIRST_FEATURE:]

    # The beta distribution is symmetric, so the table holds means up to a half.
    near = min(mean, 1 - mean) + 1e-9
    deviation = _DEVIATIONS_PER_ERROR * spread
    x = min(2 * near, 1 - 1e-9) * (_MEAN_KNOTS - 1)
    y = deviation / (deviation + near) * (_SPREAD_KNOTS - 1 - 1e-9)
    i, j, levels = int(x), int(y), coefficients.shape[1]
    x, y = x - i, y - j
    for rank in range(levels):
        k = rank if mean <= 0.5 else levels - 1 - rank
        low = beta[i, j, k] + y * (beta[i, j + 1, k] - beta[i, j, k])
        high = beta[i + 1, j, k] + y * (beta[i + 1, j + 1, k] - beta[i + 1, j, k])
        typical = near * (low + x * (high - low))
        typical = typical if mean <= 0.5 else 1 - typical
        first = second = 0.0
        for feature in range(coefficients.shape[2]):
            first += features[feature] * coefficients[before, rank, feature]
            second += features[feature] * coefficients[after, rank, feature]
        quantile = typical + still * (level - typical) + spread * (first + along * (second - first))
        out[_FIRST_QUANTILE + rank] = min(max(quantile, 0.0), 1.0)


@kernel
def _issue(
    rows: Matrix, pattern: int, means: Vector, sums: Matrix, coefficients: Matrices, beta: Matrices,
    points: Matrix,
) -> None:  # fmt: skip
    out = np.empty(_FIRST_FEATURE + coefficients.shape[2])
    for lead in range(len(rows)):
        if rows[lead, PATTERN] == pattern:
            _quantiles(rows[lead], pattern, means[lead], sums, coefficients, beta, out)
            point = points[lead]
            point[0] = means[lead]
            for rank in range(1, len(point)):  # an insertion sort, since few ever cross
                place, quantile = rank, out[_FIRST_QUANTILE + rank - 1]
                while place > 1 and point[place - 1] > quantile:
                    point[place], place = point[place - 1], place - 1
                point[place] = quantile


@kernel
def _tally(
    rows: Matrix, pattern: int, means: Vector, sums: Matrix, coefficients: Matrices, beta: Matrices,
    outcomes: Vector, hours: Vector, new_sums: Matrix, curvature: Matrices, descent: Matrices,
    miss_counts: Matrices,
) -> None:  # fmt: skip
    """Adds each row to the last four. Sorted, quantiles that cross would push each other away."""
    out = np.empty(_FIRST_FEATURE + coefficients.shape[2])
    features = out[_FIRST_FEATURE:]
    for time in range(len(rows)):
        _quantiles(rows[time], pattern, means[time], sums, coefficients, beta, out)
        lead, outcome = int(rows[time, POSITION]), outcomes[time]
        lively_hours, weight = hours[time] * features[_LIVELY], hours[time] * out[_SPREAD]
        new_sums[0, lead] += lively_hours
        new_sums[1, lead] += lively_hours * abs(outcome - means[time])
        new_sums[2, lead] += lively_hours * out[_EXPECTED]
        for feature in range(len(features)):
            for other in range(len(features)):
                curvature[lead, feature, other] += weight * features[feature] * features[other]
        for rank in range(len(LEVELS)):
            quantile = out[_FIRST_QUANTILE + rank]
            if outcome != quantile:  # A tie, as at zero or at capacity, meets any level.
                miss = LEVELS[rank] - (outcome < quantile)
                for feature in range(len(features)):
                    descent[lead, feature, rank] += weight * features[feature] * miss
                    miss_counts[lead, feature, rank] += hours[time] * features[feature] * miss


_MASSES = np.diff(LEVELS, prepend=0, append=1)
_OUTER = 3
"""So many quantiles on each side give way to the mean."""
_MASS_ABOVE, _MASS_BELOW = (
    float(_MASSES[-_OUTER - 1 : -1].sum()),
    float(_MASSES[1 : _OUTER + 1].sum()),
)


def bound_mean(points: Array, ceiling: Array | float) -> Array:
    """Of points of shape (leads, 1 + levels), under one `ceiling` or one for each lead.

    The least mean has each share of the outcomes at the quantile below it, and the most has it at
    the quantile above. A mean beyond those widens the bands on its side, and if that is not
    enough, draws all quantiles its way.
    """
    points = np.array(points, float, order="C")
    _bound(points, np.array(ceiling, float, order="C").reshape(-1))
    return points


@kernel
def _extreme_means(quantiles: Vector, ceiling: float) -> tuple[float, float]:
    least, most = 0.0, _MASSES[-1] * ceiling
    for rank in range(len(quantiles)):
        least += _MASSES[rank + 1] * quantiles[rank]
        most += _MASSES[rank] * quantiles[rank]
    return least, most


@kernel
def _bound(points: Matrix, ceilings: Vector) -> None:
    for lead in range(len(points)):
        quantiles, ceiling = points[lead, 1:], ceilings[lead % len(ceilings)]
        mean = points[lead, 0] = min(points[lead, 0], ceiling)
        least, most = _extreme_means(quantiles, ceiling)
        if least <= mean <= most:
            continue
        up, down = max(mean - most, 0.0) / _MASS_ABOVE, max(least - mean, 0.0) / _MASS_BELOW
        for rank in range(_OUTER):
            quantiles[rank] = max(quantiles[rank] - down, 0.0)
            quantiles[-1 - rank] = min(quantiles[-1 - rank] + up, ceiling)
        least, most = _extreme_means(quantiles, ceiling)
        for rank in range(len(quantiles)):
            if mean < least:
                quantiles[rank] *= mean / least
            elif mean > most + 1e-12:
                quantiles[rank] += (ceiling - quantiles[rank]) * (mean - most) / (ceiling - most)
