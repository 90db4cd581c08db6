"""Decomposers made of other decomposers."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.interface import Decomposer, checked_copy, with_remainder
from streamcast.decompose.ssa import Ssa


@dataclass(frozen=True, slots=True)
class Whole:
    """No decomposition: the signal is its own single component."""

    @property
    def components(self) -> int:
        return 1

    def decompose(self, signal: Array) -> Array:
        return checked_copy(signal)[None]


@dataclass(frozen=True, slots=True)
class SplitFirst:
    """The components of `outer`, with the first of them split again by `inner`."""

    outer: Decomposer
    inner: Decomposer

    @property
    def components(self) -> int:
        return self.outer.components - 1 + self.inner.components

    def decompose(self, signal: Array) -> Array:
        rows = self.outer.decompose(signal)
        return np.concatenate([self.inner.decompose(rows[0]), rows[1:]])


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
