"""What is usual for the season and the hour. It never abstains, and all else fades into it."""

from math import exp, log, nan
from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import IndexVector, Matrix, Vector, kernel
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.models.views import (
    CARRIED,
    CLIMATOLOGY,
    DISPERSION,
    EXPLAINED,
    HAS_POWER,
    HAS_RUNS,
    LEAD_HOURS,
    PATTERN,
    View,
)
from streamcast.times import DAY, HOUR

YEAR = 365.25 * DAY
HALF_LIFE_HOURS = 2 * YEAR / HOUR
PENALTY_HOURS = np.array([150.0, *[1500] * 2, *[200] * 2, *[400] * 2, *[400] * 4])
"""Of the mean, the yearly cycle, the daily one, the half-daily one, and the daily by season."""
LAG_SECONDS = 6 * HOUR
"""At which the autocorrelation is learned."""
TYPICAL_CORRELATION, TYPICAL_HOURS = 0.68, 72.0
RUN_END_HOURS = 12.0
"""The last hours of a run are its least sure, so what they say fades at least this fast."""
EXPLAINED_BY_RUNS = 0.65
"""The share of the variance that a fresh run explains."""


class Climate(NamedTuple):
    """A typical site's mean, and its variance over mean * (1 - mean)."""

    mean: float
    dispersion: float


TYPICAL_CLIMATES = {"power": Climate(0.3, 0.38), "wind_speed": Climate(0.14, 0.03)}


