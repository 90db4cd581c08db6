"""The chances of a steep rise and of a steep fall within the next hour."""

from math import log, tanh

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.context import Situation
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.stateful import Stateful
from streamcast.times import HOUR

_BIAS, _FAR, _OUTER, _INNER, _GUSTY, _ROOM = range(6)
PRIOR = (-2.6, 1.3, 0.8, 0.0, 0.0, 0.0)
"""A ramp is likelier the further the outer quantiles reach, which holds at any site."""
PRIOR_HOURS = 8.0
LEAST_REACH = 0.05


def ramp_steps(grid: Grid) -> int:
    return grid.steps(HOUR)


def ramp_events(changes: Array, share: float) -> Array:
    """1 or 0 for a rise and for a fall, from the changes since the issue time on the last axis."""
    return np.array([changes.max(axis=-1) > share, changes.min(axis=-1) < -share], float).T


class RampChances(Stateful):
    """A logistic regression for each direction, moved by one Newton step at each refit."""

    saved = ("ledger", "coefficients", "curvature")

    def __init__(self, grid: Grid, memory: Memory, share: float) -> None:
        self.grid, self.memory, self.share = grid, memory, share
        self.lead = min(ramp_steps(grid), grid.leads) - 1
        self.ledger = Ledger(grid, ramp_steps(grid))
        self.coefficients: Array = np.array([PRIOR, PRIOR])
        self.curvature: Array = np.zeros((2, len(PRIOR), len(PRIOR)))

    def predict(self, window: Window, now: Situation, quantiles: Array) -> Array:
        features, chances = np.empty(self.coefficients.shape), np.empty(2)
        gustiness = now.hour_volatility / now.usual_volatility
        ahead = np.array(quantiles[self.lead], float)
        _estimate(ahead, now.level, gustiness, self.share, self.coefficients, features, chances)
        self.ledger.record(window, features)
        return chances

    def refit(self, window: Window) -> None:
        if not (lessons := self.ledger.settle(window)):
            return
        known = ~np.isnan(lessons.outcomes).any(axis=1)
        features = lessons.rows[known].transpose(1, 2, 0)
        events = ramp_events((lessons.outcomes - lessons.newest)[known], self.share).T[:, None]
        chances = 0.5 + 0.5 * np.tanh(self.coefficients[:, None] @ features / 2)
        self.curvature *= self.memory.kept(int(known.sum()), self.grid)
        self.curvature += features * chances * (1 - chances) @ features.transpose(0, 2, 1)
        damping = PRIOR_HOURS * HOUR / self.grid.step_seconds * np.eye(len(PRIOR))
        gradient = (features * (events - chances)).sum(axis=2, keepdims=True)
        self.coefficients += np.linalg.solve(self.curvature + damping, gradient)[:, :, 0]


@kernel
def _estimate(
    quantiles: Vector,
    level: float,
    gustiness: float,
    share: float,
    coefficients: Matrix,
    features: Matrix,
    chances: Vector,
) -> None:
    """Fills the last two, from how far the quantiles reach each way, and how far power can go."""
    for way, sign in enumerate((1, -1)):
        row, room = features[way], (1 - level) if sign > 0 else level
        row[_BIAS] = 1.0
        for inward, feature in enumerate((_FAR, _OUTER, _INNER)):
            quantile = quantiles[-1 - inward if sign > 0 else inward]
            row[feature] = log(max(sign * (quantile - level), 0.0) / share + LEAST_REACH)
        row[_INNER] += 1
        row[_GUSTY] = log(gustiness + 0.1)
        row[_ROOM] = min(log(max(room / share - 1, 0.01)), 1.0) - 1
        log_odds = 0.0
        for feature in range(len(row)):
            log_odds += row[feature] * coefficients[way, feature]
        chances[way] = 0.5 + 0.5 * tanh(log_odds / 2)
