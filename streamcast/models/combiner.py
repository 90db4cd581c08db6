"""Weighs the views that are present, at each lead, by their joint past errors.

Each pattern of views has a ridge regression of its own, which learns from every row that had at
least those views. So the weights for a dead feed are ready before the feed first dies.
"""

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.decompose.compilation import Matrices, Matrix, Vector, kernel
from streamcast.models.interface import Grid, Memory
from streamcast.models.views import (
    CLIMATOLOGY,
    HAS_POWER,
    HAS_RUNS,
    LASTING_MISS,
    PATTERN,
    PATTERNS,
    POSITION,
    POWER,
    SCALED_MISS,
    WIDTH,
    each_pattern,
    mean_columns,
    term_columns,
)
from streamcast.stateful import Stateful

HANDOVER_HOURS = 1.5
"""Until the farm shows otherwise, runs take over from recent power at this pace."""
MOST_HANDED_OVER = 0.97
PRESENT_MISS_SHARE, PRESENT_MISS_HOURS, LASTING_MISS_SHARE = 0.5, 4.0, 0.2
"""Likewise, how much of a run's newest miss goes on and for how long, and of its mean miss."""
PENALTY_ERRORS = 120.0
"""The penalty, in independent errors."""
SHORTEST_ERROR_HOURS, LONGEST_ERROR_HOURS = 1.0, 12.0
"""A run's error lasts the longer time. With recent power, one lasts about as long as its lead."""
LEAST_SQUARE = 1e-4
"""A penalty follows its feature's mean square, but one that is rarely set needs some too."""
MEMORY_FACTOR = 2.0
OUTLIER_RMSES = 2.5
"""Larger errors, such as a sudden outage, count for less (Huber's weights)."""


class Combiner(Stateful):
    """Without runs there is nothing to weigh: recent power reverts to the mean by itself."""

    saved = ("regressions",)

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.regressions = {
            pattern: _Regression(pattern, grid.graded.hours, memory)
            for pattern in range(PATTERNS)
            if pattern & HAS_RUNS
        }

    def combine(self, rows: Array, patterns: int) -> Array:
        """The mean of each row. `patterns` has a bit set for each pattern that a row has."""
        means = np.empty(len(rows))
        _take_sole_view(rows, means)
        for pattern in each_pattern(patterns):
            if pattern & HAS_RUNS:
                _combine(rows, pattern, self.regressions[pattern].weights, means)
        return means

    def learn(self, pattern: int, rows: Array, outcomes: Array, hours: Array) -> None:
        """From rows at learned leads, each of which stands for so many hours."""
        if pattern & HAS_RUNS:
            self.regressions[pattern].learn(rows, outcomes, hours)

    def weights(self, rows: Array) -> dict[int, Array]:
        """By the column of each view's mean, its weight in each row."""
        weights = np.zeros((len(rows), WIDTH))
        for row, (pattern, position) in zip(weights, rows[:, [PATTERN, POSITION]], strict=True):
            if regression := self.regressions.get(int(pattern)):
                row[: regression.weights.shape[1]] = regression.weights[round(position)]
            else:
                row[POWER if pattern else CLIMATOLOGY] = 1
        return {column: weights[:, column] for column in mean_columns(PATTERNS - 1)}