class Climatology(View):
    """A ridge regression on the harmonics of the year and the day."""

    name = "climatology"
    saved = (
        "ledger",
        "gram",
        "cross",
        "coefficients",
        "sums",
        "anomaly",
        "explained",
        "known_at",
        "had_feed",
    )

    def __init__(self, grid: Grid, memory: Memory, typical: Climate) -> None:
        self.grid, self.memory, self.typical = grid, memory, typical
        self.lag_seconds = grid.steps(LAG_SECONDS) * grid.step_seconds
        self.ledger = Ledger(grid.step_seconds)
        self.gram: Array = np.zeros((len(PENALTY_HOURS), len(PENALTY_HOURS)))
        self.cross: Array = np.zeros(len(PENALTY_HOURS))
        self.coefficients: Array = np.zeros(len(PENALTY_HOURS))
        spread = typical.mean * (1 - typical.mean)
        variance = typical.dispersion * spread
        self.sums = TYPICAL_HOURS * np.array(
            [spread, variance, variance, TYPICAL_CORRELATION * variance]
        )
        self.anomaly = self.explained = 0.0
        self.known_at = 0
        """The last anomaly that was known, the share of its variance that was, and its time."""
        self.had_feed = False
        self._offsets = grid.step_seconds * (2 * np.r_[-1, grid.graded.middles] + 1) // 2
        self._period = grid.steps(HOUR) * grid.step_seconds
        self._present = typical.mean

    @property
    def sums(self) -> Array:
        """Of mean * (1 - mean), the squared anomaly, its square a lag before, and their product."""
        return self._sums

    @sums.setter
    def sums(self, sums: Array) -> None:
        self._sums = sums
        spread, variance, variance_before, covariance = sums.tolist()
        self.dispersion: float = min(variance / spread, 0.7)
        correlation = min(max(covariance / variance_before, 0.3), 0.97)
        self.decay_hours = -self.lag_seconds / HOUR / log(correlation)
        """The time in which an anomaly falls to 1/e."""

    def predict(self, window: Window, rows: Array) -> bool:
        now = window.issued_at
        self._present = _fill(
            rows, now, self._offsets, self.coefficients, self.typical.mean, self.dispersion
        )
        if self.had_feed and not window.has_feed and window.measured.any():
            # The newest values may be those of a fault that has only now been noticed.
            age = int(window.measured[::-1].argmax())
            self.anomaly, self.explained = float(window.values[-1 - age]) - self._present, 1.0
            self.known_at = now - age * self.grid.step_seconds
        self.had_feed = window.has_feed
        if now % self._period == 0:
            anomaly = window.values[-1] - self._present if window.has_feed else nan
            target = now - self.grid.step_seconds + self.lag_seconds
            self.ledger.record(target, np.array([anomaly]))
        return True

    def carry_on(self, window: Window, rows: Array, means: Array) -> None:
        """Where the runs or the feed end, what they said last fades, as any anomaly does.

        It shifts `means`, and notes in `rows` that shift and the share of the variance explained.
        """
        hours, now = self.decay_hours, window.issued_at
        kept = exp((self.known_at - now) / HOUR / hours)
        anomaly, explained = kept * self.anomaly, kept * kept * self.explained
        if not window.has_feed and window.at_least:
            # The farm is held back, so the wind would give it somewhat more.
            floor = window.at_least + 0.25 * (1 - explained) * (1 - window.at_least)
            anomaly = max(anomaly, floor - self._present)
        _carry_on(rows, means, anomaly, explained, hours)
        if not window.has_feed:
            self.anomaly, self.explained = (
                float(means[0] - rows[0, CLIMATOLOGY]),
                rows[0, EXPLAINED],
            )
            self.known_at = now + self.grid.step_seconds

    def refit(self, window: Window, *, is_daily: bool) -> None:
        if not is_daily or not (examples := self.ledger.settle(window)):
            return
        design = np.empty((len(examples.times), len(PENALTY_HOURS)))
        for row, start in zip(design, examples.times.tolist(), strict=True):
            _harmonics(start + self.grid.step_seconds // 2, row)
        outcomes, hours = examples.outcomes[:, 0].clip(0, 1), self._period / HOUR
        means = (self.typical.mean + design @ self.coefficients).clip(0.01, 0.99)
        anomalies, before = outcomes - means, np.nan_to_num(examples.rows[:, 0])
        terms = [means * (1 - means), anomalies**2, before**2, before * anomalies]
        total = np.array(hours * len(design))
        self.sums = self.memory.kept_after(total) * self.sums + hours * np.sum(terms, axis=1) + 1e-9
        kept = 0.5 ** (total / HALF_LIFE_HOURS)
        self.gram = kept * self.gram + hours * design.T @ design
        self.cross = kept * self.cross + hours * design.T @ (outcomes - self.typical.mean)
        self.coefficients = np.linalg.solve(self.gram + np.diag(PENALTY_HOURS), self.cross)


@kernel
def _harmonics(time: int, design: Vector) -> None:
    day, year = 2 * np.pi * (time % DAY) / DAY, 2 * np.pi * time / YEAR
    sine, cosine, spring, winter = np.sin(day), np.cos(day), np.sin(year), np.cos(year)
    harmonics = (
        1.0, spring, winter, sine, cosine, 2 * sine * cosine, cosine * cosine - sine * sine,
        sine * spring, cosine * spring, sine * winter, cosine * winter,
    )  # fmt: skip
    for place in range(len(harmonics)):
        design[place] = harmonics[place]


@kernel
def _fill(
    rows: Matrix, now: int, offsets: IndexVector, coefficients: Vector, typical: float,
    dispersion: float,
) -> float:  # fmt: skip
    """`offsets` are of the newest interval, whose mean it returns, and then of each row."""
    design, mean = np.empty(len(coefficients)), 0.0
    for lead in range(len(rows) - 1, -2, -1):
        _harmonics(now + offsets[lead + 1], design)
        mean = typical
        for place in range(len(design)):
            mean += design[place] * coefficients[place]
        mean = min(max(mean, 0.01), 0.99)
        if lead >= 0:
            rows[lead, CLIMATOLOGY], rows[lead, DISPERSION] = mean, dispersion
    return mean


@kernel
def _carry_on(rows: Matrix, means: Vector, anomaly: float, explained: float, hours: float) -> None:
    before = 0.0
    carried = anomaly if rows[0, PATTERN] == 0 else 0.0
    for lead in range(len(rows)):
        row, pattern = rows[lead], int(rows[lead, PATTERN])
        kept, before = exp((before - row[LEAD_HOURS]) / hours), row[LEAD_HOURS]
        if pattern & HAS_RUNS:
            carried, explained, hours = 0.0, EXPLAINED_BY_RUNS, min(hours, RUN_END_HOURS)
        else:
            if lead and int(rows[lead - 1, PATTERN]) & ~pattern:
                carried = means[lead - 1] - means[lead]
            elif pattern & HAS_POWER and not lead:
                explained = 1.0
            carried, explained = kept * carried, kept * kept * explained
        row[CARRIED], row[EXPLAINED] = carried, explained
        means[lead] = min(max(means[lead] + carried, 0.0), 1.0)
