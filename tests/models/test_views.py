"""The checks that every view passes, and what a user gets from there being several.

The farm is made up, so its wind is known. A weather model and three providers each err.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from streamcast.engine.events import (
    Interval,
    Outage,
    OutagePlan,
    Price,
    PriceList,
    ProviderRun,
    WeatherRun,
    on_the_clock,
    time_known,
)
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR
from tests.support.engines import new_engine
from tests.support.farm import CAPACITY_KW, START

TRAINED_DAYS, DAYS, RUN_HOURS, LEADS = 30, 42, 48, 24
NOW = START + TRAINED_DAYS * DAY
VIEWS = {"power": Interval, "weather": WeatherRun, "providers": ProviderRun}
PROVIDERS = {"a": 0.9, "b": 1.0, "c": 1.2}
"""The size of each one's error in m/s."""


def smooth_noise(rng, size, hours):
    noise = gaussian_filter1d(rng.standard_normal(size + 200), hours)[100:-100]
    return noise * (2 * np.sqrt(np.pi) * hours) ** 0.5


def curve(wind_ms):
    return CAPACITY_KW / (1 + np.exp((8 - wind_ms) / 1.5))


RNG = np.random.default_rng(1)
WIND = np.abs(7.5 + 3 * smooth_noise(RNG, 24 * (DAYS + 16), 6))
POWER = curve(WIND + 0.4 * smooth_noise(RNG, len(WIND), 1))


@cache
def news(*views, run_hours=RUN_HOURS):
    rng = np.random.default_rng(2)
    made = [Interval(START + hour * HOUR, POWER[hour]) for hour in range(24 * DAYS)]
    for hour in range(0, 24 * DAYS, 12):
        starts, wind = START + HOUR * np.arange(hour, hour + run_hours), WIND[hour:][:run_hours]
        size = np.maximum(np.arange(run_hours) / 48, 1)
        speeds = np.abs(wind + size * smooth_noise(rng, run_hours, 3))
        made.append(WeatherRun(int(starts[0]), tuple((starts + 1800).tolist()), tuple(speeds)))
        for name, error in PROVIDERS.items():
            power = curve(wind + error * smooth_noise(rng, run_hours, 3))
            made.append(ProviderRun(int(starts[0]), name, tuple(starts.tolist()), tuple(power)))
    return [event for event in made if isinstance(event, tuple(VIEWS[name] for name in views))]


def run(engine, events, first, last):
    """The forecasts after `first` up to `last`, from the events that become known meanwhile."""
    known = sorted(events, key=lambda event: time_known(event, HOUR))
    known = [event for event in known if first == START or time_known(event, HOUR) > first]
    clocked = on_the_clock(known, range(first + HOUR, last + 1, HOUR))
    return [forecast for event in clocked if (forecast := engine.apply(event))]


def hourly_engine(**keys):
    return new_engine(**{"step": "1h", "horizon": "24h"} | keys)


@cache
def trained_state(*views):
    engine = hourly_engine()
    run(engine, news(*views), START, NOW)
    return engine.state()


def later(views, change=lambda event: event, days=DAYS - TRAINED_DAYS, extra=()):
    """`change` gives each later event as it arrives, or None."""
    engine = hourly_engine()
    engine.restore(trained_state(*views))
    events = [change(event) for event in news(*views) if time_known(event, HOUR) > NOW]
    return run(engine, [*filter(None, events), *extra], NOW, NOW + round(days * DAY))


def changing(kind, change):
    return lambda event: change(event) if isinstance(event, kind) else event


