"""Neighbouring leads teach the same, so a few are learned and the rest are interpolated."""

from functools import cache

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.models.interface import Grid
from streamcast.models.weather.curve import hats
from streamcast.times import HOUR

LEARNED_HOURS = (0, 0.5, 1, 2, 3, 5, 8, 12, 18, 30)


@cache
def learned_leads(grid: Grid) -> tuple[Indices, Array]:
    """Their places among the leads, and each lead's weights on them."""
    steps = [grid.steps(hours * HOUR) for hours in LEARNED_HOURS]
    counts = np.unique([*(count for count in steps if count < 0.8 * grid.leads), grid.leads])
    return counts - 1, hats(np.log(np.arange(1.0, grid.leads + 1)), np.log(counts))
