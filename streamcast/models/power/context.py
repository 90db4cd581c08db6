"""What the power history says about the present, apart from any decomposition."""

from dataclasses import dataclass
from math import cos, log, sin, sqrt, tanh, tau
from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.interface import Grid, Window
from streamcast.models.running import RunningValue, shared
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR


class Pulls(NamedTuple):
    """Moving averages minus the level, each named for its time constant."""

    minutes: float
    half_hour: float
    ninety_minutes: float
    four_hours: float
    half_day: float
    two_days: float


RECENT_SECONDS = 2 * DAY
AVERAGE_HOURS = Pulls(0.15, 0.5, 1.5, 4, 12, 48)
VOLATILITY_HOURS = (1, 6)


class RecentPast:
    """Its methods take the newest `steps` values, oldest first."""

    def __init__(self, grid: Grid) -> None:
        self.steps = grid.steps(RECENT_SECONDS)
        self.day_steps = self.steps - self.steps // 2
        self._averages = _decay_weights(AVERAGE_HOURS, self.steps, grid)
        self._volatilities = _decay_weights(VOLATILITY_HOURS, self.steps - 1, grid)

    def daily_range(self, values: Vector) -> float:
        return _range(values[-self.day_steps :])

    def pulls(self, values: Vector) -> Pulls:
        pulls = np.empty(len(AVERAGE_HOURS))
        _fill_pulls(values, self._averages, pulls)
        return Pulls._make(pulls.tolist())

    def volatilities(self, values: Vector, known: int, usual: float) -> tuple[float, float]:
        """Over VOLATILITY_HOURS. Changes before the `known` newest values count as `usual`."""
        return _mean_changes(values, self.steps - known, usual, self._volatilities)


@kernel
def _range(values: Vector) -> float:
    lowest = highest = values[0]
    for i in range(len(values)):
        lowest, highest = min(lowest, values[i]), max(highest, values[i])
    return float(highest - lowest)


@kernel
def _fill_pulls(values: Vector, weights: Matrix, pulls: Vector) -> None:
    for pull in range(len(pulls)):
        average = 0.0
        for i in range(len(values)):
            average += weights[pull, i] * values[i]
        pulls[pull] = average - values[-1]


@kernel
def _mean_changes(
    values: Vector, unknown: int, usual: float, weights: Matrix
) -> tuple[float, float]:
    shorter = longer = 0.0
    for i in range(len(values) - 1):
        size = usual if i < unknown else abs(values[i + 1] - values[i])
        shorter += weights[0, i] * size
        longer += weights[1, i] * size
    return shorter, longer


def _decay_weights(hours: tuple[float, ...], taps: int, grid: Grid) -> Array:
    age_hours = np.arange(taps)[::-1] * grid.step_seconds / HOUR
    weights: Array = np.exp(-age_hours / np.array(hours)[:, None])
    # Subnormal weights add nothing, and are very slow to multiply.
    weights[weights < 1e-12] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return shared(weights)


LEAST_VOLATILITY = 2e-4
STILL_BELOW = 0.05
"""A day whose range is below this share of the usual is still, and lively from twice as much."""
STILL_WEIGHT = 0.05
"""Weeks of stillness say little about the wind, and must not change what counts as usual."""


class Group(NamedTuple):
    size: int
    penalty_hours: float
    """The ridge penalty, in hours of evidence to outweigh.

    It scales with a feature's mean square, so a flag that is rarely set would get none.
    """


GROUPS = {
    "changes": Group(3, 200),
    "pulls": Group(len(AVERAGE_HOURS), 300),
    "long_run_pull": Group(1, 100),
    "saturated": Group(3, 100),
    "when_gusty": Group(3, 200),
    "when_unsettled": Group(4, 500),
    "when_high": Group(3, 500),
    "daily": Group(2, 300),
    "twice_and_thrice_daily": Group(4, 1000),
    "daily_by_slope_and_level": Group(4, 1200),
    "daily_of_late": Group(4, 500),
}
PENALTY_HOURS = np.concatenate([np.full(size, hours, float) for size, hours in GROUPS.values()])


@dataclass(slots=True, eq=False)
class Situation:
    """Volatilities are mean absolute changes from one interval to the next."""

    features: Array
    """In the order of GROUPS."""
    level: float
    change: float
    pulls: Pulls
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
    return sqrt((level * (1 - level) if 0 < level < 1 else 0) + 0.002)


def trailing(window: Window, steps: int) -> Array:
    """The newest values, with the oldest repeated where history is shorter."""
    values = window.values[-steps:]
    return values if len(values) == steps else np.pad(values, (steps - len(values), 0), "edge")


class Usual(Stateful):
    """What is usual at the site. A typical farm stands in at first, so that bands have width."""

    saved = ("level", "volatility", "slope", "daily_range")

    def __init__(self, grid: Grid, slow_seconds: float) -> None:
        def starting_at(typical: float) -> RunningValue:
            return RunningValue(grid.steps(slow_seconds), typical, float(grid.steps(HOUR)))

        self.level = starting_at(0.3)
        self.volatility = starting_at(0.03 * sqrt(grid.step_seconds / 600))
        self.slope = starting_at(0.35)
        self.daily_range = starting_at(0.4)


