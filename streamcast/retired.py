"""Released names that streamcast itself has no use for. Only `moved.py` leads here."""

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Interval
from streamcast.engine.extras import optional_inputs
from streamcast.engine.history import History
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.weather import WeatherTimeline
from streamcast.models.context import Situation
from streamcast.models.extra_inputs import ExtraInput
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.power_curve import PowerCurve
from streamcast.models.running import RunningMean
from streamcast.times import DAY, HOUR

STATE_VERSION = 2
WEATHER_PAST_SECONDS = 2 * HOUR


def collect_extras(
    interval: Interval, history: History, weather: WeatherTimeline, settings: ForecastSettings
) -> dict[str, Array]:
    """The optional inputs, and the wind speeds that `Weather` takes."""
    extras, grid = optional_inputs(interval, history, settings), settings.grid
    if weather.points.size:
        steps = np.arange(-grid.steps(WEATHER_PAST_SECONDS), grid.leads)
        extras["weather"] = weather.wind_ms(interval.start + grid.step_seconds * (steps + 1.5))
    return extras


class Weather(ExtraInput):
    """One wind speed as features for a Correction. `models.weather` does far better."""

    name = "weather"
    penalty_hours = 80
    saved = ("curve", "errors")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid = grid
        self.curve = PowerCurve(grid, memory)
        self.errors = [RunningMean(1, grid.steps(hours * HOUR)) for hours in (2, 12, 72)]
        past, hour = grid.steps(WEATHER_PAST_SECONDS), grid.steps(HOUR)
        self.present, last = past - 1, past + grid.leads - 1
        targets = np.arange(past, last + 1)
        self.around_target = (targets + hour * np.array([[-2], [-1], [1], [2]])).clip(0, last)
        self.around_present = (self.present + hour * np.array([-1, 1, 4])).clip(0, last)

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        known = np.flatnonzero(np.isfinite(data))
        wind_ms = np.interp(np.arange(len(data)), known, data[known])
        if window.measured[-1] and self.present in known:
            self.curve.learn(wind_ms[self.present], now.level)
        power = self.curve(wind_ms)
        present, ahead = power[self.present], power[self.present + 1 :]
        gap, slope = ahead - mean, np.sqrt(mean * (1 - mean) + 0.01)
        angles = 2 * np.pi * (window.issued_at % DAY + HOUR * np.r_[0, self.grid.lead_hours]) / DAY
        waves = np.array([wave(turns * angles) for turns in (1, 2) for wave in (np.sin, np.cos)])
        by_lead = [
            gap,
            gap * slope,
            gap * np.tanh(now.hour_volatility / now.usual_volatility - 1),
            slope * (wind_ms[self.present + 1 :] - wind_ms[self.present]),
            *(power[self.around_target] - ahead),
            # With weather in hand, the daily cycle and the pulls toward averages weigh differently.
            *(slope * (waves[:, 1:] - waves[:, :1])),
            mean - now.level,
            slope,
        ]
        at_all_leads = [
            present - now.level,
            *(errors.update([present - now.level])[0] for errors in self.errors),
            *(power[self.around_present] - present),
            now.pulls[2],
            now.pulls[4],
            now.long_run_pull,
        ]
        features = np.hstack([np.transpose(by_lead), np.tile(at_all_leads, (len(mean), 1))])
        # A forecast with no change at all comes from a publisher that is stuck.
        is_stuck = len(known) > self.grid.steps(5 * HOUR) and np.ptp(wind_ms) == 0
        features[np.isnan(data[self.present + 1 :]) | is_stuck] = np.nan
        return features
