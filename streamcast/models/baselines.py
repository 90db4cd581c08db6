"""The forecasts to beat. They need no training, so they answer from the first interval."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Member, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.times import DAY


class Persistence(Member):
    """The newest value, at every lead."""

    def __init__(self, grid: Grid) -> None:
        self.leads = grid.leads

    def refit(self, window: Window) -> None:
        """There is nothing to learn."""

    def predict(self, window: Window) -> Array:
        return np.full(self.leads, window.values[-1])


class NewReference(Member):
    """The newest value, drawn toward the long-run mean as its correlation fades (Nielsen 1998)."""

    saved = ("ledger", "sums")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid, self.memory = grid, memory
        self.ledger = Ledger(grid)
        # Half a day of a typical farm stands in until the site's own history outweighs it.
        mean, variance = 0.3, 0.05
        correlation = np.exp(-grid.lead_hours / 16)
        moments = (1, mean, mean, variance + mean**2, correlation * variance + mean**2)
        self.sums: Array = grid.steps(DAY / 2) * np.array(np.broadcast_arrays(*moments))
        """For each lead, the sums of 1, x, y, x² and xy, where y follows x by that lead."""

    def refit(self, window: Window) -> None:
        if lessons := self.ledger.settle(window):
            known = ~np.isnan(lessons.outcomes)
            x, y = lessons.newest * known, np.nan_to_num(lessons.outcomes)
            self.sums *= self.memory.kept(len(x), self.grid)
            self.sums += np.sum([known, x, y, x * x, x * y], axis=1)

    def predict(self, window: Window) -> Array:
        self.ledger.record(window, np.empty(0))
        x, y, xx, xy = self.sums[1:] / (self.sums[0] + 1e-12)
        correlation = np.minimum(np.maximum((xy - x * y + 1e-9) / (xx - x * x + 1e-9), 0), 1)
        return np.asarray(x + correlation * (window.values[-1] - x))
