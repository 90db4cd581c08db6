"""Weighs the members at each lead, by forecasts that they issued before the outcome was known."""

import numpy as np
from scipy.optimize import nnls

from streamcast.arrays import Array, Mask
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.stateful import Stateful
from streamcast.times import HOUR

PRIOR_HOURS = 4.0
"""Moving one whole weight off the prior must save the squared error of this many hours."""


class Combiner(Stateful):
    """Weights are non-negative, sum to one, and are shrunk toward the prior."""

    saved = ("ledger", "products", "mass", "weights")

    def __init__(self, grid: Grid, memory: Memory, prior: Array) -> None:
        self.grid, self.memory, self.prior = grid, memory, prior / prior.sum()
        self.ledger = Ledger(grid)
        self.products: Array = np.zeros((grid.leads, len(prior), len(prior)))
        """For each lead, the sums of one member's error times another's."""
        self.mass = 0.0
        self.weights: Array = np.repeat(self.prior[:, None], grid.leads, axis=1)

    def combine(self, window: Window, forecasts: Array, answered: Mask) -> Array:
        """`forecasts` has shape (members, leads), and only the rows that `answered` count."""
        if answered.all():
            mean: Array = (self.weights * forecasts).sum(axis=0)
        else:
            weights = self.weights[answered] + 1e-9
            mean = (weights * forecasts[answered]).sum(axis=0) / weights.sum(axis=0)
            # An absent member is credited with the joint forecast, so it neither gains nor loses.
            forecasts = np.where(answered[:, None], forecasts, mean)
        if len(forecasts) > 1:
            self.ledger.record(window, forecasts)
        return mean

    def refit(self, window: Window) -> None:
        if not (lessons := self.ledger.settle(window)):
            return
        errors = np.nan_to_num(lessons.rows - lessons.outcomes[:, None]).transpose(2, 1, 0)
        kept = self.memory.kept(len(lessons.rows), self.grid)
        self.products = kept * self.products + errors @ errors.transpose(0, 2, 1)
        self.mass = kept * self.mass + len(lessons.rows)
        self.weights = self._solve()

    def _solve(self) -> Array:
        """Minimises w'Pw + shrink |w - prior|², where P is scaled to the best member's error."""
        size = len(self.prior)
        least = self.products.diagonal(axis1=1, axis2=2).min(axis=1)[:, None, None]
        shrink = PRIOR_HOURS * HOUR / self.grid.step_seconds / self.mass
        # On weights that sum to one, the distance from the prior is a quadratic form as well.
        offsets = np.eye(size) - self.prior[:, None]
        form = self.products / (least + 1e-6) + shrink * offsets.T @ offsets
        # Adding (sum(w) - 1)² to a quadratic form only rescales its best point on the simplex.
        roots = np.linalg.cholesky(form + 1 + 1e-6 * np.eye(size))
        targets = np.linalg.solve(roots, np.ones(size))
        weights = np.array(
            [nnls(root.T, target)[0] for root, target in zip(roots, targets, strict=True)]
        )
        return np.ascontiguousarray(weights.T / weights.sum(axis=1))
