"""What every learner offers."""

from abc import ABC, abstractmethod

from streamcast.arrays import Array
from streamcast.stateful import Stateful

Seed = tuple[int, ...]
"""A part appends its own number to its owner's seed, so that no two parts draw alike."""


class Learner(Stateful, ABC):
    @abstractmethod
    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        """Learn afresh from inputs (rows, features) and targets (rows, outputs).

        A target that is NaN is left out for its own output only. `weights`, one for each row,
        are positive and average 1.
        """

    @abstractmethod
    def predict(self, inputs: Array) -> Array:
        """Shape (rows, outputs)."""
