"""What the weather model may ask of the runs that have arrived."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Protocol

from streamcast.arrays import Array

MOST_SOURCES = 24
"""The weather sources that one site can have at a time."""


class Variable(IntEnum):
    WIND_MS = 0
    ISSUED_AT = 1
    REVISION_MS = 2
    """How much more wind this run has than the runs before it had."""
    FROM_EAST_MS = 3
    FROM_NORTH_MS = 4
    WIND_10M_MS = 5
    GUST_MS = 6
    TEMPERATURE_C = 7
    PRESSURE_HPA = 8


class Runs(Protocol):
    @property
    def names(self) -> Sequence[str]:
        """A source keeps its place until a new one needs it."""

    @property
    def received(self) -> int:
        """The number of runs so far. While it stands still, so do the samples."""

    def sample(self, times: Array) -> Array:
        """Shape (variables, sources, times), with NaN wherever a source says nothing."""
