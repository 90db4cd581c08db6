"""One component's forecaster: scaling, lags and a learner."""

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.learners.interface import Seed
from streamcast.models.published.recipe import Recipe
from streamcast.stateful import Stateful

_SMALLEST_RANGE = 1e-6
# A learner that extrapolates, or feeds on its own answers, can run away without these.
_SCALED_LIMITS = (-1.0, 2.0)


def training_origins(measured: Mask, longest_lag: int, ahead: Indices, most: int) -> Indices:
    """Up to `most` positions with all their lags, and a measured value at some step `ahead`."""
    origins = np.arange(longest_lag, len(measured) - ahead[-1])
    origins = origins[measured[origins[:, None] + ahead].any(axis=1)]
    if len(origins) <= most:
        return origins
    return origins[np.linspace(0, len(origins) - 1, most).round().astype(np.int64)]


class ComponentForecaster(Stateful):
    """An origin is the position of the newest value that a forecast may use."""

    saved = ("lowest", "range", "lags", "learner")

    def __init__(self, recipe: Recipe, candidates: Indices, ahead: Indices, seed: Seed) -> None:
        self._recipe, self._candidates, self._ahead = recipe, candidates, ahead
        self.lowest, self.range = 0.0, 1.0
        self.lags = candidates
        self.learner = recipe.build_learner(seed)

    def fit(self, component: Array, measured: Mask) -> None:
        self.lowest = float(component.min())
        self.range = max(float(np.ptp(component)), _SMALLEST_RANGE)
        scaled = (component - self.lowest) / self.range
        longest_lag, most = self._candidates[-1], self._recipe.learner.rows
        ahead = np.array([1])
        origins = training_origins(measured, longest_lag, ahead, most)
        self.lags = self._recipe.lags.choose(self._candidates, scaled, origins)
        if self._recipe.leads == "direct":
            ahead = self._ahead
            origins = training_origins(measured, longest_lag, ahead, most)
        targets = np.where(measured, scaled, np.nan)[origins[:, None] + ahead]
        self.learner.fit(scaled[origins[:, None] - self.lags], targets)

    def forecast(self, component: Array, origins: Indices) -> Array:
        """Shape (origins, steps ahead)."""
        recent = component[origins[:, None] + np.arange(-self.lags.max(), 1)]
        scaled = (recent - self.lowest) / self.range
        # A slow mode can leave its training range between fits, and an empty one can come alive.
        # The learner knows nothing of such levels, so the excess is carried forward as it is.
        excess = scaled[:, -1:] - scaled[:, -1:].clip(0, 1)
        run = self._predict if self._recipe.leads == "direct" else self._recurse
        answers: Array = run(scaled - excess) + excess
        return self.lowest + self.range * answers

    def _recurse(self, recent: Array) -> Array:
        known = recent.shape[1]
        paths = np.pad(recent, [(0, 0), (0, self._ahead[-1])])
        for end in range(known, paths.shape[1]):
            paths[:, end] = self._predict(paths[:, :end])[:, 0]
        return paths[:, known - 1 + self._ahead]

    def _predict(self, recent: Array) -> Array:
        return self.learner.predict(recent[:, -1 - self.lags]).clip(*_SCALED_LIMITS)
