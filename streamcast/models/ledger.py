"""Rows as they stood at their issue time, kept until their outcomes are known.

Everything in a live model learns through a ledger. A row is never recomputed from later data,
so a model is trained on exactly the kind of input that it will be used on.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices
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

    def __init__(self, grid: Grid, leads: int | None = None) -> None:
        self.grid = grid
        self.leads = leads or grid.leads
        self._times: list[int] = []
        self._rows: list[Array] = []

    @property
    def times(self) -> Indices:
        return np.array(self._times, dtype=np.int64)

    @times.setter
    def times(self, times: Indices) -> None:
        self._times = times.tolist()

    @property
    def rows(self) -> Array:
        return np.array(self._rows)

    @rows.setter
    def rows(self, rows: Array) -> None:
        self._rows = list(rows)

    def record(self, window: Window, row: Array) -> None:
        """A row that stands on a filled or curtailed value would teach the wrong thing."""
        if window.measured[-1]:
            self._times.append(window.issued_at)
            self._rows.append(row)

    def settle(self, window: Window, *, keep: bool = False) -> Lessons | None:
        """The rows whose whole horizon has passed. With `keep`, they stay while in the window."""
        step = self.grid.step_seconds
        self._drop(bisect_right(self._times, window.issued_at - len(window.values) * step))
        due = bisect_right(self._times, window.issued_at - self.leads * step)
        if not due:
            return None
        places = len(window.values) - 1 - (window.issued_at - self.times[:due, None]) // step
        ahead = places + np.arange(1, self.leads + 1)
        outcomes = np.where(window.measured[ahead], window.values[ahead], np.nan)
        lessons = Lessons(np.array(self._rows[:due]), outcomes, window.values[places])
        if not keep:
            self._drop(due)
        return lessons

    def _drop(self, count: int) -> None:
        del self._times[:count], self._rows[:count]
