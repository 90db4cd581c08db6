"""Engines, and events to feed them, without files or a broker."""

import numpy as np

from streamcast.engine.events import Interval, Issue, WeatherRun
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.evaluation.backtest import backtest_farm
from streamcast.evaluation.runner import Farm
from streamcast.models.power.members import DEFAULT_DESIGN
from tests.support.farm import CAPACITY_KW, START, STEP


def site_settings(**keys):
    return ForecastSettings.model_validate({"capacity_kw": CAPACITY_KW} | keys)


def new_engine(**keys):
    return SiteEngine(site_settings(**keys))


def as_intervals(values, step=STEP, first=0, **same_for_all):
    return [
        Interval(START + (first + row) * step, float(value), **same_for_all)
        for row, value in enumerate(values)
    ]


def answer(engine, event):
    """Applies an event. An interval is followed by the issue at its end, as on a healthy feed."""
    forecast = engine.apply(event)
    if isinstance(event, Interval):
        return engine.apply(Issue(event.start + engine.settings.step_seconds))
    return forecast


def feed(engine, events):
    return [forecast for event in events if (forecast := answer(engine, event))]


def sound_starts(forecasts):
    """Of the intervals that the forecasts gave as fit to be scored."""
    return [each.start for f in forecasts for each in f.outcomes if each.is_sound]


def as_messages(engine, events):
    return [forecast.message("site", engine.settings) for forecast in feed(engine, events)]


def with_every_input(ten_minute_kw, ten_minute_wind_ms, seed=0):
    """Hourly events with samples, wind, turbines, and a weather run every six hours."""
    rng = np.random.default_rng(seed)
    power, wind = ten_minute_kw.reshape(-1, 6), ten_minute_wind_ms.reshape(-1, 6).mean(axis=1)
    for hour, readings in enumerate(power):
        start = START + 3600 * hour
        if hour % 6 == 0:
            coming = wind[hour : hour + 12] + rng.normal(0, 0.5, 12)[: len(wind) - hour]
            valid_at = tuple(start + 1800 + 3600 * ahead for ahead in range(len(coming)))
            yield WeatherRun(start, valid_at, tuple(coming))
        yield Interval(
            start,
            readings.mean(),
            last=readings[-1],
            slope=readings[-1] - readings[0],
            spread=readings.std(),
            wind_ms=wind[hour],
            turbines=tuple(readings.mean() * rng.dirichlet([50] * 4)),
        )


def run_backtest(
    series, settings, recipes=None, *, score_from=None, keep="all", design=DEFAULT_DESIGN, **inputs
):
    """`inputs` are the other fields of a Farm."""
    farm = Farm(series, settings, recipes or {}, **inputs)
    return backtest_farm(farm, score_from, keep=keep, design=design)
