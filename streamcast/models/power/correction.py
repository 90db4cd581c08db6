"""The one way in for an optional input: a ridge regression on what the ensemble gets wrong.

The ensemble never sees these inputs. So when one stops, or stops making sense, dropping its
correction leaves exactly the forecast from power alone.
"""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Examples, Ledger
from streamcast.models.power.context import Situation
from streamcast.models.power.inputs import ExtraInput
from streamcast.models.running import RunningMean
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

JUDGED_SECONDS = 4 * HOUR
INDEPENDENT_SECONDS = 2 * HOUR
"""Errors this far apart count as separate evidence."""
JITTER_LIMIT = 5.0
FULL_TRUST_BELOW, NO_TRUST_ABOVE, MOST_DOUBT = 1.8, 2.8, 3.5
DOUBT_FADES_SECONDS = 20 * DAY


class Trust(Stateful):
    """Two tests of the shifts that a correction proposes, whether or not they are applied.

    Noise makes them jump from step to step, which shows within the hour. An input that looks
    normal and is wrong makes them miss, which takes longer to tell from bad luck: `doubt` is
    Page's cumulative sum of the evidence that the forecast is better off without them.
    """

    saved = ("issued_at", "shift", "pending", "doubt", "error", "jitter", "usual_jitter")

    def __init__(self, grid: Grid) -> None:
        self.step_seconds = grid.step_seconds
        self.leads = min(grid.leads, grid.steps(JUDGED_SECONDS))
        self.interpolation = grid.graded.interpolation[: self.leads]
        self.issued_at = 0
        self.shift: Array = np.zeros(self.leads)
        self.pending: Array = np.zeros((3, 2, self.leads))
        """For each coming interval, sums of 1, f and f² over its forecasts, plain and shifted."""
        self.doubt = 0.0
        self.error = RunningMean(1, grid.steps(2 * DAY))
        self.jitter = RunningMean(1, max(2, grid.steps(HOUR)))
        self.usual_jitter = RunningMean(1, grid.steps(30 * DAY))

    def update(self, window: Window, now: Situation, mean: Array, shift: Array) -> float:
        """The share of `shift` to apply, from 0 to 1."""
        mean, shift = self.interpolation @ mean, self.interpolation @ shift
        elapsed = (window.issued_at - self.issued_at) // self.step_seconds
        if elapsed <= self.leads and window.measured[-1]:
            self._weigh_outcome(now.level, self.pending[:, :, elapsed - 1])
        self.pending[:, :, :-elapsed] = self.pending[:, :, elapsed:]
        self.pending[:, :, -elapsed:] = 0
        forecasts = np.array([mean, (mean + shift).clip(0, 1)])
        self.pending += (np.ones_like(forecasts), forecasts, forecasts * forecasts)

        # Jumps are natural while the power itself jumps.
        motion = now.hour_volatility + now.usual_volatility
        jump = float(np.abs(shift - self.shift).sum()) / motion if elapsed == 1 else 0.0
        self.issued_at, self.shift = window.issued_at, shift
        if self._is_noise(jump):
            return 0.0
        return min(max((NO_TRUST_ABOVE - self.doubt) / (NO_TRUST_ABOVE - FULL_TRUST_BELOW), 0), 1)

    def _weigh_outcome(self, outcome: float, sums: Array) -> None:
        plain, shifted = (outcome**2 * sums[0] - 2 * outcome * sums[1] + sums[2]).tolist()
        usual = float(self.error.update([plain])[0]) + 1e-4 * self.leads
        # Between -1 and 1, so that one mistimed front cannot discredit a sound input.
        evidence = (shifted - plain) / (shifted + plain + usual)
        evidence *= self.step_seconds / INDEPENDENT_SECONDS
        kept = 1 - self.step_seconds / DOUBT_FADES_SECONDS
        self.doubt = min(max(kept * self.doubt + evidence, 0), MOST_DOUBT)

    def _is_noise(self, jump: float) -> bool:
        jitter, usual = self.jitter.update([jump])[0], float(self.usual_jitter.mean[0])
        if self.usual_jitter.weight * self.step_seconds < DAY:
            self.usual_jitter.update([jump])
            return False
        is_noise = bool(jitter > JITTER_LIMIT * usual + 1e-3)
        # Noise must not become the usual at once, but a lasting change must in the end.
        self.usual_jitter.update(
            [2 * usual + 1e-3 if is_noise or self.doubt > NO_TRUST_ABOVE else jump]
        )
        return is_noise


