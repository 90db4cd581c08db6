"""Scores each forecast when its outcome arrives, matched by timestamp."""

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.history import History
from streamcast.engine.scores import ERROR_COLUMNS, RAMP_COLUMNS, error_terms, ramp_terms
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


class Scorekeeper(Stateful):
    """Keeps the latest forecasts. An outage adds none, so late outcomes still find theirs."""

    saved = ("count", "issued_at", "persistence", "points", "ramp_chances", "errors", "ramps")

    def __init__(self, grid: Grid, ramp_share: float) -> None:
        self.grid = grid
        self.ramp_share = ramp_share
        depth = grid.leads + 2 * ramp_steps(grid)
        self.count = 0
        self.issued_at: Indices = np.full(depth, NEVER)
        self.persistence: Array = np.zeros(depth)
        """NaN where the newest value was not measured. Such a forecast is not scored."""
        self.points: Array = np.zeros((depth, grid.leads, 1 + len(LEVELS)))
        """The mean, then the quantiles."""
        self.ramp_chances: Array = np.zeros((depth, 2))
        self.errors = RollingSums(grid.leads, ERROR_COLUMNS)
        self.ramps = RollingSums(2, RAMP_COLUMNS)

    def record(
        self, issued_at: int, persistence: float, points: Array, ramps: tuple[float, float]
    ) -> None:
        slot = self.count % len(self.issued_at)
        self.count += 1
        self.issued_at[slot] = issued_at
        self.persistence[slot] = persistence
        self.points[slot] = points
        self.ramp_chances[slot] = ramps

    def score(self, start: int, outcome: float, now: int) -> None:
        slots, leads = self._forecasts_of(start)
        comparable = ~np.isnan(self.persistence[slots])
        slots, leads = slots[comparable], leads[comparable]
        terms = error_terms(self.points[slots, leads], self.persistence[slots], outcome)
        self.errors.add(now, leads, terms)

    def score_ramps(self, history: History, now: int) -> None:
        steps = ramp_steps(self.grid)
        slots = np.flatnonzero(self.issued_at == now - steps * self.grid.step_seconds)
        if len(slots) and history.measured[-steps - 1 :].all():
            changes = history.values[-steps:] - history.values[-steps - 1]
            events = ramp_events(changes, self.ramp_share)
            self.ramps.add(now, slice(None), ramp_terms(self.ramp_chances[slots[0]], events))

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
