"""What every decomposer offers, the steps that they share, and the two plainest of them."""

from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import NumericalError

Backend = Literal["compiled", "reference"]
"""The reference is vmdpy or EMD-signal, guarded against its faults. Both are slow to import."""
SHORTEST_FOR_REFERENCE = 4


class Decomposer(Protocol):
    @property
    def components(self) -> int:
        """How many rows `decompose` returns, the remainder included."""

    def decompose(self, signal: Array) -> Array:
        """Shape (components, len(signal)); the rows sum to `signal`, which is left untouched.

        Raises NumericalError for a signal that is not finite.
        """


@runtime_checkable
class LinearDecomposer(Decomposer, Protocol):
    """A decomposer that is a linear filter once its adaptive part is fixed."""

    def edge_filter(self, signal: Array, taps: int, newest: int) -> Array:
        """Adapt to `signal` and return a filter of shape (components, newest, taps).

        `filter @ later_signal[-taps:]` gives each component's `newest` values, oldest first, and
        they sum to `later_signal[-newest:]`.
        """


def checked_copy(signal: Array) -> Array:
    """A writable, contiguous copy, as compiled code and PyWavelets both require."""
    copy = np.array(signal, dtype=np.float64)
    if not copy.size or np.count_nonzero(np.isfinite(copy)) < copy.size:
        raise NumericalError("cannot decompose a signal that is empty or not finite")
    return copy


def finite_modes(values: Array, library: str) -> Array:
    if not np.isfinite(values).all():
        raise NumericalError(f"{library} found no finite modes")
    return values


def with_remainder(parts: Array, whole: Array) -> Array:
    """`parts` and, last, whatever they leave of `whole`."""
    return np.concatenate([parts, [whole - parts.sum(axis=0)]])


def passing_filter(taps: int, newest: int) -> Array:
    """The edge filter that returns the signal's own newest values."""
    return np.eye(newest, taps, k=taps - newest)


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
