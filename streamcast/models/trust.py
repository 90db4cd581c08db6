"""Decides, step by step, whether an extra input still makes sense."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.interface import Grid, Window
from streamcast.models.running import RunningMean
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

JUDGED_SECONDS = 4 * HOUR
JITTER_LIMIT = 5.0
RECORD_SECONDS = 5 * DAY
BENEFIT_OF_DOUBT = 0.2
NO_TRUST_BELOW, FULL_TRUST_ABOVE = 0.3, 0.55


class Trust(Stateful):
    """Two tests of the shifts that a correction proposes, whether or not they are applied.

    Noise makes them jump from step to step, which shows within the hour. An input that looks
    normal and is wrong makes them miss, which takes days to tell from bad luck.
    """

    saved = ("issued_at", "shift", "pending", "record", "jitter", "usual")

    def __init__(self, grid: Grid) -> None:
        self.step_seconds = grid.step_seconds
        self.leads = min(grid.leads, grid.steps(JUDGED_SECONDS))
        self.issued_at = 0
        self.shift: Array = np.zeros(self.leads)
        self.pending: Array = np.zeros((3, self.leads))
        """For each coming interval, the sums of shift, shift times forecast, and shift squared."""
        self.record = RunningMean(2, grid.steps(RECORD_SECONDS))
        self.jitter = RunningMean(1, max(2, grid.steps(HOUR)))
        self.usual = RunningMean(2, grid.steps(30 * DAY))

    def update(self, window: Window, now: Situation, mean: Array, shift: Array) -> float:
        """The share of `shift` to apply, from 0 to 1."""
        mean, shift = mean[: self.leads], shift[: self.leads]
        elapsed = (window.issued_at - self.issued_at) // self.step_seconds
        # Jumps are natural while the power itself jumps.
        motion = now.hour_volatility + now.usual_volatility
        jump = float(np.abs(shift - self.shift).sum()) / motion if elapsed == 1 else 0.0
        paid, staked = self._settle(window, elapsed)
        self.pending += (shift, shift * mean, shift * shift)
        self.issued_at, self.shift = window.issued_at, shift

        paid_of_late, staked_of_late = self.record.update([paid, staked]).tolist()
        jitter = float(self.jitter.update([jump])[0])
        usual_jitter, usual_stake = self.usual.mean.tolist()
        is_new = self.usual.weight * self.step_seconds < DAY
        is_noise = jitter > JITTER_LIMIT * usual_jitter + 1e-3 and not is_new
        # Noise must not become the usual at once, but a lasting change must in the end.
        self.usual.update([2 * usual_jitter, usual_stake] if is_noise else [jump, staked])
        doubt = BENEFIT_OF_DOUBT * usual_stake + 1e-9
        payoff = (paid_of_late + doubt) / (staked_of_late + doubt)
        trust = (payoff - NO_TRUST_BELOW) / (FULL_TRUST_ABOVE - NO_TRUST_BELOW)
        return 0.0 if is_noise else min(max(float(trust), 0.0), 1.0)

    def _settle(self, window: Window, elapsed: int) -> tuple[float, float]:
        """How much of the newest interval's error the shifts explained, and how much they claimed."""
        paid = staked = 0.0
        if elapsed <= self.leads and window.measured[-1]:
            shift, shifted, staked = self.pending[:, elapsed - 1].tolist()
            paid = shift * float(window.values[-1]) - shifted
        self.pending[:, :-elapsed] = self.pending[:, elapsed:]
        self.pending[:, -elapsed:] = 0
        return paid, staked
