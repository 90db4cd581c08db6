"""A recipe at work: decompose, forecast each component, add up, and combine the sums.

Decomposing is a step of its own because the two protocols differ only in what it is given.
"""

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.decompose.interface import Backend, Whole
from streamcast.errors import NumericalError
from streamcast.learners.lags import thinned
from streamcast.learners.networks import Seed
from streamcast.models.interface import Grid, Member, Window
from streamcast.models.published.recipe import Recipe
from streamcast.stateful import Stateful
from streamcast.times import WEEK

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
