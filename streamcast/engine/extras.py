"""Gathers the optional inputs that are present at one issue time."""

from math import isfinite

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Interval
from streamcast.engine.history import History
from streamcast.engine.neighbours import neighbour_shares
from streamcast.engine.settings import ForecastSettings


def optional_inputs(
    interval: Interval,
    history: History,
    settings: ForecastSettings,
    is_whole_farm: bool = True,
) -> dict[str, Array]:
    """See `Window.extras` for what each holds.

    While part of the farm is out or held back, its samples and turbines do not speak of the wind.
    """
    extras = {}
    if is_whole_farm and isfinite(interval.value + interval.last):
        shape = [interval.last - interval.value, interval.slope, interval.spread]
        extras["samples"] = np.nan_to_num(shape) / settings.capacity
    if isfinite(interval.wind_ms) and settings.quantity == "power":
        extras["wind_speed"] = history.wind_ms[-history.length :]
    if is_whole_farm and len(interval.turbines) > 1 and isfinite(interval.value):
        extras["turbines"] = np.array(interval.turbines) / settings.capacity
    if interval.neighbours and settings.neighbours:
        extras["neighbours"] = neighbour_shares(interval, settings)
    return extras
