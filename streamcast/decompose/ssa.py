"""Singular spectrum analysis."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamcast.arrays import Array
from streamcast.decompose.interface import Decomposer, checked_copy, passing_filter, with_remainder


@dataclass(frozen=True, slots=True)
class Ssa:
    """The `components - 1` strongest eigentriples in order, and last all the others together."""

    components: int = 8
    embedding: int = 24
    """The length of a lagged vector, in samples. At most half of the signal is used."""

    def decompose(self, signal: Array) -> Array:
        signal = checked_copy(signal)
        basis = self._basis(signal, self.embedding)
        length = basis.shape[1]
        scores = basis @ sliding_window_view(signal, length).T
        # Summing the antidiagonals of an outer product is a convolution.
        sums = np.array([np.convolve(*pair) for pair in zip(scores, basis, strict=True)])
        counts = np.convolve(np.ones(scores.shape[1]), np.ones(length))
        return with_remainder(sums / counts, signal)

    def edge_filter(self, signal: Array, taps: int, newest: int) -> Array:
        basis = self._basis(checked_copy(signal), min(self.embedding, taps))
        length = basis.shape[1]
        parts = np.zeros((len(basis), newest, taps))
        for row, position in enumerate(range(taps - newest, taps)):
            starts = range(max(0, position - length + 1), min(position, taps - length) + 1)
            for start in starts:
                weights = basis[:, position - start, None] / len(starts)
                parts[:, row, start : start + length] += weights * basis
        return with_remainder(parts, passing_filter(taps, newest))

    def _basis(self, signal: Array, embedding: int) -> Array:
        """One unit vector in each row, or zeros once the embedding has no more."""
        length = min(embedding, (len(signal) + 1) // 2)
        lagged = np.ascontiguousarray(sliding_window_view(signal, length))
        strongest = np.linalg.eigh(lagged.T @ lagged)[1].T[::-1][: self.components - 1]
        basis = np.zeros((self.components - 1, length))
        basis[: len(strongest)] = strongest
        return basis


@dataclass(frozen=True, slots=True)
class DominantParts:
    """Each mode's `rank` strongest SSA eigentriples. All the rest joins the last component."""

    outer: Decomposer
    embedding: int
    rank: int

    @property
    def components(self) -> int:
        return self.outer.components

    def decompose(self, signal: Array) -> Array:
        modes = self.outer.decompose(signal)[:-1]
        ssa = Ssa(self.rank + 1, self.embedding)
        for mode in modes:
            mode -= ssa.decompose(mode)[-1]
        return with_remainder(modes, signal)
