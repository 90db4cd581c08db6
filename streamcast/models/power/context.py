"""What the power history says about the present, apart from any decomposition."""

from math import cos, exp, log, sin, sqrt, tanh, tau
from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.interface import Grid, Window
from streamcast.models.running import shared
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

GROUPS = {
    "changes": (3, 200),
    "pulls": (len(AVERAGE_HOURS), 300),
    "long-run pull": (1, 100),
    "saturated": (3, 100),
    "when gusty": (3, 200),
    "when unsettled": (4, 500),
    "when high": (3, 500),
    "daily": (2, 300),
    "twice and thrice daily": (4, 1000),
    "daily, by slope and level": (4, 1200),
    "daily, of late": (4, 500),
}
"""The number of features in each, and their ridge penalty in hours.

A penalty scales with a feature's mean square, so a flag that is rarely set would get none.
"""
PENALTY_HOURS = np.concatenate([np.full(size, hours, float) for size, hours in GROUPS.values()])

# The rows of `Context.usual`. The last four are the recent daily cycle's two harmonics.
_LEVEL, _VOLATILITY, _SLOPE, _DAILY_RANGE, _HARMONICS = range(5)
_MEAN, _WEIGHT, _KEPT = range(3)


class Situation(NamedTuple):
    """A pull is a moving average minus the level, and a volatility a mean absolute change."""

    features: Array
    """In the order of GROUPS."""
    level: float
    change: float
    half_hour_pull: float
    ninety_minute_pull: float
    four_hour_pull: float
    half_day_pull: float
    long_run_pull: float
    hour_volatility: float
    recent_volatility: float
    usual_volatility: float
    slope: float
    usual_slope: float
    lively: float
    """1 as a rule; 0 after a whole day of calm, outage or full power."""


def trailing(window: Window, steps: int) -> Array:
    """A copy of the newest values, with the oldest repeated where history is shorter."""
    values = window.values[-steps:].astype(float)
    return values if len(values) == steps else np.pad(values, (steps - len(values), 0), "edge")


class Context(Stateful):
    """Recent averages come from the window, so that a repair reaches them. Slow ones run on."""

    saved = ("usual",)

    def __init__(self, grid: Grid, slow_seconds: float) -> None:
        self._steps = grid.steps(RECENT_SECONDS)
        self._averages = _decay_weights(AVERAGE_HOURS, self._steps, grid)
        self._volatilities = _decay_weights(VOLATILITY_HOURS, self._steps - 1, grid)
        # A typical farm stands in at first, so that the bands have width.
        typical = (0.3, 0.03 * sqrt(grid.step_seconds / 600), 0.35, 0.4)
        slow, daily = (
            exp(-1 / grid.steps(seconds)) for seconds in (slow_seconds, slow_seconds / 2)
        )
        self.usual: Array = np.array(
            [*((mean, grid.steps(HOUR), slow) for mean in typical), *[(0, 0, daily)] * 4], float
        )
        """Exponential moving averages: each one's mean, its weight, and what a step keeps."""

    def advance(self, window: Window) -> Situation:
        """Call it once for each issue time."""
        features = np.empty(len(PENALTY_HOURS))
        situation = _describe(
            trailing(window, self._steps), len(window.values), window.is_fresh,
            window.issued_at, self._averages, self._volatilities, self.usual, features,
        )  # fmt: skip
        return Situation(features, *situation)


def _decay_weights(hours: tuple[float, ...], taps: int, grid: Grid) -> Array:
    age_hours = np.arange(taps)[::-1] * grid.step_seconds / HOUR
    weights: Array = np.exp(-age_hours / np.array(hours)[:, None])
    # Subnormal weights add nothing, and are very slow to multiply.
    weights[weights < 1e-12] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return shared(weights)


@kernel
def _curve_slope(level: float) -> float:
    """How strongly power answers to wind: hardly at all near zero and near capacity."""
    return sqrt((level * (1 - level) if 0 < level < 1 else 0) + 0.002)


@kernel
def _update(average: Vector, value: float, weight: float) -> float:
    """A value of less weight also displaces less of the past."""
    average[_WEIGHT] = average[_KEPT] ** weight * average[_WEIGHT] + weight
    average[_MEAN] += (value - average[_MEAN]) * weight / average[_WEIGHT]
    return float(average[_MEAN])


@kernel
def _pull(values: Vector, weights: Vector) -> float:
    average = 0.0
    for i in range(len(values)):
        average += weights[i] * values[i]
    return float(average - values[-1])


