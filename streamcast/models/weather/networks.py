"""Networks with random weights that learn the farm's power from the weather, for all leads."""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dposv

from streamcast.arrays import Array
from streamcast.models.interface import MOST_SOURCES, Grid, Memory
from streamcast.models.weather.curve import TypicalCurve, logistic
from streamcast.models.weather.inputs import DIFFERENCES, JOINT_INPUTS, WeatherDesign
from streamcast.stateful import Stateful
from streamcast.times import HOUR

INPUTS = JOINT_INPUTS + MOST_SOURCES * len(DIFFERENCES)
NODE_GAIN = 0.75
LINKED_SHARE = 0.6
"""Of the inputs, to which each node is linked."""
DIRECT_GAIN = 0.12
PENALTY_HOURS = np.array([0.2, 0.3, 2.5])
MEMORY_FACTORS = np.array([12, 12, 1.5])
"""Each network's, and the multiple of `memory` that is its half-life.

The first two learn the site's detail over years. The cautious last one follows its present state.
"""
NETWORKS = len(PENALTY_HOURS)
LEAST_SLOPE = 0.02
OUTLIER = 1.0
"""Misses beyond this, on the scale of the curve's slope, count for less (Huber's weights)."""
TYPICAL_MISS = 0.3
EARNED_AFTER_HOURS = 300.0
"""A few days show a few weather situations. After this long, the networks have half their say."""


@cache
def _random_layers(seed: int, nodes: int) -> tuple[Array, Array]:
    """Weights and biases. They follow from the seed, so all sites share them."""
    rng = np.random.default_rng([seed, nodes])
    shape = (NETWORKS, INPUTS, nodes)
    weights = rng.standard_normal(shape) * (rng.random(shape) < LINKED_SHARE)
    return NODE_GAIN * weights / LINKED_SHARE**0.5, rng.standard_normal((NETWORKS, 1, nodes))


class WeatherNetworks(Stateful):
    """Each is an RVFL whose output bends the typical power curve, on the scale of log odds.

    So an untrained one gives that curve, and none leaves the range from zero to capacity. Rows
    enter the normal equations as linearised at the heads of their time, and fade there.
    """

    saved = ("gram", "cross", "heads", "hours")

    def __init__(
        self, grid: Grid, memory: Memory, typical: TypicalCurve, design: WeatherDesign, seed: int
    ) -> None:
        self.grid, self.memory, self.typical = grid, memory, typical
        self.weights, self.biases = _random_layers(seed, design.nodes)
        width = design.nodes + JOINT_INPUTS + 2
        # These take their size from the first rows, so a site without weather pays nothing.
        self.gram = np.zeros((), np.float32)
        self.cross: Array = np.zeros(())
        self.heads: Array = np.zeros((NETWORKS, width, 2))
        """One head for the power, and one for the size of its miss."""
        self.hours = 0.0
        """How much they have learned from."""

    def predict(self, wind_ms: Array, inputs: Array) -> tuple[Array, Array, Array, Array]:
        """The power, that of the cautious network and of the typical curve, and the risk."""
        bend, miss = (self._design(wind_ms, inputs) @ self.heads).transpose(2, 0, 1)
        log_odds = self.typical.log_odds(wind_ms)
        earned = self.hours**2 / (self.hours**2 + EARNED_AFTER_HOURS**2 + 1e-9)
        first, second, cautious = logistic(log_odds + earned * bend)
        risk = np.log(np.maximum(1 + earned * miss.sum(axis=0) / (NETWORKS * TYPICAL_MISS), 0.3))
        return (first + second) / 2, cautious, logistic(log_odds), risk

    def learn(self, wind_ms: Array, inputs: Array, power: Array, weights: Array) -> None:
        self.hours += float(weights.sum()) * self.grid.step_seconds / HOUR
        design = self._design(wind_ms, inputs)
        bend = (design @ self.heads)[:, :, 0]
        guess = logistic(self.typical.log_odds(wind_ms) + bend)
        slope = guess * (1 - guess) + LEAST_SLOPE
        miss = np.abs(power - guess) / np.sqrt(slope)
        targets = np.stack([bend + (power - guess) / slope, miss - TYPICAL_MISS], axis=2)
        hours = weights * self.grid.step_seconds / HOUR * slope / np.maximum(miss / OUTLIER, 1)
        weighted = (design * hours[:, :, None]).transpose(0, 2, 1)
        factors = 1 if self.memory.window_only else MEMORY_FACTORS[:, None, None]
        kept = self.memory.kept(weights.sum(), self.grid) ** (1 / factors)
        gram, diagonal = weighted @ design, np.arange(design.shape[2])
        gram += kept * self.gram
        self.gram, self.cross = gram.astype(np.float32), kept * self.cross + weighted @ targets
        gram[:, diagonal, diagonal] += PENALTY_HOURS[:, None]
        for heads, damped, cross in zip(self.heads, gram, self.cross, strict=True):
            _, solution, failed = dposv(damped.T, cross, lower=True, overwrite_a=True)
            if not failed:
                heads[:] = solution

    def _design(self, wind_ms: Array, inputs: Array) -> Array:
        """Shape (networks, rows, width): nodes, direct links, the curve's own shape and a bias."""
        networks, width, _ = self.heads.shape
        nodes = self.weights.shape[2]
        design = np.ones((networks, len(inputs), width))
        linear = inputs @ self.weights[:, : inputs.shape[1]] + self.biases
        design[:, :, :nodes] = np.maximum(linear, 0) / max(nodes, 1) ** 0.5
        design[:, :, nodes:-2] = DIRECT_GAIN * inputs[:, :JOINT_INPUTS]
        design[:, :, -2] = np.tanh(self.typical.log_odds(wind_ms) / 3)
        return design
