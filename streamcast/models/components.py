"""The newest values of a decomposition's components, as they stand at each issue time."""

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.interface import Decomposer, LinearDecomposer
from streamcast.models.context import trailing
from streamcast.models.interface import Grid, Window
from streamcast.stateful import Stateful
from streamcast.times import DAY

REACH_SECONDS = DAY
MOST_TAPS = 512


class NewestComponents(Stateful):
    """A linear decomposer adapts to the whole window at a refit, and is a fixed filter in between.

    Any other is run at every step, on the stretch that decides the end of its components.
    """

    saved = ("filter",)

    def __init__(self, decomposer: Decomposer, grid: Grid) -> None:
        self.decomposer = decomposer
        self.taps = min(max(grid.steps(REACH_SECONDS), 48), MOST_TAPS)
        self.size = 2 * decomposer.components
        self.filter: Array = np.empty(0)

    def refit(self, window: Window) -> None:
        if isinstance(self.decomposer, LinearDecomposer):
            signal = trailing(window, max(self.taps, len(window.values)))
            self.filter = self.decomposer.edge_filter(signal, self.taps, newest=2)

    def at(self, window: Window) -> Array:
        """Each component's newest value, then each one's newest change."""
        signal = trailing(window, self.taps)
        ends = self.filter @ signal if self.filter.size else self.decomposer.decompose(signal)
        return np.concatenate([ends[:, -1], ends[:, -1] - ends[:, -2]])