@kernel
def _volatility(values: Vector, known: int, usual: float, weights: Vector) -> float:
    """Changes before the `known` newest values count as usual."""
    mean, unknown = 0.0, len(values) - known
    for i in range(len(values) - 1):
        mean += weights[i] * (usual if i < unknown else abs(values[i + 1] - values[i]))
    return mean


@kernel
def _learn_usual(values: Vector, known: int, is_fresh: int, usual: Matrix) -> float:
    """Returns how lively the farm is."""
    level, day_steps = values[-1], len(values) - len(values) // 2
    lowest = highest = level
    for i in range(len(values) - day_steps, len(values)):
        lowest, highest = min(lowest, values[i]), max(highest, values[i])
    lively = (highest - lowest) / (STILL_BELOW * usual[_DAILY_RANGE, _MEAN] + 1e-9) - 1
    lively = 1.0 if known < day_steps else min(max(lively, 0.0), 1.0)
    if is_fresh:
        weight = max(lively, STILL_WEIGHT)
        _update(usual[_LEVEL], level, weight)
        _update(usual[_VOLATILITY], abs(level - values[-2]), weight)
        _update(usual[_SLOPE], _curve_slope(level), weight)
        _update(usual[_DAILY_RANGE], highest - lowest, weight)
    return float(lively)


@kernel
def _harmonic(averages: Matrix, swing: float, angle: float) -> tuple[float, float]:
    """One harmonic of the last weeks' daily cycle: its value now, and a quarter turn on."""
    sine, cosine = sin(angle), cos(angle)
    a, b = _update(averages[0], swing * sine, 1.0), _update(averages[1], swing * cosine, 1.0)
    return a * sine + b * cosine, a * cosine - b * sine


@kernel
def _describe(
    values: Vector, known: int, is_fresh: int, issued_at: int, averages: Matrix,
    volatilities: Matrix, usual: Matrix, features: Vector,
) -> tuple[float, ...]:  # fmt: skip
    """Fills in `features`, and returns the rest of a Situation."""
    lively = _learn_usual(values, known, is_fresh, usual)
    level, change, slope = values[-1], values[-1] - values[-2], _curve_slope(values[-1])
    minutes, near, ninety = (
        _pull(values, averages[0]),
        _pull(values, averages[1]),
        _pull(values, averages[2]),
    )
    far, half_day, two_days = (
        _pull(values, averages[3]),
        _pull(values, averages[4]),
        _pull(values, averages[5]),
    )
    hour = _volatility(values, known, usual[_VOLATILITY, _MEAN], volatilities[0])
    recent = _volatility(values, known, usual[_VOLATILITY, _MEAN], volatilities[1])
    step, usual_slope = usual[_VOLATILITY, _MEAN] + LEAST_VOLATILITY, usual[_SLOPE, _MEAN]
    gusty = tanh(log((hour / step + 0.1) / (slope / usual_slope + 0.1)))
    unsettled = tanh(log((recent / step + 0.1) / (_curve_slope(level + far) / usual_slope + 0.1)))
    higher, steeper = level - usual[_LEVEL, _MEAN], slope - usual_slope
    angle = tau * (issued_at % DAY) / DAY
    sine, cosine = sin(angle), cos(angle)
    once = _harmonic(usual[_HARMONICS:], -half_day, angle)
    twice = _harmonic(usual[_HARMONICS + 2 :], -half_day, 2 * angle)
    groups = (
        values[-3] - values[-4], values[-2] - values[-3], change,
        minutes, near, ninety, far, half_day, two_days,
        -higher,
        step * tanh(change / step), step * tanh(near / step), step * tanh(far / step / 3),
        gusty * change, gusty * near, gusty * far,
        unsettled * change, unsettled * near, unsettled * far, unsettled * -higher,
        higher * change, higher * near, higher * far,
        sine, cosine,
        sin(2 * angle), cos(2 * angle), sin(3 * angle), cos(3 * angle),
        sine * steeper, sine * higher, cosine * steeper, cosine * higher,
        slope * once[0], slope * once[1], slope * twice[0], slope * twice[1],
    )  # fmt: skip
    for place in range(len(groups)):
        features[place] = groups[place]
    return (
        level, change, near, ninety, far, half_day, -higher, hour, recent, step, slope,
        usual_slope, lively,
    )  # fmt: skip