READY_AFTER_SECONDS = DAY
DISTRUSTED_WEIGHT = 0.05
"""Rows still count a little while distrusted, so that an input that has changed is relearned."""
FULLY_EARNED_FROM = 2 / 3
"""Shifts apply in full if, in hindsight, at least this share of them would have been best."""
OUTLIER_RMSES = 2.5
"""Larger errors, such as a sudden outage, count for less (Huber's weights)."""


class Correction(Stateful):
    saved = (
        "input",
        "trust",
        "ledger",
        "gram",
        "cross",
        "mass",
        "heads",
        "squared_errors",
        "payoff",
    )

    def __init__(self, input: ExtraInput, grid: Grid, memory: Memory) -> None:
        self.input, self.grid, self.memory = input, grid, memory
        self.penalty_rows = (
            input.penalty_hours * np.sqrt(grid.graded.hours) * HOUR / grid.step_seconds
        )
        self.trust = Trust(grid)
        self.ledger = Ledger(grid.step_seconds, grid.graded.offsets)
        # The arrays take their size from the first rows, so an unused input costs nothing.
        self.gram: Array = np.zeros(())
        self.cross: Array = np.zeros(())
        self.mass: Array = np.zeros(grid.graded.count)
        self.heads: Array = np.empty(0)
        self.squared_errors: Array = np.full((2, grid.graded.count), 1e-6)
        """Without the correction, and with it."""
        self.payoff: Array = np.zeros(2)
        """Over all leads, the sums of shift times error, and of the squared shift."""

    def apply(self, window: Window, now: Situation, mean: Array) -> tuple[Array, Array] | None:
        """The corrected mean and the share of the error that is left, or None if not in use."""
        data = window.extras.get(self.input.name)
        if data is None or np.isnan(data).all():
            return None
        features = self.input.features(data, window, now, mean)
        row = np.zeros((len(mean), 3 + features.shape[-1]))
        row[:, 3:] = features
        reached = ~np.isnan(row[:, 3])
        row[~reached] = 0
        trust, shift = 1.0, np.zeros(len(mean))
        if self.heads.size:
            shift = (row[:, 3:] * self.heads).sum(axis=1)
            trust = self.trust.update(window, now, mean, shift)
        row[:, 0], row[:, 1], row[:, 2] = mean, shift, reached * max(trust, DISTRUSTED_WEIGHT)
        if window.is_fresh:
            self.ledger.record(window.issued_at, row.ravel())
        if self.input.must_pay_off:
            trust *= self._earned_share()
        if not (trust and shift.any()):
            return None
        left = np.sqrt(self.squared_errors[1] / self.squared_errors[0])
        return (mean + trust * shift).clip(0, 1), 1 - trust * reached * (1 - np.minimum(left, 1))

    def refit(self, window: Window) -> None:
        if examples := self.ledger.settle(window):
            self._learn(examples)
            if self.mass.max() >= self.grid.steps(READY_AFTER_SECONDS):
                squares = self.gram.diagonal(axis1=1, axis2=2) / (self.mass[:, None] + 1e-9)
                squares *= self.input.penalty_weights(squares.shape[1])
                penalty = self.penalty_rows[:, None] * squares + 1e-9
                damped = self.gram + penalty[:, None] * np.eye(penalty.shape[1])
                self.heads = np.array(np.linalg.solve(damped, self.cross)[:, :, 0], float)

    def _earned_share(self) -> float:
        """Many useless features add a little noise, too steadily for `Trust` to object."""
        # An hour of usual errors stands for a half, until the shifts have a record of their own.
        prior = self.squared_errors[0].sum() / (self.mass.mean() + 1e-9) * self.grid.steps(HOUR)
        best_share = (self.payoff[0] + prior / 2) / (self.payoff[1] + prior)
        return float(min(max(best_share / FULLY_EARNED_FROM, 0), 1))

    def _learn(self, examples: Examples) -> None:
        rows = examples.rows.reshape(*examples.outcomes.shape, -1).transpose(1, 0, 2)
        mean, shift, weights, features = np.split(rows, [1, 2, 3], axis=2)
        errors = examples.outcomes.T[:, :, None] - mean
        weights, errors = weights * ~np.isnan(errors), np.nan_to_num(errors)
        kept = self.memory.kept(len(examples.rows), self.grid) ** weights.mean()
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
