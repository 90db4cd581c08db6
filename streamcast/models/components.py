"""The newest values of a decomposition's components, as they stand at each issue time."""

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.interface import Decomposer, LinearDecomposer
from streamcast.models.context import trailing
from streamcast.models.interface import Grid, Window
from streamcast.models.sharing import shared
from streamcast.stateful import Stateful
from streamcast.times import DAY

REACH_SECONDS = DAY
NONLINEAR_REACH_SECONDS = DAY // 3
MOST_TAPS = 512
ADAPTATIONS_PER_WINDOW = 7
"""A window that has hardly moved gives much the same filter, so a week's is renewed daily."""


class NewestComponents(Stateful):
    """A linear decomposer adapts to the whole window now and then, and is a filter in between.

    Any other is run at every step, on the stretch that decides the end of its components.
    """

    saved = ("filter", "adapted_at")

    def __init__(self, decomposer: Decomposer, grid: Grid) -> None:
        self.decomposer, self.grid = decomposer, grid
        self.linear = decomposer if isinstance(decomposer, LinearDecomposer) else None
        reach_seconds = REACH_SECONDS if self.linear else NONLINEAR_REACH_SECONDS
        self.taps = min(max(grid.steps(reach_seconds), 48), MOST_TAPS)
        self.size = 2 * decomposer.components
        self.filter: Array = np.empty(0)
        self.adapted_at = 0

    def refit(self, window: Window) -> None:
        new_steps = (window.issued_at - self.adapted_at) // self.grid.step_seconds
        is_due = not self.filter.size or new_steps * ADAPTATIONS_PER_WINDOW >= len(window.values)
        if self.linear and is_due:
            signal = trailing(window, max(self.taps, len(window.values)))
            ends = self.linear.edge_filter(signal, self.taps, newest=2)
            self.filter, self.adapted_at = shared(_value_and_change(ends)), window.issued_at

    def at(self, window: Window) -> Array:
        """Each component's newest value, then each one's newest change."""
        signal = trailing(window, self.taps)
        if self.filter.size:
            filtered: Array = self.filter.dot(signal)
            return filtered
        return _value_and_change(self.decomposer.decompose(signal))


def _value_and_change(components: Array) -> Array:
    """From components, or from their filters, with time on the second axis."""
    newest, before = components[:, -1], components[:, -2]
    return np.concatenate((newest, newest - before))
