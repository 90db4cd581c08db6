"""Ridge regression on rows that fade, in constant memory."""

import numpy as np
from scipy.linalg.lapack import sposv

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Matrix32, Vector, Vector32, kernel
from streamcast.errors import NumericalError
from streamcast.stateful import Stateful


class NormalEquations(Stateful):
    """All outputs share one Gram matrix, of which the upper triangle is held, row after row.

    Single precision halves the memory, and is enough while every penalty is 1e-4 or more.
    """

    saved = ("triangle", "cross")

    def __init__(self, features: int, outputs: int) -> None:
        self.triangle = np.zeros(features * (features + 1) // 2, np.float32)
        self.cross = np.zeros((features, outputs), np.float32)

    def add(self, design: Array, targets: Array, weights: Array, kept: float) -> None:
        """`weights` is a column, and `kept` the share of earlier rows that is left."""
        weighted = (design * weights).T
        gram, cross = weighted.dot(design), weighted.dot(targets)
        if cross.shape != self.cross.shape:
            raise ValueError(f"expected {self.cross.shape} features and outputs, not {cross.shape}")
        _fade_and_add(self.triangle, self.cross, kept, gram, cross)

    def solve(self, penalties: Array) -> Matrix32:
        """Shape (features, outputs). Each penalty is a share of its feature's sum of squares."""
        features = len(self.cross)
        damped = np.empty((features, features), np.float32)
        _unpack(self.triangle, np.ones(features) + penalties, damped)
        _, solution, failed = sposv(damped.T, self.cross, lower=True, overwrite_a=True)
        if failed:
            raise NumericalError("the normal equations have no solution")
        return np.asarray(solution)


@kernel
def _fade_and_add(
    triangle: Vector32, cross: Matrix32, kept: float, new_gram: Matrix, new_cross: Matrix
) -> None:
    start = 0
    for row in range(len(cross)):
        old, new = triangle[start:], new_gram[row, row:]
        for i in range(len(new)):
            old[i] = kept * old[i] + new[i]
        start += len(new)
        for output in range(cross.shape[1]):
            cross[row, output] = kept * cross[row, output] + new_cross[row, output]


@kernel
def _unpack(triangle: Vector32, diagonal_factors: Vector, square: Matrix32) -> None:
    start = 0
    for row in range(len(square)):
        packed, unpacked = triangle[start:], square[row, row:]
        for i in range(len(unpacked)):
            unpacked[i] = packed[i]
        start += len(unpacked)
        square[row, row] = square[row, row] * diagonal_factors[row] + 1e-9
