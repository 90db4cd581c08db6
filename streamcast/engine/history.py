"""The sliding window: what was measured, and a copy with its gaps filled."""

from math import isnan, nan

import numpy as np

from streamcast.arrays import Array, Mask
from streamcast.decompose.compilation import MaskVector, Vector, kernel
from streamcast.stateful import Stateful

WHOLE_FROM_REPORTING = 0.9
"""Of the most that has reported in the past day. From this share on, a total counts as measured.

A large farm always has some turbine silent, and one that is out for months must not end learning.
"""


class History(Stateful):
    """Arrays of a fixed length that end with the newest interval. Values are shares of capacity."""

    saved = ("values", "filled", "measured", "curtailed", "wind_ms", "reporting", "length", "late")

    def __init__(self, window_steps: int) -> None:
        self.values: Array = np.full(window_steps, np.nan)
        self.filled: Array = np.zeros(window_steps)
        self.measured: Mask = np.zeros(window_steps, dtype=bool)
        self.curtailed: Mask = np.zeros(window_steps, dtype=bool)
        """Where nothing but a curtailment keeps a value from counting as measured."""
        self.wind_ms: Array = np.full(window_steps, np.nan)
        self.reporting: Array = np.ones(window_steps)
        self.length = 0
        """Steps since the oldest value that is still in the window."""
        self.late: Array = np.empty((3, 0))
        """The start, value and arrival of the sound intervals that came late, in order of start."""

    def advance(self, steps: int) -> None:
        """Slide on by `steps` intervals, all of them missing until they are written."""
        _advance(
            steps, self.values, self.filled, self.measured, self.curtailed, self.wind_ms,
            self.reporting,
        )  # fmt: skip
        if self.length:
            self.length = min(self.length + steps, len(self.values))

    def write(
        self, age: int, value: float, wind_ms: float, measured: bool, curtailed: bool
    ) -> None:
        """Set the interval that lies `age` steps before the newest."""
        self.values[-1 - age] = value
        self.wind_ms[-1 - age] = wind_ms
        self.measured[-1 - age], self.curtailed[-1 - age] = measured, curtailed
        if age == 0 and not isnan(value + self.values[-2]):
            self.filled[-1] = value
        else:
            self._fill_gaps()

    def is_whole(self, reporting: float, age: int, day_steps: int) -> bool:
        """Note how much of the capacity reported, and say if that is about as much as usual."""
        if age < len(self.reporting):
            self.reporting[-1 - age] = reporting
        usual = 1 if reporting >= 1 else self.reporting[-day_steps - age :].max()
        return bool(reporting >= WHOLE_FROM_REPORTING * usual)

    def void(self, age: int, steps: int) -> None:
        """Make a gap of so many intervals before the one of that age."""
        gap = slice(-1 - age - steps, -1 - age)
        self.values[gap], self.measured[gap], self.curtailed[gap] = np.nan, False, False
        self._fill_gaps()

    def distrust(self, age: int, steps: int) -> None:
        """So many intervals up to the one of that age are not to be learned from."""
        distrusted = slice(-age - steps, -age or None)
        self.measured[distrusted] = self.curtailed[distrusted] = False

    def note_late(self, start: int, value: float, now: int) -> None:
        """It may lie before the window, or leave it before every part has learned from it."""
        self.drop_late(start, start)
        place = np.searchsorted(self.late[0], start)
        self.late = np.concatenate(
            [self.late[:, :place], [[start], [value], [now]], self.late[:, place:]], axis=1
        )

    def drop_late(self, first: int, last: int) -> None:
        if self.late.size and first <= self.late[0, -1]:
            self.late = self.late[:, (self.late[0] < first) | (self.late[0] > last)].copy()

    def forget_late(self, arrived_before: int) -> None:
        if self.late.size:
            self.late = self.late[:, self.late[2] >= arrived_before].copy()

    def silent_steps(self) -> int:
        """How many of the newest intervals have no value."""
        if not isnan(self.values[-1]):
            return 0
        known = np.flatnonzero(~np.isnan(self.values))
        return len(self.values) - 1 - int(known[-1]) if len(known) else len(self.values)

    def _fill_gaps(self) -> None:
        """A straight line across a gap that has ended; the last value through one that has not."""
        known = np.flatnonzero(~np.isnan(self.values))
        self.length = len(self.values) - int(known[0]) if len(known) else 0
        if len(known):
            self.filled = np.interp(np.arange(len(self.values)), known, self.values[known])


@kernel
def _slide(values: Vector, steps: int, vacant: float) -> None:
    staying = values[steps:]
    for place in range(len(staying)):
        values[place] = staying[place]
    values[len(staying) :] = vacant


@kernel
def _slide_mask(mask: MaskVector, steps: int) -> None:
    staying = mask[steps:]
    for place in range(len(staying)):
        mask[place] = staying[place]
    mask[len(staying) :] = False


@kernel
def _advance(
    steps: int, values: Vector, filled: Vector, measured: MaskVector, curtailed: MaskVector,
    wind_ms: Vector, reporting: Vector,
) -> None:  # fmt: skip
    _slide(values, steps, nan)
    _slide(filled, steps, filled[-1])
    _slide_mask(measured, steps)
    _slide_mask(curtailed, steps)
    _slide(wind_ms, steps, nan)
    _slide(reporting, steps, reporting[-1])
