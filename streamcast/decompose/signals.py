"""The steps that decomposers share: checking what goes in, and making what comes out add up."""

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import NumericalError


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
