"""Gathers the optional inputs that are present at one issue time."""

from math import isfinite

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Interval
from streamcast.engine.history import History
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.weather import WeatherTimeline
from streamcast.models.interface import WEATHER_PAST_SECONDS


def collect_extras(
    interval: Interval, history: History, weather: WeatherTimeline, settings: ForecastSettings
) -> dict[str, Array]:
    """See `Window.extras` for what each holds."""
    extras = {}
    if isfinite(interval.value + interval.last):
        shape = [interval.last - interval.value, interval.slope, interval.spread]
        extras["samples"] = np.nan_to_num(shape) / settings.capacity
    if isfinite(interval.wind_ms) and settings.quantity == "power":
        extras["wind_speed"] = history.wind_ms[-history.length :]
    if len(interval.turbines) > 1 and isfinite(interval.value):
        extras["turbines"] = np.array(interval.turbines) / settings.capacity
    if weather.points.size:
        grid = settings.grid
        past = grid.steps(WEATHER_PAST_SECONDS)
        middles = interval.start + grid.step_seconds * (np.arange(-past, grid.leads) + 1.5)
        extras["weather"] = weather.wind_ms(middles)
    return extras
