"""Quantiles around the mean, by a quantile regression that learns from each day's misses."""

from math import log, sqrt

import numpy as np
from scipy.special import ndtri

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.interface import LEVELS, Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

FEATURES = 10
_INTERCEPTS = [0, -1]
"""The features that say how lively the farm is, and how still. Each state has its own bands."""
PRIOR_HOURS = 200.0
GAIN = 1.5
NUDGE_PER_DAY = np.array([[0.04], [0.5]])
"""While lively, and while still."""
NORMAL_DENSITY = np.exp(-(ndtri(LEVELS) ** 2) / 2) / sqrt(2 * np.pi)


class Quantiles(Stateful):
    """quantile = mean + spread * (features @ coefficients), for each lead and level.

    A refit takes one Newton step on the pinball loss of the quantiles that were issued. That loss
    hardly feels quiet hours, so a second step, on the plain count of misses, keeps them calibrated.
    """

    saved = ("ledger", "coefficients", "curvature", "sums")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid, self.memory = grid, memory
        self.growth = np.sqrt(np.arange(1, grid.leads + 1))
        self.ledger = Ledger(grid)
        self.coefficients: Array = np.zeros((grid.leads, FEATURES, len(LEVELS)))
        self.coefficients[:, 0] = [-2.0, -1.45, -0.72, -0.05, 0.68, 1.55, 2.2]
        self.curvature: Array = np.zeros((grid.leads, FEATURES, FEATURES))
        self.sums: Array = np.outer([1, 0.03, 0.03], self.growth**0) * grid.steps(6 * HOUR)
        """For each lead, the sums of 1, the absolute error and the expected spread."""

    def predict(
        self, window: Window, now: Situation, mean: Array, narrowing: Array | float
    ) -> Array:
        """Shape (leads, levels). `narrowing` is what the extra inputs in use leave of the error."""
        floor = 0.1 * now.usual_volatility
        hour, recent = now.hour_volatility + floor, now.recent_volatility + floor
        slope = np.sqrt(mean * (1 - mean) + 0.0005)
        volatility = (hour + recent) / 2.2 * now.usual_volatility / now.usual_slope
        expected = np.sqrt(volatility * slope) * self.growth * narrowing
        spread = expected * self.sums[1] / self.sums[2]

        row = np.empty((self.grid.leads, 3 + FEATURES + len(LEVELS)))
        row[:, 0], row[:, 1], row[:, 2] = mean, expected, spread
        features = row[:, 3 : 3 + FEATURES]
        features[:, :3] = 1, log(hour / recent), min(log(recent / now.usual_volatility), 2)
        features[:, 3] = 2 * mean - 0.6
        features[:, 4] = 4 * slope - 1.4
        features[:, 5] = 3 * (now.slope - slope)
        # How far the mean has moved, and how much room there is below and above it.
        room = np.array([mean - now.level, mean, 1 - mean]) / (2 * expected)
        features[:, 6:9] = 2 * np.tanh(room.T) - (0, 1.4, 2)
        features[:, 9] = 1 - now.lively
        features[:, :9] *= now.lively
        centre = now.lively * mean + (1 - now.lively) * now.level
        offsets = (features[:, None] @ self.coefficients)[:, 0]
        quantiles: Array = centre[:, None] + spread[:, None] * offsets
        quantiles = np.minimum(np.maximum(quantiles, 0), 1)
        # Each level learns from its own value. Sorted, two that cross would push each other away.
        row[:, 3 + FEATURES :] = quantiles
        self.ledger.record(window, row)
        quantiles.sort(axis=1)
        return quantiles

    def refit(self, window: Window) -> None:
        if not (lessons := self.ledger.settle(window)):
            return
        rows = lessons.rows.transpose(1, 0, 2)
        mean, expected, spread, features, issued = np.split(rows, [1, 2, 3, 3 + FEATURES], axis=2)
        outcomes = lessons.outcomes.T[:, :, None].clip(0, 1)
        known = ~np.isnan(outcomes)
        # A tie, at zero or at capacity, meets any level.
        misses = np.where(known & (outcomes != issued), LEVELS - (outcomes < issued), 0)

        lively = features[:, :, :1]
        kept = self.memory.kept(lively[0].sum(), self.grid)
        terms = [known, np.abs(np.nan_to_num(outcomes - mean)), expected * known]
        self.sums = kept * self.sums + (np.array(terms) * lively).sum(axis=(2, 3)) + 1e-9
        weighted = (features * spread * known).transpose(0, 2, 1)
        self.curvature = kept * self.curvature + weighted @ features
        prior = PRIOR_HOURS * HOUR / self.grid.step_seconds * self.sums[1] / self.sums[0]
        damped = self.curvature + prior[:, None, None] * np.eye(FEATURES)
        step = GAIN * np.linalg.solve(damped, weighted @ misses)
        counts = features[:, :, _INTERCEPTS].transpose(0, 2, 1) @ misses
        step[:, _INTERCEPTS] += NUDGE_PER_DAY * counts / self.grid.steps(DAY)
        self.coefficients += step / NORMAL_DENSITY
