"""Decides, step by step, whether an extra input still makes sense."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.interface import Grid, Window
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
        mean, shift = mean[: self.leads], shift[: self.leads]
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
