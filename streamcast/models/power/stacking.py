"""Weighs the ensemble's members at each lead, by forecasts issued before the outcome was known."""

from collections.abc import Sequence

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrices, Matrix, Vector, kernel
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.stateful import Stateful
from streamcast.times import HOUR

PRIOR_HOURS = 4.0
"""Moving one whole weight off the prior must save the squared error of this many hours."""
SLOPE_TOLERANCE = 1e-7
MOST_TRADES = 1000


class Stacking(Stateful):
    """Weights are non-negative, sum to one, and are shrunk toward the prior."""

    saved = ("ledger", "products", "mass", "weights")

    def __init__(self, grid: Grid, memory: Memory, prior: Array) -> None:
        self.grid, self.memory, self.prior = grid, memory, prior / prior.sum()
        self.ledger = Ledger(grid.step_seconds, grid.graded.offsets)
        self.products: Array = np.zeros((grid.graded.count, len(prior), len(prior)))
        """For each lead, the sums of one member's error times another's."""
        self.mass = 0.0
        self.weights: Array = np.repeat(self.prior[:, None], grid.graded.count, axis=1)

    def combine(self, window: Window, forecasts: Array, answered: Sequence[bool]) -> Array:
        """`forecasts` has shape (members, leads), and only the rows that `answered` count."""
        if all(answered):
            mean = np.zeros(forecasts.shape[1])
            _add_weighted(np.ascontiguousarray(forecasts), self.weights, mean)
        else:
            weights = (self.weights + 1e-9) * (is_there := np.array(answered)[:, None])
            mean = (weights * forecasts).sum(axis=0) / weights.sum(axis=0)
            # An absent member is credited with the joint forecast, so it neither gains nor loses.
            forecasts = np.where(is_there, forecasts, mean)
        if len(forecasts) > 1 and window.is_fresh:
            self.ledger.record(window.issued_at, forecasts.ravel())
        return mean

    def refit(self, window: Window) -> None:
        if not (examples := self.ledger.settle(window)):
            return
        forecasts = examples.rows.reshape(len(examples.rows), *self.weights.shape)
        errors = np.ascontiguousarray((forecasts - examples.outcomes[:, None]).T)
        errors[np.isnan(errors)] = 0
        kept = self.memory.kept(len(examples.rows), self.grid)
        self.products = kept * self.products + errors @ errors.transpose(0, 2, 1)
        self.mass = kept * self.mass + len(examples.rows)
        self.weights = self._solve()

    def _solve(self) -> Array:
        """Minimises w'Pw + shrink |w - prior|², where P is scaled to the best member's error."""
        least = self.products.diagonal(axis1=1, axis2=2).min(axis=1)[:, None, None]
        shrink = PRIOR_HOURS * HOUR / self.grid.step_seconds / self.mass
        # On weights that sum to one, the distance from the prior is a quadratic form as well.
        identity = np.eye(len(self.prior))
        offsets = identity - self.prior[:, None]
        forms = self.products / (least + 1e-6) + (shrink * offsets.T @ offsets + 1e-6 * identity)
        weights = self.weights.T.copy()
        _minimise_on_simplex(forms, np.vecdot(forms, weights[:, None]), weights)
        return np.ascontiguousarray(weights.T / weights.sum(axis=1))


@kernel
def _add_weighted(forecasts: Matrix, weights: Matrix, mean: Vector) -> None:
    for member in range(len(forecasts)):
        for lead in range(len(mean)):
            mean[lead] += weights[member, lead] * forecasts[member, lead]


@kernel
def _minimise_on_simplex(forms: Matrices, slopes: Matrix, weights: Matrix) -> None:
    """Moves each lead's `weights` to the least w'Fw, given `slopes` = Fw.

    The member with the steepest slope gives weight to the one with the least, until they are level
    (Platt's sequential minimal optimisation). From the last refit's weights, few trades are needed.
    """
    for lead in range(len(forms)):
        form, slope, weight = forms[lead], slopes[lead], weights[lead]
        for _ in range(MOST_TRADES):
            giver = taker = 0
            for member in range(len(weight)):
                if weight[member] > 0 and (weight[giver] == 0 or slope[member] > slope[giver]):
                    giver = member
                if slope[member] < slope[taker]:
                    taker = member
            gap = slope[giver] - slope[taker]
            if not gap > SLOPE_TOLERANCE:
                break
            curvature = form[giver, giver] + form[taker, taker] - 2 * form[giver, taker]
            traded = min(gap / curvature, weight[giver])
            weight[giver] -= traded
            weight[taker] += traded
            for member in range(len(weight)):
                slope[member] += traded * (form[taker, member] - form[giver, member])
