"""The kernel extreme learning machine (Huang et al. 2012), with a Gaussian kernel."""

import numpy as np

from streamcast.arrays import Array
from streamcast.learners.interface import Learner


class Kelm(Learner):
    """The kernel is exp(-distance² / width), and the ridge is 1 / c."""

    saved = ("support", "coefficients")

    def __init__(self, c: float, width: float) -> None:
        self._c, self._width = c, width
        self.support = np.empty((0, 0))
        self.coefficients = np.empty((0, 0))

    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        self.support = np.array(inputs, order="C")
        system = self._kernel(inputs)
        system[np.diag_indices_from(system)] += 1 / (self._c * (1 if weights is None else weights))
        missing = np.isnan(targets)
        incomplete = np.flatnonzero(missing.any(axis=1))
        # One factorisation serves all outputs: the inverse's own columns undo a row's influence.
        units = np.equal.outer(np.arange(len(inputs)), incomplete)
        solved = np.linalg.solve(system, np.hstack([np.where(missing, 0, targets), units]))
        coefficients, inverse = np.hsplit(solved, [targets.shape[1]])
        for output in np.flatnonzero(missing.any(axis=0)):
            rows = missing[:, output]
            columns = inverse[:, rows[incomplete]]
            influence = np.linalg.solve(columns[rows], coefficients[rows, output])
            coefficients[:, output] -= columns @ influence
        self.coefficients = coefficients.copy()

    def predict(self, inputs: Array) -> Array:
        return self._kernel(inputs) @ self.coefficients

    def _kernel(self, inputs: Array) -> Array:
        exponent: Array = 2 * inputs @ self.support.T
        exponent -= (inputs**2).sum(axis=1)[:, None]
        exponent -= (self.support**2).sum(axis=1)
        exponent /= self._width
        return np.exp(exponent, out=exponent)
