"""Tells a frozen feed, a dead sensor and an outage from a calm or a farm at full power."""

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.forecast import Reason
from streamcast.engine.history import History
from streamcast.models.interface import Grid
from streamcast.times import DAY, HOUR

IDLE_SHARE = 0.002
FULL_POWER_SHARE = 0.95
SENSOR_NOISE_SHARE = 1e-4

# Bounds that hold for any modern turbine, with a margin for a mast that stands apart from it.
CALM_BELOW_MS = 4.0
SURELY_PRODUCING_ABOVE_MS = 6.5
FULL_POWER_NEEDS_MS = 9.0


def diagnose(history: History, grid: Grid) -> Reason | None:
    """What is wrong with the newest interval, judged by those before it."""
    if history.values[-1] > IDLE_SHARE:
        steps = max(4, grid.steps(2 * HOUR))
        frozen = _is_frozen(history.values[-steps:], history.wind_ms[-steps:])
        return Reason.SUSPECT_FEED if frozen else None
    day = grid.steps(DAY)
    if _is_sensor_noise(history.values[-day:], history.wind_ms[-day:]):
        return Reason.SUSPECT_FEED
    steps = max(2, grid.steps(HOUR / 2))
    idle = (history.values[-steps:] <= IDLE_SHARE).all()
    windy = (history.wind_ms[-steps:] > SURELY_PRODUCING_ABOVE_MS).all()
    return Reason.OUTAGE if idle and windy else None


def _is_frozen(power: Array, wind_ms: Array) -> bool:
    if power[-1] != power[-2] or (power != power[-1]).any():
        return False
    if power[-1] < FULL_POWER_SHARE:
        return True
    # At full power a constant is believable, unless the wind is too weak or frozen as well.
    return bool(wind_ms.mean() < FULL_POWER_NEEDS_MS or np.ptp(wind_ms) == 0)


def _is_sensor_noise(power: Array, wind_ms: Array) -> bool:
    """A farm in a calm draws power or reads zero. A dead transducer dithers around zero."""
    if not np.abs(power).max() <= SENSOR_NOISE_SHARE or wind_ms.mean() < CALM_BELOW_MS:
        return False
    return bool(min((power > 0).mean(), (power < 0).mean()) > 0.1)
