"""Scores each forecast when its outcome arrives, matched by timestamp."""

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.scores import RAMP_COLUMNS, error_terms, ramp_terms
from streamcast.models.interface import LEVELS, Grid
from streamcast.models.ramps import ramp_events, ramp_steps
from streamcast.stateful import Stateful
from streamcast.times import HOUR, WEEK

BUCKET_SECONDS = 6 * HOUR
NEVER = -(2**62)


class RollingSums(Stateful):
    """A total, and the past week in buckets, so that old terms leave without being kept."""

    saved = ("total", "buckets", "bucket_numbers")

    def __init__(self, *shape: int) -> None:
        count = WEEK // BUCKET_SECONDS
        self.total: Array = np.zeros(shape)
        self.buckets: Array = np.zeros((count, *shape))
        self.bucket_numbers: Indices = np.full(count, NEVER)

    def add(self, now: int, rows: Indices | slice, terms: Array) -> None:
        number = now // BUCKET_SECONDS
        slot = number % len(self.buckets)
        if self.bucket_numbers[slot] != number:
            self.bucket_numbers[slot] = number
            self.buckets[slot] = 0
        self.buckets[slot, rows] += terms
        self.total[rows] += terms

    def past_week(self, now: int) -> Array:
        recent = self.bucket_numbers > now // BUCKET_SECONDS - len(self.buckets)
        return np.asarray(self.buckets[recent].sum(axis=0))


class PendingForecasts(Stateful):
    """Keeps the latest forecasts. An outage adds none, so late outcomes still find theirs."""

    saved: tuple[str, ...] = (
        "count", "issued_at", "persistence", "points", "ramp_chances",
    )  # fmt: skip

    def __init__(self, grid: Grid, ramp_share: float) -> None:
        self.grid = grid
        self.ramp_share = ramp_share
        depth = grid.leads + 2 * ramp_steps(grid)
        self.count = 0
        self.issued_at: Indices = np.full(depth, NEVER)
        self.persistence: Array = np.zeros(depth)
        """NaN where the newest value was not measured. Such a forecast is not scored."""
        self.points: Array = np.zeros((depth, grid.leads, 1 + len(LEVELS)))
        """The mean, then the quantiles. NaN beyond the horizon that a forecast had."""
        self.ramp_chances: Array = np.zeros((depth, 2))

    def record(
        self, issued_at: int, persistence: float, points: Array, ramps: tuple[float, float]
    ) -> None:
        slot = self.count % len(self.issued_at)
        self.count += 1
        self.issued_at[slot] = issued_at
        self.persistence[slot] = persistence
        self.points[slot, : len(points)] = points[: self.grid.leads]
        self.points[slot, len(points) :] = np.nan
        self.ramp_chances[slot] = ramps

    def oldest_issued_at(self) -> int | None:
        return int(self.issued_at[self.issued_at != NEVER].min()) if self.count else None

    def error_terms(self, start: int, outcome: float, capacity: float) -> tuple[Indices, Array]:
        """The leads that forecast one interval, and what each adds to an ErrorSums table."""
        slots, leads = self._forecasts_of(start)
        comparable = ~np.isnan(self.persistence[slots] + self.points[slots, leads, 0])
        slots, leads = slots[comparable], leads[comparable]
        points, persistence = self.points[slots, leads], self.persistence[slots]
        return leads, error_terms(points / capacity, persistence / capacity, outcome / capacity)

    def ramp_terms(self, issued_at: int, course: Array) -> Array:
        """What one forecast adds to a RampSums table.

        `course` holds the newest share of capacity at that time, and then those within reach.
        """
        slots = np.flatnonzero(self.issued_at == issued_at)
        if not len(slots) or np.isnan(course).any():
            return np.zeros((2, RAMP_COLUMNS))
        events = ramp_events(course[1:] - course[0], self.ramp_share)
        return ramp_terms(self.ramp_chances[slots[0]], events)

    def means_for(self, start: int) -> Array:
        """What each lead forecast for one interval; NaN where none did."""
        slots, leads = self._forecasts_of(start)
        means = np.full(self.grid.leads, np.nan)
        means[leads] = self.points[slots, leads, 0]
        return means

    def _forecasts_of(self, start: int) -> tuple[Indices, Indices]:
        leads = (start - self.issued_at) // self.grid.step_seconds
        slots = np.flatnonzero((leads >= 0) & (leads < self.grid.leads))
        return slots, leads[slots]
