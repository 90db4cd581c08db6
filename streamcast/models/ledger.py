"""Rows as they stood at their issue time, kept until their outcomes are known.

Everything in a live model learns through a ledger. A row is never recomputed from later data,
so a model is trained on exactly the kind of input that it will be used on.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamcast.arrays import Array, Indices
from streamcast.decompose.compilation import IndexVector, MaskVector, Matrix, Vector, kernel
from streamcast.models.interface import Grid, Window
from streamcast.stateful import Stateful


class Lessons(NamedTuple):
    rows: Array
    outcomes: Array
    """Shape (rows, leads); NaN where nothing was measured."""
    newest: Array
    """Shape (rows, 1): the newest value at each row's issue time."""


class Ledger(Stateful):
    saved = ("times", "rows")

    def __init__(self, grid: Grid, leads: int | None = None, dtype: DTypeLike = float) -> None:
        """Rows wait as `dtype`. They are much of a site's memory, which np.float32 halves."""
        self.grid = grid
        self.leads = leads or grid.leads
        self._times: list[int] = []
        self._rows: Array = np.empty(0, dtype)
        """One row for each of `_times`, and then spare ones."""

    @property
    def times(self) -> Indices:
        return np.array(self._times, dtype=np.int64)

    @times.setter
    def times(self, times: Indices) -> None:
        self._times = times.tolist()

    @property
    def rows(self) -> Array:
        return self._rows[: len(self._times)]

    @rows.setter
    def rows(self, rows: Array) -> None:
        self._rows = rows

    def record(self, window: Window, row: Array) -> None:
        """A row that stands on a filled or curtailed value would teach the wrong thing."""
        if window.measured[-1]:
            count = len(self._times)
            if count == len(self._rows):
                spare = np.empty((1 + count // 16, *row.shape), self._rows.dtype)
                self._rows = np.concatenate([self._rows, spare]) if count else spare
            self._rows[count] = row
            self._times.append(window.issued_at)

    def settle(self, window: Window, *, keep: bool = False) -> Lessons | None:
        """The rows whose whole horizon has passed. With `keep`, they stay while in the window."""
        step = self.grid.step_seconds
        self._drop(bisect_right(self._times, window.issued_at - len(window.values) * step))
        due = bisect_right(self._times, window.issued_at - self.leads * step)
        if not due:
            return None
        lessons = Lessons(
            self._rows[:due].astype(float), np.empty((due, self.leads)), np.empty((due, 1))
        )
        values, measured = np.array(window.values, float), np.array(window.measured, bool)
        oldest = window.issued_at - (len(values) - 1) * step
        _look_up(self.times, oldest, step, values, measured, lessons.outcomes, lessons.newest)
        if not keep:
            self._drop(due)
        return lessons

    def _drop(self, count: int) -> None:
        if count:
            self._rows[: len(self._times) - count] = self.rows[count:]
            del self._times[:count]


@kernel
def _look_up(
    times: IndexVector,
    oldest: int,
    step_seconds: int,
    values: Vector,
    measured: MaskVector,
    outcomes: Matrix,
    newest: Matrix,
) -> None:
    """Fills the last two, from a window whose first value came at the time `oldest`."""
    for row in range(len(outcomes)):
        place = (times[row] - oldest) // step_seconds
        newest[row, 0] = values[place]
        for lead in range(outcomes.shape[1]):
            target = place + 1 + lead
            outcomes[row, lead] = values[target] if measured[target] else np.nan
