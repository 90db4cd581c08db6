"""One value for each interval and turbine, where the rows may give several."""

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import grid
from streamcast.ingest.files.notes import Notes, counted
from streamcast.times import format_time


def filled(
    starts: Indices,
    turbine: Indices,
    values: Array,
    width: int,
    spacing: grid.Spacing,
    condition: str,
    notes: Notes,
) -> list[Array]:
    """For each column of `values`, an array of shape (intervals, turbines)."""
    step = spacing.step_seconds
    size = grid.count_intervals(starts, step, width) * width
    slots = (starts - starts.min()) // step * width + turbine
    if not spacing.regular:
        return [averaged(slots, column, size).reshape(-1, width) for column in values.T]
    columns, conflicts = zip(*(agreed(slots, column, size) for column in values.T), strict=True)
    _report(slots, starts, conflicts[0], condition, notes)
    if others := np.count_nonzero(np.any(conflicts, axis=0) & ~conflicts[0]):
        notes.warn(f"{counted(others, 'conflicting repeat')} in the other columns read as missing")
    return [column.reshape(-1, width) for column in columns]


def agreed(slots: Indices, values: Array, size: int, tolerance: float = 1e-6) -> tuple[Array, Mask]:
    """Each slot's value, and where its rows disagree. Those are NaN: either may be wrong."""
    low, high = np.full(size, np.nan), np.full(size, np.nan)
    np.fmin.at(low, slots, values)
    np.fmax.at(high, slots, values)
    conflicts = ~np.isclose(low, high, rtol=tolerance, equal_nan=True)
    return np.where(conflicts, np.nan, low), conflicts


def averaged(slots: Indices, values: Array, size: int) -> Array:
    known = ~np.isnan(values)
    counts = np.bincount(slots[known], minlength=size)
    means: Array = np.bincount(slots[known], values[known], size) / np.where(counts, counts, np.nan)
    return means


def _report(slots: Indices, starts: Indices, conflicts: Mask, condition: str, notes: Notes) -> None:
    rows = np.bincount(slots, minlength=len(conflicts))
    if count := np.count_nonzero(conflicts):
        first = format_time(starts[conflicts[slots]].min())
        if 2 * count > np.count_nonzero(rows):
            raise InputError(
                f"most times have several different values, as {first} does. If they are of "
                f"several plants, choose yours with --where {condition}. If all are turbines of "
                "your farm, give --turbine-column, or --file-per-turbine if each has its file. "
                "If the time of day has its own column, give --time-column DATE,TIME"
            )
        notes.warn(
            f"{counted(count, 'conflicting repeat')} read as missing: "
            f"the same time stands again with another value, first at {first}"
        )
    if copies := int((rows[~conflicts & (rows > 1)] - 1).sum()):
        notes.tell(f"repeats: left out {counted(copies, 'row')} that the file has twice")
