"""What every decomposer offers, and the steps that they share."""

from typing import Literal, Protocol, runtime_checkable

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import NumericalError

Backend = Literal["compiled", "reference"]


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


def with_remainder(parts: Array, whole: Array) -> Array:
    """`parts` and, last, whatever they leave of `whole`."""
    return np.concatenate([parts, [whole - parts.sum(axis=0)]])


def passing_filter(taps: int, newest: int) -> Array:
    """The edge filter that returns the signal's own newest values."""
    return np.eye(newest, taps, k=taps - newest)
