"""A recipe at work: decompose, forecast each component, add up, and combine the sums.

Decomposing is a step of its own because the two protocols differ only in what it is given.
"""

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.decompose.interface import Backend
from streamcast.decompose.stages import Whole
from streamcast.errors import NumericalError
from streamcast.learners.lags import thinned
from streamcast.models.interface import Grid
from streamcast.models.published.component import ComponentForecaster, training_origins
from streamcast.models.published.recipe import Recipe
from streamcast.stateful import Stateful
from streamcast.times import WEEK

MOST_LEADS = 48
"""A longer horizon is forecast at this many leads, and interpolated between them."""
FEWEST_TARGETS = 10


class Hybrid(Stateful):
    saved = ("forecasters", "combiner")

    def __init__(self, recipe: Recipe, grid: Grid, seed: int, backend: Backend) -> None:
        self._recipe, self._leads = recipe, grid.leads
        self.warm_up_steps = min(grid.window_steps, grid.steps(WEEK))
        self._decomposers = [part.build(seed, backend) for part in recipe.decompose] or [Whole()]
        sizes = [decomposer.components for decomposer in self._decomposers]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._ahead = thinned(grid.leads, MOST_LEADS) + 1
        # Longer lags would leave a short window too few rows to learn from.
        candidates = recipe.lags.candidates(grid, reach=max(1, self.warm_up_steps // 4))
        self._longest_lag = int(candidates[-1])
        self.forecasters = [
            ComponentForecaster(recipe, candidates, self._ahead, (seed, index))
            for index in range(sum(sizes))
        ]
        # For each lead, a weight for each decomposition's sum and then an intercept.
        self._equal_weights = np.append(np.full(len(sizes), 1 / len(sizes)), 0)
        self.combiner = np.tile(self._equal_weights, (len(self._ahead), 1))

    def decompose(self, values: Array) -> Array:
        """The components of all decompositions, one in each row."""
        return np.concatenate([decomposer.decompose(values) for decomposer in self._decomposers])

    def can_learn_from(self, measured: Mask) -> bool:
        """Whether every lead has enough measured targets."""
        targets = measured[self._origins(measured)[:, None] + self._ahead]
        return bool(targets.sum(axis=0).min() >= FEWEST_TARGETS)

    def fit(self, values: Array, components: Array, measured: Mask) -> None:
        try:
            for forecaster, component in zip(self.forecasters, components, strict=True):
                forecaster.fit(component, measured)
            if self._recipe.combine == "pseudo-inverse":
                self._fit_combiner(values, components, measured)
        except np.linalg.LinAlgError as error:
            raise NumericalError(f"the fit failed: {error}") from error

    def forecast(self, components: Array, origins: Indices) -> Array:
        """Shape (origins, leads), from the components' values up to each origin."""
        joined = (self._sums(components, origins) * self.combiner).sum(axis=-1)
        if not np.isfinite(joined).all():
            raise NumericalError("the forecast is not finite")
        every_step = np.arange(1, self._leads + 1)
        return np.array([np.interp(every_step, self._ahead, row) for row in joined])

    def _fit_combiner(self, values: Array, components: Array, measured: Mask) -> None:
        origins = self._origins(measured)
        sums = self._sums(components, origins)
        for lead, ahead in enumerate(self._ahead):
            rows = measured[origins + ahead]
            # Solved as a change from equal weights, which so remain where the data decide
            # nothing. Otherwise a calm week would set every weight to zero.
            errors = values[origins[rows] + ahead] - sums[rows, lead] @ self._equal_weights
            change = np.linalg.pinv(sums[rows, lead], rtol=1e-6) @ errors
            self.combiner[lead] = self._equal_weights + change

    def _origins(self, measured: Mask) -> Indices:
        return training_origins(measured, self._longest_lag, self._ahead, self._recipe.learner.rows)

    def _sums(self, components: Array, origins: Indices) -> Array:
        """Shape (origins, steps ahead, decompositions + 1). The last column holds ones."""
        sums = np.zeros((len(origins), *self.combiner.shape))
        sums[..., -1] = 1
        for column, forecaster, row in zip(self._owners, self.forecasters, components, strict=True):
            sums[..., column] += forecaster.forecast(row, origins)
        return sums
