"""Each optional input helps while it is sound, and costs nothing when it is not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamcast.engine.events import Interval, WeatherRun
from streamcast.ingest.series import Series
from streamcast.ingest.weather.archive import NO_WEATHER
from streamcast.times import DAY, HOUR
from tests.support import farm
from tests.support.engines import feed, new_engine, run_backtest, site_settings, with_every_input

EVENTS = list(with_every_input(farm.power_kw(45), farm.wind_ms(45)))
FAULT_AT = farm.START + 30 * DAY
HOURLY = {"step": "1h", "stale_after": "1d"}
EVERY_INPUT = ("power", "samples", "turbines", "wind_speed", "weather")


def time_of(event):
    return event.start if isinstance(event, Interval) else event.issued_at


BEFORE = [event for event in EVENTS if time_of(event) < FAULT_AT]
AFTER = EVENTS[len(BEFORE) :]
OUTCOMES = np.array([event.value for event in AFTER if isinstance(event, Interval)])


def power_alone(events):
    return [Interval(event.start, event.value) for event in events if isinstance(event, Interval)]


@cache
def trained_state():
    engine = new_engine(**HOURLY)
    feed(engine, BEFORE)
    return engine.state()


def continued(events):
    engine = new_engine(**HOURLY)
    engine.restore(trained_state())
    return feed(engine, events)


@cache
def from_power_alone():
    return feed(new_engine(**HOURLY), power_alone(EVENTS))[-len(OUTCOMES) :]


def rmse(forecasts):
    outcomes = np.lib.stride_tricks.sliding_window_view(OUTCOMES[1:], 4)
    return np.sqrt(np.nanmean((np.array([f.mean for f in forecasts[:-4]]) - outcomes) ** 2))


def with_weather(change):
    return [change(e) if isinstance(e, WeatherRun) else Interval(e.start, e.value) for e in AFTER]


def test_sound_inputs_are_named_and_help():
    forecasts = continued(AFTER)
    assert {name for forecast in forecasts for name in forecast.inputs} == set(EVERY_INPUT)
    assert rmse(forecasts) < 0.7 * rmse(from_power_alone())


def test_when_they_stop_the_mean_is_exactly_that_of_power_alone():
    forecasts = continued(power_alone(AFTER))
    assert "weather" in forecasts[0].inputs, "the last run still reaches some hours ahead"
    assert {forecast.inputs for forecast in forecasts[12:]} == {("power",)}
    assert_array_equal([f.mean for f in forecasts[12:]], [f.mean for f in from_power_alone()[12:]])


def test_a_run_that_arrives_after_its_time_changes_nothing():
    runs = {event.issued_at: event for event in EVENTS if isinstance(event, WeatherRun)}
    forecasts = continued(with_weather(lambda run: runs[run.issued_at - DAY]))
    assert_array_equal([f.mean for f in forecasts[12:]], [f.mean for f in from_power_alone()[12:]])


def test_weather_that_turns_to_noise_is_dropped_and_taken_back_when_it_recovers():
    rng = np.random.default_rng(0)

    def noise(run):
        return replace(run, wind_ms=tuple(rng.uniform(0, 20, len(run.wind_ms))))

    forecasts = continued(with_weather(noise))
    assert np.mean(["weather" in forecast.inputs for forecast in forecasts]) < 0.15
    assert rmse(forecasts) < 1.05 * rmse(from_power_alone())
    mended = with_weather(lambda run: noise(run) if run.issued_at < FAULT_AT + DAY else run)
    assert "weather" in continued(mended)[-24].inputs


@pytest.mark.parametrize("field", ["wind_ms", "last", "turbines"])
def test_a_measurement_that_turns_to_noise_does_no_harm(field):
    rng = np.random.default_rng(0)
    noise = {
        "wind_ms": lambda: rng.uniform(0, 25),
        "last": lambda: rng.uniform(0, farm.CAPACITY_KW),
        "turbines": lambda: tuple(rng.uniform(0, farm.CAPACITY_KW / 4, 4)),
    }[field]
    forecasts = continued([replace(event, **{field: noise()}) for event in power_alone(AFTER)])
    assert rmse(forecasts) < 1.02 * rmse(from_power_alone())


def test_finer_readings_cut_the_first_steps_error():
    series = Series(farm.START, farm.STEP, farm.power_kw(35))
    assert run_backtest(series, site_settings(step="30min")).errors.skill[0] > 0.09


def test_weather_carries_a_horizon_of_two_days():
    power, wind = (column(56).reshape(-1, 6).mean(1) for column in (farm.power_kw, farm.wind_ms))
    weather = wind + np.random.default_rng(0).normal(0, 1, len(wind))
    series = Series(farm.START, HOUR, power, weather_ms=weather)
    site, known = site_settings(step="1h", horizon="48h"), NO_WEATHER.known_ahead(2 * DAY)
    assert run_backtest(series, site, weather=known).errors.skill[-1] > 0.5


def test_a_backtest_sees_no_weather_beyond_the_horizon():
    power, wind = farm.power_kw(3), farm.wind_ms(3)
    altered = np.where(np.arange(len(wind)) < 400, wind, 25)
    first, second = (
        run_backtest(Series(farm.START, farm.STEP, power, weather_ms=weather), site_settings()).mean
        for weather in (wind, altered)
    )
    assert np.flatnonzero((first != second).any(axis=1))[0] == 400 - 24