class Harmonic(Stateful):
    """One harmonic of the last weeks' daily cycle."""

    saved = ("with_sine", "with_cosine")

    def __init__(self, steps: int) -> None:
        self.with_sine, self.with_cosine = RunningValue(steps), RunningValue(steps)

    def update(self, swing: float, sine: float, cosine: float) -> tuple[float, float]:
        """Its value now, and a quarter turn on."""
        a, b = self.with_sine.update(swing * sine), self.with_cosine.update(swing * cosine)
        return a * sine + b * cosine, a * cosine - b * sine


class Context(Stateful):
    """Recent averages come from the window, so that a repair reaches them. Slow ones run on."""

    saved = ("usual", "daily", "twice_daily")

    def __init__(self, grid: Grid, slow_seconds: float) -> None:
        self.recent = RecentPast(grid)
        self.usual = Usual(grid, slow_seconds)
        self.daily = Harmonic(grid.steps(slow_seconds / 2))
        self.twice_daily = Harmonic(grid.steps(slow_seconds / 2))
        self._issued_at: int | None = None

    def at(self, window: Window) -> Situation:
        """Advances once for each issue time, however many members ask."""
        if self._issued_at != window.issued_at:
            self._latest, self._issued_at = self._advance(window), window.issued_at
        return self._latest

    def _advance(self, window: Window) -> Situation:
        recent, usual, known = self.recent, self.usual, len(window.values)
        values = np.array(trailing(window, recent.steps), float)
        three_back, two_back, one_back, level = values[-4:].tolist()
        change, slope = level - one_back, curve_slope(level)
        daily_range = recent.daily_range(values)
        lively = min(max(daily_range / (STILL_BELOW * usual.daily_range.mean + 1e-9) - 1, 0.0), 1.0)
        if known < recent.day_steps:
            lively = 1.0
        if window.is_fresh:
            weight = max(lively, STILL_WEIGHT)
            usual.level.update(level, weight)
            usual.volatility.update(abs(change), weight)
            usual.slope.update(slope, weight)
            usual.daily_range.update(daily_range, weight)
        hour_volatility, recent_volatility = recent.volatilities(
            values, known, usual.volatility.mean
        )
        now = Situation(
            features=np.empty(len(PENALTY_HOURS)),
            level=level,
            change=change,
            pulls=recent.pulls(values),
            long_run_pull=usual.level.mean - level,
            hour_volatility=hour_volatility,
            recent_volatility=recent_volatility,
            usual_volatility=usual.volatility.mean + LEAST_VOLATILITY,
            slope=slope,
            usual_slope=usual.slope.mean,
            lively=lively,
        )
        groups = _motion_features(now) | self._daily_features(now, window.issued_at)
        groups["changes"] = (two_back - three_back, one_back - two_back, change)
        now.features[:] = [feature for name in GROUPS for feature in groups[name]]
        return now

    def _daily_features(self, now: Situation, issued_at: int) -> dict[str, tuple[float, ...]]:
        angle = tau * (issued_at % DAY) / DAY
        sine, cosine, twice = sin(angle), cos(angle), (sin(2 * angle), cos(2 * angle))
        steeper, higher, swing = (
            now.slope - now.usual_slope,
            -now.long_run_pull,
            -now.pulls.half_day,
        )
        of_late = self.daily.update(swing, sine, cosine) + self.twice_daily.update(swing, *twice)
        return {
            "daily": (sine, cosine),
            "twice_and_thrice_daily": (*twice, sin(3 * angle), cos(3 * angle)),
            "daily_by_slope_and_level": (
                sine * steeper, sine * higher, cosine * steeper, cosine * higher,
            ),
            "daily_of_late": tuple([now.slope * part for part in of_late]),
        }  # fmt: skip


def _motion_features(now: Situation) -> dict[str, tuple[float, ...]]:
    usual, higher = now.usual_volatility, -now.long_run_pull

    def unusual(volatility: float, at_slope: float) -> float:
        expected = usual * at_slope / now.usual_slope
        return tanh(log((volatility + 0.1 * usual) / (expected + 0.1 * usual)))

    change, near_pull, far_pull = now.change, now.pulls.half_hour, now.pulls.four_hours
    gusty = unusual(now.hour_volatility, now.slope)
    unsettled = unusual(now.recent_volatility, curve_slope(now.level + far_pull))
    return {
        "pulls": now.pulls,
        "long_run_pull": (now.long_run_pull,),
        "saturated": (
            usual * tanh(change / usual),
            usual * tanh(near_pull / usual),
            usual * tanh(far_pull / usual / 3),
        ),
        "when_gusty": (gusty * change, gusty * near_pull, gusty * far_pull),
        "when_unsettled": (
            unsettled * change,
            unsettled * near_pull,
            unsettled * far_pull,
            unsettled * now.long_run_pull,
        ),
        "when_high": (higher * change, higher * near_pull, higher * far_pull),
    }
