"""The chances of a steep rise and of a steep fall within the next hour."""

from math import log

import numpy as np
from scipy.special import expit

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.stateful import Stateful
from streamcast.times import HOUR

PRIOR = (-2.6, 1.3, 0.8, 0.0, 0.0, 0.0)
"""A ramp is likelier the further the outer quantiles reach, which holds at any site."""
PRIOR_HOURS = 8.0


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
        p05, p10, p25, _, p75, p90, p95 = (quantiles[self.lead] - now.level).tolist()
        gustiness = log(now.hour_volatility / now.usual_volatility + 0.1)

        def reach(distance: float) -> float:
            return log(max(distance, 0) / self.share + 0.05)

        features = np.array(
            [
                [1, reach(far), reach(outer), reach(inner) + 1, gustiness, min(log(room), 1) - 1]
                for far, outer, inner, room in (
                    (p95, p90, p75, max((1 - now.level) / self.share - 1, 0.01)),
                    (-p05, -p10, -p25, max(now.level / self.share - 1, 0.01)),
                )
            ]
        )
        self.ledger.record(window, features)
        return np.asarray(expit((features * self.coefficients).sum(axis=1)))

    def refit(self, window: Window) -> None:
        if not (lessons := self.ledger.settle(window)):
            return
        known = ~np.isnan(lessons.outcomes).any(axis=1)
        features = lessons.rows[known].transpose(1, 2, 0)
        events = ramp_events((lessons.outcomes - lessons.newest)[known], self.share).T[:, None]
        chances = expit(self.coefficients[:, None] @ features)
        self.curvature *= self.memory.kept(int(known.sum()), self.grid)
        self.curvature += features * chances * (1 - chances) @ features.transpose(0, 2, 1)
        damping = PRIOR_HOURS * HOUR / self.grid.step_seconds * np.eye(len(PRIOR))
        gradient = (features * (events - chances)).sum(axis=2, keepdims=True)
        self.coefficients += np.linalg.solve(self.curvature + damping, gradient)[:, :, 0]