def outcomes(forecasts):
    return POWER[np.array([(forecast.edges[:-1] - START) // HOUR for forecast in forecasts])]


def rmse(forecasts, leads=slice(None)):
    errors = np.array([forecast.mean for forecast in forecasts]) - outcomes(forecasts)
    return np.sqrt(np.mean(errors[:, leads] ** 2))


def in_band(forecasts, leads=slice(None)):
    low, high = np.array([forecast.quantiles[leads, [1, 5]] for forecast in forecasts]).T
    actual = outcomes(forecasts)[:, leads].T
    return np.mean((low <= actual) & (actual <= high))


def assert_coherent(forecasts):
    masses = np.diff(LEVELS, prepend=0, append=1)
    assert forecasts
    for forecast in forecasts:
        bounds = np.pad(forecast.quantiles, ((0, 0), (1, 1)), constant_values=(0, CAPACITY_KW))
        assert (np.diff(bounds) >= 0).all()
        assert (forecast.mean >= bounds[:, :-1] @ masses - 0.1).all()
        assert (forecast.mean <= bounds[:, 1:] @ masses + 0.1).all()


@cache
def sound(*views):
    return later(views)


@pytest.mark.parametrize("view", VIEWS)
def test_when_an_input_disappears_the_others_answer_with_honest_bands(view):
    forecasts = later(VIEWS, changing(VIEWS[view], lambda _: None))[RUN_HOURS:]
    assert {forecast.inputs for forecast in forecasts} == {tuple(n for n in VIEWS if n != view)}
    lacks = {"power": ("no_feed",), "weather": ("no_weather",), "providers": ()}[view]
    assert {forecast.reasons for forecast in forecasts} == {lacks}
    assert rmse(forecasts, slice(12, None)) < 1.9 * rmse(sound(*VIEWS)[RUN_HOURS:], slice(12, None))
    assert 0.68 < in_band(forecasts) < 0.92
    assert_coherent(forecasts)


@pytest.mark.parametrize("view", VIEWS)
def test_each_view_answers_alone_from_the_first_issue(view):
    forecasts = run(hourly_engine(), news(view), START, START + 3 * DAY)
    assert {forecast.inputs for forecast in forecasts} == {(view,)}
    assert forecasts[0].status == "warming_up"
    assert rmse(forecasts, 0) < 0.6 * POWER.std()
    assert_coherent(forecasts)


def test_with_nothing_left_it_is_stale():
    assert later(VIEWS, lambda _: None, days=3)[-1].reasons == ("no_data",)


def test_a_dead_feed_costs_only_the_first_hours():
    views = "power", "weather"
    dead = later(views, changing(Interval, lambda _: None))[2:]
    assert {(f.status, *f.reasons) for f in dead} == {("degraded", "no_feed")}
    assert rmse(dead, 0) > 1.3 * rmse(sound(*views), 0)
    assert rmse(dead, slice(12, None)) < 1.08 * rmse(sound(*views)[2:], slice(12, None))


@pytest.mark.parametrize("factor", [1e-3, 1 / 3, 2])
def test_a_feed_that_the_weather_contradicts_is_set_aside(factor):
    views, scaled = ("power", "weather"), lambda event: replace(event, value=factor * event.value)
    forecasts = later(views, changing(Interval, scaled), days=4)[48:]
    assert np.mean([f.reasons == ("suspect_feed", "no_feed") for f in forecasts]) > 0.9
    assert rmse(forecasts) < 1.2 * rmse(sound(*views)[48:96])


@pytest.mark.parametrize("factor", [0, 3.6])
def test_weather_that_the_feed_contradicts_is_dropped_and_stays_so(factor):
    def scaled(event):
        return replace(event, wind_ms=tuple(factor * speed for speed in event.wind_ms))

    forecasts = later(("power", "weather"), changing(WeatherRun, scaled))[24:]
    assert {(f.reasons, f.inputs, f.warnings) for f in forecasts} == {
        (("no_weather",), ("power",), ())
    }


@pytest.mark.parametrize("is_new", [False, True])
def test_a_storm_is_a_stop_even_if_none_was_ever_seen(is_new):
    def at_its_peak(peak_ms):
        hours = np.arange(RUN_HOURS)
        speeds = 10 + (peak_ms - 10) * np.exp(-(((hours - 14) / 5) ** 2))
        storm = WeatherRun(NOW + 1, tuple((NOW + 1800 + HOUR * hours).tolist()), tuple(speeds))
        if is_new:
            return run(hourly_engine(), [storm], NOW, NOW + HOUR)[0]
        return later(("power", "weather"), days=1 / 24, extra=[storm])[0]

    gale, storm = at_its_peak(13), at_its_peak(36)
    assert storm.mean[13] < 0.2 * gale.mean[13]
    assert storm.quantiles[13, 3] == 0 < 0.5 * CAPACITY_KW < storm.quantiles[13, -1]
    [warning] = storm.warnings
    assert NOW + 8 * HOUR < warning.start < NOW + 14 * HOUR < warning.end < NOW + 21 * HOUR
    assert warning.chance > 0.8
    assert not gale.warnings
    assert_coherent([storm])


def test_a_month_of_readings_that_comes_at_once_is_learned_from():
    def of_a_smaller_farm(known_at):
        return [replace(e, value=e.value / 2, known_at=known_at(e)) for e in news("power")]

    def last_week(readings):
        forecasts = run(hourly_engine(), [*news("weather"), *readings], START, START + DAYS * DAY)
        return [replace(f, mean=2 * f.mean) for f in forecasts[-7 * 24 :]], forecasts

    late, forecasts = last_week([e for e in of_a_smaller_farm(lambda _: NOW) if e.start < NOW])
    assert len(forecasts[24 * TRAINED_DAYS - 1].outcomes) == 24 * TRAINED_DAYS
    assert rmse(late) < 0.4 * rmse(last_week([])[0])
    prompt = sound("power", "weather")[-7 * 24 :]
    assert rmse(late, slice(12, None)) < 1.3 * rmse(prompt, slice(12, None))
    assert late[-1].status == "degraded"


def test_a_feed_that_is_always_a_step_late_still_trains():
    readings = [replace(event, known_at=event.start + 2 * HOUR) for event in news("power")]
    forecast = run(hourly_engine(stale_after="2h"), readings, START, START + 4 * DAY)[-1]
    assert (forecast.status, forecast.reasons) == ("degraded", ("input_filled",))


def test_skill_fades_into_the_climatology_over_15_days_with_honest_bands():
    events = news("power", "weather", run_hours=24 * 10)
    forecasts = run(hourly_engine(horizon="15d"), events, START, START + DAYS * DAY)[-24 * 20 :: 3]
    means = np.array([forecast.mean for forecast in forecasts])
    assert means[:, 24].std() > 1.3 * means[:, 24 * 7].std() > 3 * means[:, -1].std()
    assert means[:, -1].mean() == pytest.approx(POWER.mean(), rel=0.2)
    for days in (slice(48), slice(48, 240), slice(240, None)):
        assert 0.7 < in_band(forecasts, days) < 0.9
    assert_coherent(forecasts)


def test_points_past_48_hours_are_hourly():
    engine = new_engine(step="15min", horizon="15d")
    engine.apply(Interval(START, 1000))
    [forecast] = filter(None, map(engine.apply, on_the_clock([], range(START + 900, START + 901))))
    assert np.diff(forecast.edges).tolist() == [900] * 192 + [HOUR] * 312


def test_after_a_calm_the_bands_widen_with_the_lead():
    calm = [Interval(NOW + hour * HOUR, -5) for hour in range(48)]
    forecasts = run(
        hourly_engine(horizon="38h"), [*news("power")[:720], *calm], START, NOW + 2 * DAY
    )
    widths = np.ptp(forecasts[-1].quantiles, axis=1)
    assert widths[0] < 0.1 * CAPACITY_KW < 0.4 * CAPACITY_KW < widths[-1]
    assert_coherent(forecasts)


def spiky(event):
    values = np.array(event.power_kw)
    values[3::7] = CAPACITY_KW * (values[3::7] < CAPACITY_KW / 2)
    return replace(event, power_kw=tuple(values))


@pytest.mark.parametrize(
    "fault",
    [spiky, lambda event: replace(event, power_kw=event.power_kw[::-1]), lambda _: None],
    ids=["spikes", "wrong", "silent"],
)
def test_one_bad_provider_among_three_does_little_harm(fault):
    views = "power", "providers"
    spoilt = later(views, changing(ProviderRun, lambda e: fault(e) if e.source == "a" else e))
    assert rmse(spoilt) < 1.3 * rmse(sound(*views))


def test_the_forecast_beats_the_best_provider_most_at_first():
    forecasts = sound("power", "providers")
    errors = np.array([f.providers["a"] for f in forecasts]) - outcomes(forecasts)
    assert rmse(forecasts, 0) < 0.5 * errors[:, 0].std()
    assert rmse(forecasts, slice(12, None)) < 0.85 * errors[:, 12:].std()


@pytest.mark.parametrize("allows", [False, True])
def test_an_outage_counts_once_whether_or_not_the_provider_allows_for_it(allows):
    outage = Outage(NOW + 6 * HOUR, NOW + 18 * HOUR, available_kw=CAPACITY_KW / 2)
    starts = NOW + HOUR * np.arange(RUN_HOURS)
    in_service = np.where((starts >= outage.start) & (starts < outage.end), 0.5, 1)
    power = tuple(3500 * (in_service if allows else np.ones(RUN_HOURS)))
    events = [OutagePlan(NOW + 1, (outage,)), ProviderRun(NOW + 1, "a", tuple(starts), power)]
    [forecast] = run(hourly_engine(), events, NOW, NOW + HOUR)
    assert forecast.mean == pytest.approx(3500 * in_service[1 : LEADS + 1], rel=0.02)


def test_a_providers_rows_are_means_at_any_spacing_and_its_holes_stay_holes():
    engine = new_engine(step="30min", horizon="8h")
    minutes, power = (30, 45, 60, 120, 180, 420, 480), (100, 300, 400, np.nan, 600, 700, 800)
    engine.apply(ProviderRun(START, "Acme", tuple(START + 60 * m for m in minutes), power))
    [forecast] = filter(None, map(engine.apply, on_the_clock([], range(START, START + 1))))
    expected = [np.nan, 200, 400, 400, np.nan, np.nan, 600, 600, *[np.nan] * 6, 700, 700]
    np.testing.assert_allclose(forecast.providers["acme"], expected)


def test_an_older_run_of_a_provider_never_replaces_a_newer_one():
    starts = tuple(NOW + HOUR * hour for hour in range(30))
    newer, older = (ProviderRun(NOW - n, "a", starts, (1000.0 * n,) * 30) for n in (1, 2))
    late = replace(older, known_at=NOW + 2 * HOUR)
    forecast = run(hourly_engine(), [replace(newer, known_at=NOW + 1), late], NOW, NOW + 2 * HOUR)[
        -1
    ]
    assert set(forecast.providers["a"]) == {1000}


def every_kind_of_event(seed, after):
    """Those that are known after a moment depend on the seed."""
    rng, events = np.random.default_rng(seed), []
    for hour in range(0, 24 * 6, 5):
        start = START + hour * HOUR
        own = rng if start > after else np.random.default_rng(hour)
        outage = Outage(start - 2 * HOUR, start + 9 * HOUR, own.uniform(4000, 8000))
        prices = [
            Price(start + n * HOUR, start + (n + 1) * HOUR, *own.normal(50, 40, 3))
            for n in range(-5, 5)
        ]
        late = Interval(start - 30 * HOUR, own.uniform(0, CAPACITY_KW), known_at=start)
        events += [OutagePlan(start, (outage,)), PriceList(start, tuple(prices)), late]
    for event in news(*VIEWS):
        factor = rng.uniform(0.5, 1) if time_known(event, HOUR) > after else 1
        field = {Interval: "value", WeatherRun: "wind_ms", ProviderRun: "power_kw"}[type(event)]
        value = factor * np.array(getattr(event, field))
        events.append(replace(event, **{field: tuple(value) if value.ndim else float(value)}))
    return events


@pytest.mark.parametrize("hour", [77, 96])
def test_nothing_that_is_known_after_a_moment_changes_an_earlier_forecast(hour):
    """The engine is handed all the news before its first issue, so only `known_at` guards it."""
    moment, results = START + hour * HOUR, []
    schedule = {"id": "intraday", "interval": "1h", "notice": "2h", "stops_below": 0}
    for seed in (1, 2):
        engine = hourly_engine(schedules=[schedule])
        for event in every_kind_of_event(seed, after=moment):
            engine.apply(event)
        forecasts = run(engine, [], START, moment + HOUR)
        results.append([(f.message("", engine.settings), f.blocks, f.outcomes) for f in forecasts])
    assert results[0][:hour] == results[1][:hour]
    assert results[0][hour] != results[1][hour]


def test_a_restored_engine_goes_on_exactly_through_every_kind_of_event():
    schedule = {"id": "intraday", "interval": "1h", "notice": "2h", "stops_below": 0}
    events, steady = every_kind_of_event(1, START), hourly_engine(schedules=[schedule])
    events = [
        e for e in events if not (isinstance(e, Interval) and 60 < (e.start - START) / HOUR < 70)
    ]
    state = steady.state()
    for first in range(START, START + 5 * DAY, 7 * HOUR):
        restored = hourly_engine(schedules=[schedule])
        restored.restore(state)
        ours, theirs = (run(each, events, first, first + 7 * HOUR) for each in (restored, steady))
        for one, other in zip(ours, theirs, strict=True):
            assert one.message("", steady.settings) == other.message("", steady.settings)
            assert one.blocks == other.blocks
        state = restored.state()
