"""ELM, SNN, RVFL and RVFL*: an untrained random layer, and output weights by least squares."""

from typing import Literal

import numpy as np

from streamcast.arrays import Array
from streamcast.learners.interface import Learner, Seed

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


class Network(Learner):
    """As `ridge` goes to zero, the output weights become those of the pseudo-inverse."""

    saved = ("output_weights",)

    def __init__(self, kind: NetworkKind, nodes: int, ridge: float, seed: Seed) -> None:
        self._kind, self._nodes, self._ridge, self._seed = kind, nodes, ridge, seed
        self._layer: RandomLayer | None = None
        self.output_weights: Array = np.empty((0, 0))

    def design(self, inputs: Array) -> Array:
        # Lag selection may choose another number of inputs at each fit.
        features = inputs.shape[1]
        if self._layer is None or len(self._layer.weights) != features:
            rng = np.random.default_rng(self._seed)
            self._layer = RandomLayer(self._kind, features, self._nodes, rng)
        return self._layer.design(inputs)

    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        root = 1.0 if weights is None else np.sqrt(weights)[:, None]
        design, missing = root * self.design(inputs), np.isnan(targets)
        gram = design.T @ design + self._ridge * np.eye(design.shape[1])
        moments = design.T @ np.where(missing, 0, root * targets)
        self.output_weights = np.asarray(np.linalg.solve(gram, moments), dtype=np.float64)
        for output in np.flatnonzero(missing.any(axis=0)):
            left_out = design[missing[:, output]]
            own_gram = gram - left_out.T @ left_out
            self.output_weights[:, output] = np.linalg.solve(own_gram, moments[:, output])

    def predict(self, inputs: Array) -> Array:
        return self.design(inputs) @ self.output_weights
