"""What every decomposer offers."""

from typing import Literal, Protocol, runtime_checkable

from streamcast.arrays import Array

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
