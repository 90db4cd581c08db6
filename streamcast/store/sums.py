"""The sums of a period's errors, in a form that outlasts a change of step or horizon."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.scores import ERROR_COLUMNS, RAMP_COLUMNS, RAMP_DIRECTIONS
from streamcast.models.interface import Grid

_RAMPS_SHAPE = (len(RAMP_DIRECTIONS), RAMP_COLUMNS)
_FLOAT = "<f8"


def lead_seconds_of(grid: Grid) -> Array:
    return grid.step_seconds * np.arange(1.0, grid.leads + 1)


@dataclass(frozen=True, slots=True)
class Sums:
    lead_seconds: Array
    errors: Array
    """An ErrorSums table, with a row for each of `lead_seconds`."""
    ramps: Array
    """A RampSums table."""

    @classmethod
    def empty(cls, grid: Grid) -> Self:
        errors = np.zeros((grid.leads, ERROR_COLUMNS))
        return cls(lead_seconds_of(grid), errors, np.zeros(_RAMPS_SHAPE))

    @classmethod
    def decode(cls, content: bytes) -> Self:
        """Raises ValueError if the content is damaged."""
        ramps, rest = np.split(np.frombuffer(content, _FLOAT), [np.prod(_RAMPS_SHAPE)])
        rows = rest.reshape(-1, 1 + ERROR_COLUMNS)
        return cls(rows[:, 0].copy(), rows[:, 1:].copy(), ramps.reshape(_RAMPS_SHAPE).copy())

    def encode(self) -> bytes:
        rows = np.column_stack([self.lead_seconds, self.errors])
        return np.concatenate([self.ramps.ravel(), rows.ravel()], dtype=_FLOAT).tobytes()

    def __add__(self, other: "Sums") -> "Sums":
        """This one's leads keep their rows, and those that only the other has follow."""
        if np.array_equal(self.lead_seconds, other.lead_seconds):
            return Sums(self.lead_seconds, self.errors + other.errors, self.ramps + other.ramps)
        leads = list(dict.fromkeys([*self.lead_seconds.tolist(), *other.lead_seconds.tolist()]))
        errors = np.zeros((len(leads), ERROR_COLUMNS))
        for part in (self, other):
            errors[[leads.index(lead) for lead in part.lead_seconds.tolist()]] += part.errors
        return Sums(np.array(leads), errors, self.ramps + other.ramps)
