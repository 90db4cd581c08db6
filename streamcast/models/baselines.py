"""The forecasts to beat. They need no training, so they answer from the first interval."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Member, Window


class Persistence(Member):
    """The newest value, at every lead."""

    def __init__(self, grid: Grid) -> None:
        self.leads = grid.leads

    def refit(self, window: Window) -> None:
        """There is nothing to learn."""

    def predict(self, window: Window) -> Array:
        return np.full(self.leads, window.values[-1])
