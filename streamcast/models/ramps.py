"""The chances of a steep rise and of a steep fall within the next hour."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid
from streamcast.times import HOUR


def ramp_steps(grid: Grid) -> int:
    return grid.steps(HOUR)


def ramp_events(changes: Array, share: float) -> Array:
    """1 or 0 for a rise and for a fall, from the changes since the issue time on the last axis."""
    return np.stack([changes.max(axis=-1) > share, changes.min(axis=-1) < -share], -1).astype(float)
