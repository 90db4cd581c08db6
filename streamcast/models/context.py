"""What the power history says about the present, apart from any decomposition."""

from dataclasses import dataclass
from math import cos, log, sin, sqrt, tanh, tau

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Window
from streamcast.models.running import RunningMean
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

RECENT_SECONDS = 2 * DAY
AVERAGE_HOURS = (0.15, 0.5, 1.5, 4, 12, 48)
VOLATILITY_HOURS = (1, 6)
LEAST_VOLATILITY = 2e-4
STILL_BELOW = 0.05
"""A day whose range is below this share of the usual is still, and lively from twice as much."""
STILL_WEIGHT = 0.05
"""Weeks of stillness say little about the wind, and must not change what counts as usual."""

# Each group's number of features, and its ridge penalty in hours of evidence to outweigh.
# A penalty scales with its feature's mean square, so a flag that is rarely set would get none.
GROUPS = {
    "changes": (3, 200),
    "pulls": (len(AVERAGE_HOURS), 300),
    "long_run_pull": (1, 100),
    "saturated": (3, 100),
    "when_gusty": (3, 200),
    "when_unsettled": (4, 500),
    "when_high": (3, 500),
    "daily": (2, 300),
    "twice_and_thrice_daily": (4, 1000),
    "daily_by_slope_and_level": (4, 1200),
    "daily_of_late": (4, 500),
}
PENALTY_HOURS = np.concatenate([np.full(size, hours, float) for size, hours in GROUPS.values()])


@dataclass(frozen=True, slots=True)
class Situation:
    """Volatilities are mean absolute changes from one interval to the next."""

    features: Array
    """In the order of GROUPS."""
    level: float
    change: float
    pulls: list[float]
    """Each moving average of AVERAGE_HOURS, minus the level."""
    long_run_pull: float
    hour_volatility: float
    recent_volatility: float
    usual_volatility: float
    slope: float
    usual_slope: float
    lively: float
    """1 as a rule; 0 after a whole day of calm, outage or full power."""


def curve_slope(level: float) -> float:
    """How strongly power answers to wind: hardly at all near zero and near capacity."""
    bounded = min(max(level, 0), 1)
    return sqrt(bounded * (1 - bounded) + 0.002)


def trailing(window: Window, steps: int) -> Array:
    """The newest values, with the oldest repeated where history is shorter."""
    values = window.values[-steps:]
    return values if len(values) == steps else np.pad(values, (steps - len(values), 0), "edge")


class Context(Stateful):
    """Recent averages come from the window, so that a repair reaches them. Slow ones run on."""

    saved = ("usual", "daily_cycle")

    def __init__(self, grid: Grid, slow_seconds: float) -> None:
        self.taps = grid.steps(RECENT_SECONDS)
        self.averages = _decay_kernels(AVERAGE_HOURS, self.taps, grid)
        self.volatilities = _decay_kernels(VOLATILITY_HOURS, self.taps - 1, grid)
        self.usual = RunningMean(4, grid.steps(slow_seconds))
        self.daily_cycle = RunningMean(4, grid.steps(slow_seconds / 2))
        # A typical farm's volatility stands in for the first hour, so the first bands have width.
        self.usual.weight = grid.steps(HOUR)
        typical = [0.3, 0.03 * sqrt(grid.step_seconds / 600), 0.35, 0.4]
        self.usual.total = self.usual.weight * np.array(typical)
        self._latest: tuple[int, Situation] | None = None

    def at(self, window: Window) -> Situation:
        """Advances once for each issue time, however many members ask."""
        if self._latest is None or self._latest[0] != window.issued_at:
            self._latest = window.issued_at, self._advance(window)
        return self._latest[1]

    def _advance(self, window: Window) -> Situation:
        values = trailing(window, self.taps)
        level, changes = float(values[-1]), values[1:] - values[:-1]
        pulls = (self.averages @ values - level).tolist()
        _, half_hour_pull, _, hours_pull, half_day_pull, _ = pulls
        change, slope = float(changes[-1]), curve_slope(level)
        day = values[self.taps // 2 :]
        swing = float(day.max() - day.min())
        lively = min(max(swing / (STILL_BELOW * self.usual.mean[-1] + 1e-9) - 1, 0), 1)
        if len(window.values) < len(day):
            lively = 1.0
        if window.measured[-1]:
            self.usual.update([level, abs(change), slope, swing], max(lively, STILL_WEIGHT))
        mean, usual, usual_slope, _ = self.usual.mean.tolist()
        sizes = np.abs(changes)
        sizes[: max(0, self.taps - len(window.values))] = usual
        hour, recent = (self.volatilities @ sizes).tolist()
        usual += LEAST_VOLATILITY

        def unusual(volatility: float, at_slope: float) -> float:
            expected = usual * at_slope / usual_slope
            return tanh(log((volatility + 0.1 * usual) / (expected + 0.1 * usual)))

        gusty, unsettled = unusual(hour, slope), unusual(recent, curve_slope(level + hours_pull))
        moves = (change, half_hour_pull, hours_pull)
        angle = tau * (window.issued_at % DAY) / DAY
        waves = [wave(turns * angle) for turns in (1, 2, 3) for wave in (sin, cos)]
        features = [
            *changes[-3:].tolist(),
            *pulls,
            mean - level,
            *(
                usual * tanh(move / usual / knee)
                for move, knee in zip(moves, (1, 1, 3), strict=True)
            ),
            *(gusty * move for move in moves),
            *(unsettled * move for move in (*moves, mean - level)),
            *((level - mean) * move for move in moves),
            *waves,
            *(wave * by for wave in waves[:2] for by in (slope - usual_slope, level - mean)),
            *(slope * part for part in self._cycle_of_late(-half_day_pull, waves[:4])),
        ]
        return Situation(
            np.array(features), level, change, pulls, mean - level, hour, recent, usual, slope,
            usual_slope, float(lively),
        )  # fmt: skip

    def _cycle_of_late(self, swing: float, waves: list[float]) -> list[float]:
        """Two harmonics of the last weeks' daily cycle: each now, and a quarter turn on."""
        sine, cosine, sine2, cosine2 = waves
        a, b, a2, b2 = self.daily_cycle.update([swing * wave for wave in waves]).tolist()
        return [
            a * sine + b * cosine,
            a * cosine - b * sine,
            a2 * sine2 + b2 * cosine2,
            a2 * cosine2 - b2 * sine2,
        ]


def _decay_kernels(hours: tuple[float, ...], taps: int, grid: Grid) -> Array:
    age_hours = np.arange(taps)[::-1] * grid.step_seconds / HOUR
    kernels = np.exp(-age_hours / np.array(hours)[:, None])
    # Subnormal weights add nothing, and are very slow to multiply.
    kernels[kernels < 1e-12] = 0
    return np.asarray(kernels / kernels.sum(axis=1, keepdims=True))
