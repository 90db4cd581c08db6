"""Rows as they stood at their issue time, kept by target time until their outcomes come.

Everything in a live model learns through a ledger. A row is never recomputed from later data, so
a model is trained on exactly the kind of input that it will be used on. An outcome may come weeks
late, and then teaches the same.
"""

from collections.abc import Iterator
from math import nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array, Indices
from streamcast.decompose.compilation import (
    IndexVector,
    MaskVector,
    Matrix,
    Matrix32,
    Vector,
    kernel,
)
from streamcast.models.interface import LATEST_OUTCOME_SECONDS, Window
from streamcast.stateful import Stateful
from streamcast.times import DAY

_ONE_TARGET = np.zeros(1, np.int64)
_WAITS, _IS_SETTLED, _IS_OVER = range(3)


class Examples(NamedTuple):
    times: Indices
    rows: Array
    outcomes: Array
    """Shape (rows, targets); NaN where nothing was measured, but never in a whole row."""

    def by_day(self) -> Iterator["Examples"]:
        """For a learner that takes one step at a time, and may be handed a month at once."""
        days = (self.times - self.times.min()) // (DAY + DAY // 2)
        if not days.any():
            yield self
            return
        for day in np.unique(days):
            yield Examples(*(array[days == day] for array in self))


class Ledger(Stateful):
    saved = ("times", "rows")

    def __init__(self, step_seconds: int, offsets: Indices = _ONE_TARGET) -> None:
        """A row's targets are the intervals that start `offsets` after its time."""
        self._step_seconds, self._offsets = step_seconds, offsets
        self._count = 0
        self._times: Indices = np.empty(0, np.int64)
        self._rows: NDArray[Any] = np.empty((0, 0), np.float32)
        """Both have spare room after the first `_count`."""

    @property
    def times(self) -> Indices:
        return self._times[: self._count]

    @times.setter
    def times(self, times: Indices) -> None:
        self._times, self._count = times, len(times)

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]

    @rows.setter
    def rows(self, rows: Array) -> None:
        self._rows = rows

    def record(self, time: int, row: Array) -> None:
        count = self._count
        if count == len(self._rows) or len(row) != self._rows.shape[1]:
            self._resize(count + 1, len(row))
        self._times[count], self._rows[count], self._count = time, row, count + 1

    def record_due(
        self, now: int, leads: Indices, rows: Array, phase: int, periods: Indices
    ) -> None:
        """Each row whose period divides `phase`, for the time that lies its lead after `now`."""
        most = self._count + len(rows)
        if most > len(self._rows) or rows.shape[1] != self._rows.shape[1]:
            self._resize(most, rows.shape[1])
        self._count = _append_due(
            now, leads, rows, phase, periods, self._count, self._times, self._rows
        )

    def settle(self, window: Window, *, keep: bool = False) -> Examples | None:
        """The rows whose targets have passed, and have an outcome.

        With `keep`, they are given again for as long as they lie in the window.
        """
        if not self._count:
            return None
        times, step = self.times, self._step_seconds
        outcomes = np.empty((self._count, len(self._offsets)))
        fates = np.empty(self._count, np.int64)
        values, measured = np.array(window.values, float), np.array(window.measured, bool)
        _look_up(
            times, self._offsets, window.issued_at, step, values, measured, window.late, outcomes,
            fates,
        )  # fmt: skip
        settled = (fates == _IS_SETTLED).nonzero()[0]
        examples = Examples(times[settled], self._rows[settled].astype(float), outcomes[settled])
        stays = times > window.issued_at - len(values) * step if keep else fates == _WAITS
        self._keep(stays.nonzero()[0])
        return examples if len(settled) else None

    def _keep(self, places: Indices) -> None:
        count = len(places)
        if count < self._count:
            self._times[:count], self._rows[:count] = self._times[places], self._rows[places]
            had, self._count = self._count, count
            if 4 * had < len(self._rows):  # A long wait is over.
                self._resize(had, self._rows.shape[1])

    def _resize(self, count: int, width: int) -> None:
        """Rows widen when a site gains a source. The older ones then have NaN for it."""
        room, known = count + count // 16, min(width, self._rows.shape[1])
        times, rows = np.empty(room, np.int64), np.full((room, width), nan, self._rows.dtype)
        times[: self._count], rows[: self._count, :known] = self.times, self.rows[:, :known]
        self._times, self._rows = times, rows


@kernel
def _append_due(
    now: int, leads: IndexVector, new_rows: Matrix, phase: int, periods: IndexVector, count: int,
    times: IndexVector, rows: Matrix32,
) -> int:  # fmt: skip
    """Appends to the first `count` of the last two, and returns the new count."""
    for new in range(len(new_rows)):
        if phase % periods[new] == 0:
            times[count] = now + leads[new]
            for column in range(rows.shape[1]):
                rows[count, column] = new_rows[new, column]
            count += 1
    return count


@kernel
def _look_up(
    times: IndexVector,
    offsets: IndexVector,
    now: int,
    step_seconds: int,
    values: Vector,
    measured: MaskVector,
    late: Matrix,
    outcomes: Matrix,
    fates: IndexVector,
) -> None:
    """Fills the last two, from a window that ends `now`, and from late intervals before it."""
    for row in range(len(times)):
        fates[row] = _WAITS
        if times[row] + offsets[-1] >= now:
            continue
        if times[row] < now - LATEST_OUTCOME_SECONDS:
            fates[row] = _IS_OVER
        for target in range(len(offsets)):
            start, outcome = times[row] + offsets[target], nan
            place = len(values) + (start - now) // step_seconds
            if place >= 0:
                outcome = values[place] if measured[place] else nan
            else:
                place = np.searchsorted(late[0], start)
                if place < late.shape[1] and late[0, place] == start:
                    outcome = late[1, place]
            outcomes[row, target] = outcome
            if outcome == outcome:
                fates[row] = _IS_SETTLED
