"""Joins the weather's guess with the forecast from recent power, which knows the first steps."""

from math import cos, sin, sqrt, tanh, tau

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.context import Situation
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.models.running import RunningValue
from streamcast.models.weather.leads import learned_leads
from streamcast.models.weather.prospects import Prospects
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

HANDOVER_HOURS = 3.0
"""Until the farm shows otherwise, the weather takes over from recent power at this pace."""
MOST_HANDED_OVER = 0.9
TYPICAL_MISS = 0.3
PENALTY_HOURS = 150.0
"""At a lead of one hour. Errors at longer leads last longer, so each hour of them says less."""
LEAST_SQUARE = 1e-4
"""A penalty follows its feature's mean square, but one that is rarely set needs some too."""
MEMORY_FACTOR = 1.5
OUTLIER_RMSES = 2.5
"""Larger errors, such as a sudden outage, count for less (Huber's weights)."""

# The columns of a lead's row.
_WEIGHT, _HANDED_OVER, _FIRST_FEATURE = range(3)
FEATURES = 22


class Blend(Stateful):
    """A ridge regression on what a plain handover from one to the other gets wrong."""

    saved = ("ledger", "lasting_miss", "miss_size", "gram", "cross", "mass", "squares", "heads")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid, self.memory = grid, memory
        self.learned, self.lead_weights = learned_leads(grid)
        self.handover = MOST_HANDED_OVER * (1 - np.exp(-grid.lead_hours / HANDOVER_HOURS))
        self.ledger = Ledger(grid, dtype=np.float32)
        self.lasting_miss = RunningValue(grid.steps(DAY / 2))
        self.miss_size = RunningValue(grid.steps(DAY / 2), TYPICAL_MISS, 1.0)
        # These take their size from the first rows, so a site without weather pays nothing.
        self.gram: Array = np.zeros(())
        self.cross: Array = np.zeros(())
        self.heads: Array = np.zeros((0, FEATURES))
        self.mass: Array = np.zeros(len(self.learned))
        self.squares: Array = np.zeros(len(self.learned))

    @property
    def unusual_misses(self) -> float:
        """How much more the weather has missed of late than it does at a typical farm."""
        return self.miss_size.mean - TYPICAL_MISS

    def predict(
        self, window: Window, now: Situation, ahead: Prospects, mean: Array, weights: Array
    ) -> Array:
        """`mean` is the forecast without weather, and `weights` what each lead's row may teach."""
        miss, scaled_miss = self._present_miss(window, now, ahead)
        rows, blended = np.empty((len(mean), _FIRST_FEATURE + FEATURES)), np.empty(len(mean))
        rows[:, _WEIGHT] = weights
        _describe(
            rows, mean, self.handover, ahead.power, ahead.cautious_power, ahead.plain_power,
            ahead.wind_ms, ahead.revision_ms, self.grid.steps(HOUR),
            tau * (window.issued_at % DAY) / DAY, tau * self.grid.step_seconds / DAY, now.level,
            1 - now.lively,
            tanh(now.hour_volatility / now.usual_volatility - 1), now.pulls.ninety_minutes,
            now.pulls.half_day, now.long_run_pull, self.unusual_misses, miss, scaled_miss,
            self.lasting_miss.mean,
        )  # fmt: skip
        self.ledger.record(window, rows[self.learned])
        _correct(rows, self.heads, blended)
        return blended

    def refit(self, window: Window) -> None:
        if not (lessons := self.ledger.settle(window)):
            return
        rows = lessons.rows.transpose(1, 0, 2)
        features = rows[:, :, _FIRST_FEATURE:]
        errors = lessons.outcomes.T[self.learned] - rows[:, :, _HANDED_OVER]
        weights, errors = rows[:, :, _WEIGHT] * np.isfinite(errors), np.nan_to_num(errors)
        kept = self.memory.kept(weights.sum(axis=1).max() / MEMORY_FACTOR, self.grid)
        self.mass = kept * self.mass + weights.sum(axis=1)
        self.squares = kept * self.squares + (weights * errors**2).sum(axis=1)
        mass = self.mass[:, None] + 1e-9
        limit = OUTLIER_RMSES * np.sqrt(self.squares[:, None] / mass) + 1e-9
        weights /= np.maximum(np.abs(errors) / limit, 1)
        weighted = (features * weights[:, :, None]).transpose(0, 2, 1)
        self.gram = kept * self.gram + weighted @ features
        self.cross = kept * self.cross + weighted @ errors[:, :, None]
        hours = PENALTY_HOURS * np.sqrt(self.grid.lead_hours[self.learned, None])
        mean_squares = self.gram.diagonal(axis1=1, axis2=2) / mass
        penalty = hours * HOUR / self.grid.step_seconds * (mean_squares + LEAST_SQUARE)
        damped = self.gram + penalty[:, None] * np.eye(FEATURES)
        self.heads = self.lead_weights @ np.linalg.solve(damped, self.cross)[:, :, 0]

    def _present_miss(
        self, window: Window, now: Situation, ahead: Prospects
    ) -> tuple[float, float]:
        """How far power is above the weather's guess: plainly, and by the curve's slope there."""
        if not ahead.trust[ahead.present]:
            return 0.0, 0.0
        miss = now.level - float(ahead.power[ahead.present])
        between = now.level - miss / 2
        scaled = miss / sqrt(abs(between * (1 - between)) + 0.02)
        if window.measured[-1]:
            self.miss_size.update(abs(scaled))
            self.lasting_miss.update(scaled)
        return miss, scaled


