"""The untrained part of a network with random weights: inputs in, design matrix out."""

from typing import Literal

import numpy as np

from streamcast.arrays import Array

NetworkKind = Literal["elm", "snn", "rvfl", "rvfl-star"]


class RandomLayer:
    """Sigmoid nodes, then the inputs themselves (RVFL, RVFL*), then a one (SNN, RVFL*).

    Weights are uniform within `gain` of zero, and biases within 1. They follow from the generator
    alone, so a checkpoint need not hold them.
    """

    def __init__(
        self,
        kind: NetworkKind,
        inputs: int,
        nodes: int,
        rng: np.random.Generator,
        gain: float = 1.0,
    ) -> None:
        self.weights = rng.uniform(-gain, gain, (inputs, nodes))
        self.biases = rng.uniform(-1, 1, nodes)
        self.direct_links = kind in ("rvfl", "rvfl-star")
        self.output_bias = kind in ("snn", "rvfl-star")
        self.width = nodes + inputs * self.direct_links + self.output_bias

    def activations(self, inputs: Array) -> Array:
        """From shape (..., inputs) to (..., nodes)."""
        # The logistic function, in a form that cannot overflow.
        return 0.5 + 0.5 * np.tanh(0.5 * (inputs @ self.weights + self.biases))

    def design(self, inputs: Array) -> Array:
        """From shape (..., inputs) to (..., width)."""
        columns = [self.activations(inputs)]
        if self.direct_links:
            columns.append(inputs)
        if self.output_bias:
            columns.append(np.ones((*inputs.shape[:-1], 1)))
        return np.concatenate(columns, axis=-1)
