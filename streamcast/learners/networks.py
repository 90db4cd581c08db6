"""Networks with random weights, the kernel ELM, and committees of them.

ELM, SNN, RVFL and RVFL* have an untrained random layer, and output weights by least squares.
"""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from streamcast.arrays import Array
from streamcast.stateful import Stateful

Seed = tuple[int, ...]
"""A part appends its own number to its owner's seed, so that no two parts draw alike."""

NetworkKind = Literal["elm", "snn", "rvfl", "rvfl-star"]

_TINY = 1e-9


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


class Kelm(Learner):
    """The kernel extreme learning machine (Huang et al. 2012).

    The kernel is exp(-distance² / width), and the ridge is 1 / c.
    """

    saved = ("support", "coefficients")

    def __init__(self, c: float, width: float) -> None:
        self._c, self._width = c, width
        self.support = np.empty((0, 0))
        self.coefficients = np.empty((0, 0))

    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        self.support = np.array(inputs, order="C")
        system = self._kernel(inputs)
        system[np.diag_indices_from(system)] += 1 / (self._c * (1 if weights is None else weights))
        missing = np.isnan(targets)
        incomplete = np.flatnonzero(missing.any(axis=1))
        # One factorisation serves all outputs: the inverse's own columns undo a row's influence.
        units = np.equal.outer(np.arange(len(inputs)), incomplete)
        solved = np.linalg.solve(system, np.hstack([np.where(missing, 0, targets), units]))
        coefficients, inverse = np.hsplit(solved, [targets.shape[1]])
        for output in np.flatnonzero(missing.any(axis=0)):
            rows = missing[:, output]
            columns = inverse[:, rows[incomplete]]
            influence = np.linalg.solve(columns[rows], coefficients[rows, output])
            coefficients[:, output] -= columns @ influence
        self.coefficients = coefficients.copy()

    def predict(self, inputs: Array) -> Array:
        return self._kernel(inputs) @ self.coefficients

    def _kernel(self, inputs: Array) -> Array:
        exponent: Array = 2 * inputs @ self.support.T
        exponent -= (inputs**2).sum(axis=1)[:, None]
        exponent -= (self.support**2).sum(axis=1)
        exponent /= self._width
        return np.exp(exponent, out=exponent)


class AdaBoostRt(Learner):
    """Each member attends more to the rows whose relative error stayed above the threshold.

    This is Solomatine and Shrestha 2004, with the self-adjusting threshold of Peng 2017.
    With several outputs, a row's relative error is its total error over its total target.
    """

    saved = ("members", "votes")

    def __init__(self, members: list[Learner], threshold: float) -> None:
        self.members, self._first_threshold = members, threshold
        self.votes = np.zeros(len(members))

    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        weights = np.ones(len(inputs)) if weights is None else weights
        sizes = np.nansum(np.abs(targets), axis=1)
        threshold, previous_rmse = self._first_threshold, 0.0
        for index, member in enumerate(self.members):
            member.fit(inputs, targets, weights)
            errors = np.abs(member.predict(inputs) - targets)
            wrong = np.nansum(errors, axis=1) > threshold * sizes
            # With no row wrong the vote would be infinite, and with all wrong it would be zero.
            error_rate = np.clip(np.mean(weights * wrong), 0.5 / len(inputs), 1 - _TINY)
            self.votes[index] = -np.log(error_rate)
            weights = np.maximum(np.where(wrong, weights, weights * error_rate), _TINY)
            weights = weights / weights.mean()
            rmse = float(np.sqrt(np.nanmean(errors**2)))
            if previous_rmse and rmse:
                # The paper's rule turns the threshold negative when the error falls by two thirds.
                threshold *= max(0.5, 1 + 0.5 * (rmse - previous_rmse) / rmse)
            previous_rmse = rmse
        self.votes /= self.votes.sum()

    def predict(self, inputs: Array) -> Array:
        return np.tensordot(self.votes, [member.predict(inputs) for member in self.members], 1)


class TrimmedCommittee(Learner):
    """The mean answer, without the `drop` answers farthest from the mean of all (Abdoos 2016)."""

    saved = ("members",)

    def __init__(self, members: list[Learner], drop: int) -> None:
        self.members, self._kept = members, len(members) - drop

    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        for member in self.members:
            member.fit(inputs, targets, weights)

    def predict(self, inputs: Array) -> Array:
        answers = np.array([member.predict(inputs) for member in self.members])
        nearest = np.abs(answers - answers.mean(axis=0)).argsort(axis=0, kind="stable")
        mean: Array = np.take_along_axis(answers, nearest[: self._kept], axis=0).mean(axis=0)
        return mean
