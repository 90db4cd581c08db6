"""One value for each interval and turbine, where the rows may give several."""

import numpy as np

from streamcast.arrays import Array, Indices, Mask


def agreed(slots: Indices, values: Array, size: int) -> tuple[Array, Mask]:
    """Each slot's value, and where its rows disagree. Those are NaN: either may be wrong."""
    low, high = np.full(size, np.nan), np.full(size, np.nan)
    np.fmin.at(low, slots, values)
    np.fmax.at(high, slots, values)
    conflicts = ~np.isclose(low, high, rtol=1e-6, equal_nan=True)
    return np.where(conflicts, np.nan, low), conflicts


def averaged(slots: Indices, values: Array, size: int) -> Array:
    known = ~np.isnan(values)
    counts = np.bincount(slots[known], minlength=size)
    means: Array = np.bincount(slots[known], values[known], size) / np.where(counts, counts, np.nan)
    return means
