"""A recipe run live: each forecast decomposes only the window that has arrived."""

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.interface import Backend
from streamcast.models.interface import Grid, Member, Window
from streamcast.models.published.hybrid import Hybrid
from streamcast.models.published.recipe import Recipe


class RecipeMember(Member):
    """Answers once it has a week of history, or a full window if that is shorter."""

    saved = ("hybrid", "fitted")

    def __init__(
        self, recipe: Recipe, grid: Grid, seed: int = 0, backend: Backend = "compiled"
    ) -> None:
        self.hybrid = Hybrid(recipe, grid, seed, backend)
        self.fitted = False
        self._places = grid.graded.places

    def refit(self, window: Window) -> None:
        """A window with too few measured values leaves the last fit in place."""
        hybrid = self.hybrid
        if len(window.values) >= hybrid.warm_up_steps and hybrid.can_learn_from(window.measured):
            components = hybrid.decompose(window.values)
            self.fitted = False  # A fit that fails halfway must not be used.
            hybrid.fit(window.values, components, window.measured)
            self.fitted = True

    def predict(self, window: Window) -> Array | None:
        if not self.fitted:
            self.refit(window)
        if not self.fitted or len(window.values) < self.hybrid.warm_up_steps:
            return None
        newest = np.array([len(window.values) - 1])
        forecast: Array = self.hybrid.forecast(self.hybrid.decompose(window.values), newest)[0]
        return forecast[self._places]