class _Regression(Stateful):
    """On what a plain handover gets wrong. The views' weights always sum to one."""

    saved = ("gram", "cross", "mass", "squares", "solution")

    def __init__(self, pattern: int, lead_hours: Array, memory: Memory) -> None:
        self.pattern, self.lead_hours, self.memory = pattern, lead_hours, memory
        # These take their size from the first rows, so a pattern that never occurs costs nothing.
        self.gram: Array = np.zeros(())
        self.cross: Array = np.zeros(())
        self.mass: Array = np.zeros(())
        self.squares: Array = np.zeros(())
        self.solution: Array = np.zeros(())

    @property
    def weights(self) -> Array:
        """Shape (learned leads, columns of a row)."""
        if not self.solution.ndim:
            views, terms = self._columns()
            self.solution = self._weights(np.zeros((len(self.lead_hours), len(views) + len(terms))))
        return self.solution

    def learn(self, rows: Array, outcomes: Array, hours: Array) -> None:
        (views, terms), leads = self._columns(), rows[:, POSITION].astype(int)
        handed_over = np.vecdot(rows[:, views], self._handover()[leads])
        features = rows.take(np.append(views, terms), axis=1)
        features[:, : len(views)] -= handed_over[:, None]
        handed_over += np.vecdot(rows[:, terms], self._prior_terms()[leads])
        errors, count = outcomes - handed_over, len(self.lead_hours)
        new_mass = np.bincount(leads, hours, count)
        kept = self.memory.kept_after(new_mass / MEMORY_FACTOR)
        self.mass = kept * self.mass + new_mass + 1e-9
        self.squares = kept * self.squares + np.bincount(leads, hours * errors**2, count)
        limit = OUTLIER_RMSES * np.sqrt(self.squares / self.mass)[leads] + 1e-9
        weights = hours / np.maximum(np.abs(errors) / limit, 1)
        size = features.shape[1]
        self.gram = kept[:, None, None] * self.gram + np.zeros((count, size, size))
        _add_products(features, rows[:, POSITION].copy(), weights, self.gram)
        self.cross = (
            kept[:, None] * self.cross + np.eye(count)[:, leads] * weights * errors @ features
        )
        mean_squares = self.gram.diagonal(axis1=1, axis2=2) / self.mass[:, None]
        shortest = SHORTEST_ERROR_HOURS if self.pattern & HAS_POWER else LONGEST_ERROR_HOURS
        error_hours = self.lead_hours[:, None].clip(shortest, LONGEST_ERROR_HOURS)
        penalty = PENALTY_ERRORS * error_hours * (mean_squares + LEAST_SQUARE)
        damped = self.gram + penalty[:, None] * np.eye(size)
        self.solution = self._weights(np.linalg.solve(damped, self.cross[:, :, None])[:, :, 0])

    def _columns(self) -> tuple[Indices, Indices]:
        return np.array(mean_columns(self.pattern)), np.array(term_columns(self.pattern))

    def _handover(self) -> Array:
        """Shape (learned leads, views): the weights before anything is learned."""
        weights = np.zeros((len(self.lead_hours), len(mean_columns(self.pattern))))
        has_power, to_runs = self.pattern & HAS_POWER, np.ones(len(weights))
        if has_power:
            to_runs = MOST_HANDED_OVER * (1 - np.exp(-self.lead_hours / HANDOVER_HOURS))
            weights[:, 1] = 1 - to_runs
        runs = weights[:, 1 + has_power :]
        runs[:] = to_runs[:, None] / runs.shape[1]
        return weights

    def _prior_terms(self) -> Array:
        """Shape (learned leads, terms): their weights before anything is learned."""
        views, terms = self._columns()
        prior, parts = np.zeros((len(self.lead_hours), WIDTH)), views[2:]
        if self.pattern & HAS_POWER:
            of_runs, hours = self._handover()[:, 2:], self.lead_hours[:, None]
            prior[:, parts + SCALED_MISS] = (
                PRESENT_MISS_SHARE * of_runs * np.exp(-hours / PRESENT_MISS_HOURS)
            )
            prior[:, parts + LASTING_MISS] = LASTING_MISS_SHARE * of_runs
        return prior[:, terms]

    def _weights(self, coefficients: Array) -> Array:
        views, terms = self._columns()
        of_views, of_terms = np.hsplit(coefficients, [len(views)])
        weights = np.zeros((len(coefficients), terms.max() + 1))
        weights[:, views] = of_views + self._handover() * (1 - of_views.sum(axis=1, keepdims=True))
        weights[:, terms] = of_terms + self._prior_terms()
        return weights


@kernel
def _take_sole_view(rows: Matrix, means: Vector) -> None:
    for lead in range(len(rows)):
        means[lead] = rows[lead, POWER if rows[lead, PATTERN] else CLIMATOLOGY]


@kernel
def _combine(rows: Matrix, pattern: int, weights: Matrix, means: Vector) -> None:
    for lead in range(len(rows)):
        row = rows[lead]
        if row[PATTERN] != pattern:
            continue
        before = int(row[POSITION])
        after, share = min(before + 1, len(weights) - 1), row[POSITION] - before
        first = second = 0.0
        for column in range(weights.shape[1]):
            first += row[column] * weights[before, column]
            second += row[column] * weights[after, column]
        means[lead] = min(max(first + share * (second - first), 0.0), 1.0)


@kernel
def _add_products(features: Matrix, leads: Vector, weights: Vector, gram: Matrices) -> None:
    for row in range(len(features)):
        of_lead, own = gram[int(leads[row])], features[row]
        for one in range(len(own)):
            weighted = weights[row] * own[one]
            for other in range(len(own)):
                of_lead[one, other] += weighted * own[other]