@kernel
def _describe(
    rows: Matrix, without: Vector, handover: Vector, power: Vector, cautious_power: Vector,
    plain_power: Vector, wind_ms: Vector, revision_ms: Vector, hour: int, day_angle: float,
    step_angle: float, level: float, still: float, gusty: float, hours_pull: float,
    half_day_pull: float, long_run_pull: float, unusual_misses: float, miss: float,
    scaled_miss: float, lasting_miss: float,
) -> None:  # fmt: skip
    """Fills in each lead's row. The prospects reach equally far beyond both ends of the leads."""
    margin = (len(power) - len(rows) - 1) // 2
    for lead in range(len(rows)):
        target, mean = margin + 1 + lead, without[lead]
        guess, angle = power[target], day_angle + step_angle * (lead + 1)
        gap = guess - mean
        handed_over = rows[lead, _HANDED_OVER] = mean + handover[lead] * gap
        slope = sqrt(abs(handed_over * (1 - handed_over)) + 0.01)
        features = (
            # How far to follow the weather.
            gap, gap * gusty, gap * still, gap * unusual_misses,
            # Its other readings of the target, for it gets shapes right more often than timing.
            cautious_power[target] - guess, plain_power[target] - guess,
            slope * revision_ms[target],
            slope * (wind_ms[target] - wind_ms[margin]),
            power[target - hour] - guess, power[target + hour] - guess,
            power[target + margin] - power[target - margin],
            # Its misses, which last.
            miss, slope * scaled_miss, slope * lasting_miss,
            cautious_power[margin] - power[margin],
            # With weather in hand, the daily cycle and the pulls toward averages weigh differently.
            slope * (cos(angle) - cos(day_angle)), slope * (sin(angle) - sin(day_angle)), slope,
            mean - level, hours_pull, half_day_pull, long_run_pull,
        )  # fmt: skip
        for feature in range(FEATURES):
            rows[lead, _FIRST_FEATURE + feature] = features[feature]


@kernel
def _correct(rows: Matrix, heads: Matrix, blended: Vector) -> None:
    for lead in range(len(rows)):
        mean = rows[lead, _HANDED_OVER]
        for feature in range(FEATURES if len(heads) else 0):
            mean += rows[lead, _FIRST_FEATURE + feature] * heads[lead, feature]
        blended[lead] = min(max(mean, 0.0), 1.0)
