"""A history on a regular grid, as read from files."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamcast.arrays import Array, Indices

FILED_COLUMN = "schedule_kw"
"""In a history, what the farm really filed."""


@dataclass(frozen=True, slots=True)
class Series:
    """Every array has one row for each interval, with NaN where a value is missing."""

    start: int
    step_seconds: int
    values: Array
    """Power in kW, or wind speed in m/s where that is the quantity."""
    wind_ms: Array | None = None
    weather_ms: Array | None = None
    turbines: Array | None = None
    """Shape (intervals, turbines), where the file has a row for each turbine."""
    reporting: Array | None = None
    """The share of turbines that reported. Below 1, the value includes an estimate of the rest."""
    notes: tuple[str, ...] = ()
    """How the file was understood, and any warnings, for the user to read."""
    available_kw: Array | None = None
    """The capacity in service."""
    curtailed: Array | None = None
    """Above 0 while the farm is held back."""
    further: Mapping[str, Array] = field(default_factory=dict)
    """Other columns that were asked for, by the name that they were asked for."""
    refused: Array | None = None
    """Shape (intervals, turbines or 1): values that were left out as impossible."""
    counted: bool = False
    """The power is the rise of an energy counter."""

    @property
    def starts(self) -> Indices:
        return self.start + self.step_seconds * np.arange(len(self.values), dtype=np.int64)
