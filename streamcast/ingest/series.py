"""A history on a regular grid, as read from files."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array, Indices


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

    @property
    def starts(self) -> Indices:
        return self.start + self.step_seconds * np.arange(len(self.values), dtype=np.int64)
