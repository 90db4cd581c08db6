"""The forecasts to beat. They need no training, so they answer from the first interval."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Member, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.times import DAY

_NO_FEATURES = np.empty(0)


class Persistence(Member):
    """The newest value, at every lead."""

    def __init__(self, grid: Grid) -> None:
        self.leads = grid.leads

    def refit(self, window: Window) -> None:
        """There is nothing to learn."""

    def predict(self, window: Window) -> Array:
        return window.values[-1:].repeat(self.leads)


class NewReference(Member):
    """The newest value, drawn toward the long-run mean as its correlation fades (Nielsen 1998)."""

    saved = ("ledger", "sums", "correlation", "from_mean")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid, self.memory = grid, memory
        self.ledger = Ledger(grid)
        self._issued_at: int | None = None
        # Half a day of a typical farm stands in until the site's own history outweighs it.
        mean, variance = 0.3, 0.05
        correlation = np.exp(-grid.lead_hours / 16)
        moments = (1, mean, mean, variance + mean**2, correlation * variance + mean**2)
        self.sums: Array = grid.steps(DAY / 2) * np.array(np.broadcast_arrays(*moments))
        """For each lead, the sums of 1, x, y, x² and xy, where y follows x by that lead."""
        self._solve()

    def refit(self, window: Window) -> None:
        if lessons := self.ledger.settle(window):
            known = ~np.isnan(lessons.outcomes)
            x, y = lessons.newest * known, np.where(known, lessons.outcomes, 0)
            self.sums *= self.memory.kept(len(x), self.grid)
            self.sums += np.array([known, x, y, x * x, x * y]).sum(axis=1)
            self._solve()

    def predict(self, window: Window) -> Array:
        """May be asked twice for one window: as a member, and as the ensemble's fallback."""
        if window.issued_at != self._issued_at:
            self.ledger.record(window, _NO_FEATURES)
            self._forecast: Array = self.from_mean + self.correlation * window.values[-1]
            self._issued_at = window.issued_at
        return self._forecast

    def _solve(self) -> None:
        _, x, y, xx, xy = self.sums / (self.sums[0] + 1e-12)
        slope = (xy - x * y + 1e-9) / (xx - x * x + 1e-9)
        self.correlation: Array = np.minimum(np.maximum(slope, 0.0), 1.0)
        self.from_mean: Array = (1 - self.correlation) * x
