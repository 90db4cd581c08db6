"""The sums of a period's errors, in a form that outlasts a change of step or horizon."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.scores import ERROR_COLUMNS, RAMP_COLUMNS, RAMP_DIRECTIONS, ErrorSums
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
    capacity: float | None = None
    """What the errors are shares of. A total has none, since it may span several."""

    @classmethod
    def empty(cls, grid: Grid) -> Self:
        errors = np.zeros((grid.leads, ERROR_COLUMNS))
        return cls(lead_seconds_of(grid), errors, np.zeros(_RAMPS_SHAPE))

    @classmethod
    def decode(cls, content: bytes) -> Self:
        """Raises ValueError if the content is damaged."""
        ramps, rest = np.split(np.frombuffer(content, _FLOAT), [np.prod(_RAMPS_SHAPE)])
        capacity = None
        if len(rest) % (1 + ERROR_COLUMNS) == 1:
            rest, capacity = rest[:-1], float(rest[-1])
        rows, ramps = rest.reshape(-1, 1 + ERROR_COLUMNS), ramps.reshape(_RAMPS_SHAPE)
        return cls(rows[:, 0].copy(), rows[:, 1:].copy(), ramps.copy(), capacity)

    def encode(self) -> bytes:
        rows = np.column_stack([self.lead_seconds, self.errors])
        capacity = [self.capacity] if self.capacity else []
        return np.concatenate([self.ramps.ravel(), rows.ravel(), capacity], dtype=_FLOAT).tobytes()

    def as_shares_of(self, capacity: float) -> "Sums":
        """The same errors in kW, at a farm of another size."""
        if capacity == self.capacity:
            return self
        errors, factor = ErrorSums(self.errors.copy()), (self.capacity or capacity) / capacity
        for column in (errors.error, errors.absolute, errors.persistence_absolute):
            column *= factor
        for column in (errors.squared, errors.persistence_squared):
            column *= factor**2
        return replace(self, errors=errors.table, capacity=capacity)

    def __add__(self, other: "Sums") -> "Sums":
        """This one's capacity and leads stay, and the leads that only the other has follow."""
        ramps, capacity = self.ramps + other.ramps, self.capacity or other.capacity
        other = other.as_shares_of(capacity) if capacity else other
        if np.array_equal(self.lead_seconds, other.lead_seconds):
            return Sums(self.lead_seconds, self.errors + other.errors, ramps, capacity)
        leads = list(dict.fromkeys([*self.lead_seconds.tolist(), *other.lead_seconds.tolist()]))
        errors = np.zeros((len(leads), ERROR_COLUMNS))
        for part in (self, other):
            errors[[leads.index(lead) for lead in part.lead_seconds.tolist()]] += part.errors
        return Sums(np.array(leads), errors, ramps, capacity)
