"""The one way in for an optional input: a ridge regression on what the forecast gets wrong.

The forecast from power alone never sees these inputs. So when one stops, or stops making sense,
dropping its correction leaves exactly that forecast.
"""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.extra_inputs import ExtraInput
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger, Lessons
from streamcast.models.trust import Trust
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

READY_AFTER_SECONDS = DAY
DISTRUSTED_WEIGHT = 0.05
"""Rows still count a little while distrusted, so that an input that has changed is relearned."""
FULLY_EARNED_FROM = 2 / 3
"""Shifts apply in full if, in hindsight, at least this share of them would have been best."""
OUTLIER_RMSES = 2.5
"""Larger errors, such as a sudden outage, count for less (Huber's weights)."""


class Correction(Stateful):
    saved = (
        "source",
        "trust",
        "ledger",
        "gram",
        "cross",
        "mass",
        "heads",
        "squared_errors",
        "payoff",
    )

    def __init__(self, source: ExtraInput, grid: Grid, memory: Memory) -> None:
        self.source, self.grid, self.memory = source, grid, memory
        self.penalty_rows = (
            source.penalty_hours * np.sqrt(grid.lead_hours) * HOUR / grid.step_seconds
        )
        self.trust = Trust(grid)
        self.ledger = Ledger(grid)
        # The arrays take their size from the first rows, so an unused input costs nothing.
        self.gram: Array = np.zeros(())
        self.cross: Array = np.zeros(())
        self.mass: Array = np.zeros(grid.leads)
        self.heads: Array = np.empty(0)
        self.squared_errors: Array = np.full((2, grid.leads), 1e-6)
        """Without the correction, and with it."""
        self.payoff: Array = np.zeros(2)
        """Over all leads, the sums of shift times error, and of the squared shift."""

    def apply(self, window: Window, now: Situation, mean: Array) -> tuple[Array, Array] | None:
        """The corrected mean and the share of the error that is left, or None if not in use."""
        data = window.extras.get(self.source.name)
        if data is None or np.isnan(data).all():
            return None
        features = self.source.features(data, window, now, mean)
        row = np.zeros((len(mean), 3 + features.shape[-1]))
        row[:, 3:] = features
        reached = ~np.isnan(row[:, 3])
        row[~reached] = 0
        trust, shift = 1.0, np.zeros(len(mean))
        if self.heads.size:
            shift = (row[:, 3:] * self.heads).sum(axis=1)
            trust = self.trust.update(window, now, mean, shift)
        row[:, 0], row[:, 1], row[:, 2] = mean, shift, reached * max(trust, DISTRUSTED_WEIGHT)
        self.ledger.record(window, row)
        if self.source.must_pay_off:
            trust *= self._earned_share()
        if not (trust and shift.any()):
            return None
        left = np.sqrt(self.squared_errors[1] / self.squared_errors[0])
        return (mean + trust * shift).clip(0, 1), 1 - trust * reached * (1 - np.minimum(left, 1))

    def refit(self, window: Window) -> None:
        if lessons := self.ledger.settle(window):
            self._learn(lessons)
            if self.mass.max() >= self.grid.steps(READY_AFTER_SECONDS):
                squares = self.gram.diagonal(axis1=1, axis2=2) / (self.mass[:, None] + 1e-9)
                squares *= self.source.penalty_weights(squares.shape[1])
                penalty = self.penalty_rows[:, None] * squares + 1e-9
                damped = self.gram + penalty[:, None] * np.eye(penalty.shape[1])
                self.heads = np.array(np.linalg.solve(damped, self.cross)[:, :, 0], float)

    def _earned_share(self) -> float:
        """Many useless features add a little noise, too steadily for `Trust` to object."""
        # An hour of usual errors stands for a half, until the shifts have a record of their own.
        prior = self.squared_errors[0].sum() / (self.mass.mean() + 1e-9) * self.grid.steps(HOUR)
        best_share = (self.payoff[0] + prior / 2) / (self.payoff[1] + prior)
        return float(min(max(best_share / FULLY_EARNED_FROM, 0), 1))

    def _learn(self, lessons: Lessons) -> None:
        mean, shift, weights, features = np.split(
            lessons.rows.transpose(1, 0, 2), [1, 2, 3], axis=2
        )
        errors = lessons.outcomes.T[:, :, None] - mean
        weights, errors = weights * ~np.isnan(errors), np.nan_to_num(errors)
        kept = self.memory.kept(len(lessons.rows), self.grid) ** weights.mean()
        self.mass = kept * self.mass + weights.sum(axis=(1, 2))
        squares = np.sum(weights * np.array([errors, errors - shift]) ** 2, axis=(2, 3))
        self.squared_errors = kept * self.squared_errors + squares + 1e-12
        payoff = np.sum(weights * shift * np.array([errors, shift]), axis=(1, 2, 3))
        self.payoff = kept * self.payoff + payoff
        limit = OUTLIER_RMSES * np.sqrt(self.squared_errors[0] / (self.mass + 1e-9))
        weights /= np.maximum(np.abs(errors) / limit[:, None, None], 1)
        weighted = (features * weights).transpose(0, 2, 1)
        self.gram = kept * self.gram + weighted @ features
        self.cross = kept * self.cross + weighted @ errors
