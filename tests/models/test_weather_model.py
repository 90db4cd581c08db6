"""A made-up farm whose wind is known, with three weather models of it that each err."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter1d

from streamcast.engine.events import MOST_SOURCES, Interval, WeatherRun
from streamcast.engine.forecast import Reason, Status
from streamcast.models.views import SKILL, WEATHER
from streamcast.times import DAY, HOUR
from tests.support.engines import answer, feed, new_engine
from tests.support.farm import CAPACITY_KW, START

TRAINED_DAYS, LATER_DAYS, LEADS, RUN_HOURS = 40, 14, 24, 96
HOURS = 24 * (TRAINED_DAYS + LATER_DAYS)
FAULT_AT = START + TRAINED_DAYS * DAY
CUT_IN_MS = 2.5
SETTINGS = {"step": "1h", "horizon": "24h"}
SOURCES = {"best": (0.6, 1.0), "low": (1.4, 0.6), "poor": (1.8, 1.0)}
"""The size of each one's error in m/s, and the factor that its height puts on the wind."""


def smooth_noise(rng, size, hours):
    noise = gaussian_filter1d(rng.standard_normal(size + 200), hours)[100:-100]
    return noise * (2 * np.sqrt(np.pi) * hours) ** 0.5


@cache
def weather_and_power():
    rng = np.random.default_rng(1)
    wind = np.abs(7.5 + 3.5 * smooth_noise(rng, HOURS + RUN_HOURS, 6))
    direction = 150 * smooth_noise(rng, len(wind), 10) % 360
    # A hill shelters the farm from the east.
    felt = wind * (1 - 0.25 * np.sin(np.radians(direction))) + 0.4 * smooth_noise(rng, len(wind), 1)
    return wind, direction, (felt > CUT_IN_MS) * CAPACITY_KW / (1 + np.exp((8 - felt) / 1.5))


@cache
def events():
    rng, (wind, direction, power), made = np.random.default_rng(2), weather_and_power(), []
    for hour in range(HOURS):
        start, span = START + hour * HOUR, slice(hour, hour + RUN_HOURS)
        for source, (error, height) in SOURCES.items() if hour % 12 == 0 else ():
            errors = error * np.linspace(1, 2.5, RUN_HOURS) * smooth_noise(rng, RUN_HOURS, 4)
            valid_at = tuple(range(start + 1800, start + RUN_HOURS * HOUR, HOUR))
            speeds = tuple(height * np.abs(wind[span] + errors))
            made.append(WeatherRun(start, valid_at, speeds, source, tuple(direction[span])))
        made.append(Interval(start, power[hour]))
    return made


def is_later(event):
    return (event.start if isinstance(event, Interval) else event.issued_at) >= FAULT_AT


@cache
def trained():
    engine = new_engine(**SETTINGS)
    forecasts = feed(engine, [event for event in events() if not is_later(event)])
    return engine.state(), forecasts


def continued(change=lambda run: run):
    """`change` gives each later run as it arrives, or None."""
    engine = new_engine(**SETTINGS)
    engine.restore(trained()[0])
    later = (change(e) if isinstance(e, WeatherRun) else e for e in filter(is_later, events()))
    return feed(engine, filter(None, later))


@cache
def sound():
    return continued()


@cache
def power_alone():
    return feed(new_engine(**SETTINGS), [e for e in events() if isinstance(e, Interval)])


def outcomes(forecasts):
    firsts = np.array([(forecast.issued_at - START) // HOUR for forecast in forecasts])
    return weather_and_power()[2][firsts[:, None] + np.arange(LEADS)]


def rmse(forecasts, lead=slice(None)):
    errors = np.array([forecast.mean for forecast in forecasts]) - outcomes(forecasts)
    return np.sqrt(np.mean(errors[:, lead] ** 2))


def band(forecasts):
    """The 80% band's mean width, and the share of outcomes in it."""
    low, high = np.array([forecast.quantiles[:, [1, 5]] for forecast in forecasts]).T
    actual = outcomes(forecasts).T
    return np.mean(high - low), np.mean((low <= actual) & (actual <= high))


def names(forecast):
    return [source for source, _ in forecast.weather]


def test_it_is_useful_after_a_week_and_better_after_a_month():
    second_week = slice(7 * 24, 14 * 24)
    early = rmse(trained()[1][second_week]) / rmse(power_alone()[second_week])
    late = rmse(sound()) / rmse(power_alone()[-len(sound()) :])
    assert late < early < 0.6


def test_a_new_sites_only_source_keeps_its_weight_from_the_first_day():
    engine, least = new_engine(**SETTINGS), 1
    for event in events()[: 3 * (24 + 2 * len(SOURCES))]:
        if getattr(event, "source", "best") == "best" and feed(engine, [event]):
            least = min(least, engine.model.rows[-1, WEATHER + SKILL])
    assert least > 0.9


@pytest.mark.parametrize(("source", "day"), [("low", 14), ("poor", 15), ("poor", 41)])
def test_a_feed_at_a_third_does_not_discredit_the_weather_that_is_slow_to_show_it(source, day):
    def spoilt(event):
        is_wrong = isinstance(event, Interval) and event.start >= START + day * DAY
        return replace(event, value=event.value / 3) if is_wrong else event

    sound_events = [event for event in events() if getattr(event, "source", source) == source]
    daily = len(sound_events) * 24 // HOURS
    sent = map(spoilt, sound_events[(day - 12) * daily : (day + 4) * daily])
    forecasts = feed(new_engine(**SETTINGS), sent)[-4 * 24 :]
    assert all(names(forecast) == [source] for forecast in forecasts)
    assert np.mean([Reason.SUSPECT_FEED in forecast.reasons for forecast in forecasts]) > 0.75


def test_the_first_step_loses_nothing():
    assert rmse(sound(), 0) < rmse(power_alone()[-len(sound()) :], 0)


def test_the_bands_hold_what_they_claim_and_never_cross():
    assert 0.72 < band(sound())[1] < 0.88
    quantiles = np.array([forecast.quantiles for forecast in trained()[1] + sound()])
    assert (np.diff(quantiles) >= 0).all()
    assert 0 <= quantiles.min() <= quantiles.max() <= CAPACITY_KW


def test_it_learns_what_the_direction_does():
    def mirrored(run):
        return replace(run, direction_deg=tuple(360 - angle for angle in run.direction_deg))

    assert rmse(sound()) < 0.6 * rmse(continued(mirrored))


def test_the_message_names_the_sources_and_their_age():
    message = sound()[4].message("site", new_engine(**SETTINGS).settings)
    assert message["weather"] == [{"source": name, "age_seconds": 5 * HOUR} for name in SOURCES]
    assert "weather" in message["inputs"]


def test_without_its_best_source_it_goes_on_with_wider_bands():
    after = slice(RUN_HOURS, None)
    lacking = continued(lambda run: run if run.source != "best" else None)[after]
    assert names(lacking[0]) == ["low", "poor"]
    assert rmse(lacking) < 0.6 * rmse(power_alone()[-len(lacking) :])
    assert band(lacking)[0] > 1.1 * band(sound()[after])[0]
    assert band(lacking)[1] > 0.7


def test_a_feed_that_stops_is_trusted_ever_less_and_then_leaves_power_alone():
    stopped = continued(lambda run: None)
    fresh, old, over = stopped[:12], stopped[36:60], stopped[RUN_HOURS:]
    assert {forecast.status for forecast in fresh} == {Status.OK}
    assert {(f.status, f.reasons) for f in old} == {(Status.DEGRADED, (Reason.WEATHER_OLD,))}
    assert band(old)[0] > 1.1 * band(sound()[36:60])[0]
    assert rmse(old) < rmse(power_alone()[-len(stopped) :][36:60])
    for forecast, plain in zip(over, power_alone()[-len(over) :], strict=True):
        assert (forecast.inputs, forecast.weather) == (("power",), ())
        assert forecast.reasons == (Reason.NO_WEATHER,)
        assert_array_equal(forecast.mean, plain.mean)
    assert band(over)[0] == pytest.approx(band(power_alone()[-len(over) :])[0], rel=0.05)


def test_what_a_short_run_foretold_fades_after_its_end():
    def short(run):
        fields = ("valid_at", "wind_ms", "direction_deg")
        return replace(run, **{name: getattr(run, name)[:12] for name in fields})

    # The long runs are over by then, and every twelfth forecast has a run of 11 more hours.
    forecasts = continued(short)[RUN_HOURS::12]
    plain = power_alone()[-24 * LATER_DAYS :][RUN_HOURS::12]
    shifts = np.array([f.mean - p.mean for f, p in zip(forecasts, plain, strict=True)])
    sizes = np.abs(shifts).mean(axis=0)
    assert 0.8 * sizes[10] < sizes[12] < sizes[10]
    assert sizes[-1] < 0.5 * sizes[10]
    assert rmse(forecasts, slice(12, 18)) < 0.9 * rmse(plain, slice(12, 18))


def noise(run):
    rng = np.random.default_rng(run.issued_at)
    return replace(run, wind_ms=tuple(rng.uniform(0, 20, RUN_HOURS)))


def stuck(run):
    return replace(run, wind_ms=(9.0,) * RUN_HOURS)


def of_other_days(run):
    hour = (run.issued_at - START) // HOUR - 20 * 24
    return replace(run, wind_ms=tuple(weather_and_power()[0][hour : hour + RUN_HOURS]))


@pytest.mark.parametrize(("fault", "hours"), [(noise, 0), (stuck, 0), (of_other_days, 72)])
def test_a_source_that_goes_wrong_is_dropped(fault, hours):
    forecasts = continued(lambda run: fault(run) if run.source == "best" else run)[hours:]
    assert np.mean(["best" in names(forecast) for forecast in forecasts]) < 0.25
    assert rmse(forecasts) < 0.65 * rmse(power_alone()[-len(forecasts) :])
    assert band(forecasts)[1] > 0.7


def test_a_run_of_zeros_is_dropped_from_its_first_forecast():
    engine = new_engine(**SETTINGS)
    engine.restore(trained()[0])
    best, *others = next_days()[:4]
    (forecast,) = feed(engine, [replace(best, wind_ms=(0.0,) * RUN_HOURS), *others])
    assert names(forecast) == ["low", "poor"]


def test_a_restored_engine_goes_on_exactly():
    engine = new_engine(**SETTINGS)
    engine.restore(trained()[0])
    later = list(filter(is_later, events()))
    feed(engine, later[:31])
    copy = new_engine(**SETTINGS)
    copy.restore(engine.state())
    forecasts = feed(copy, later[31:120])
    expected = {forecast.issued_at: forecast for forecast in sound()}
    for forecast in forecasts:
        assert_array_equal(forecast.quantiles, expected[forecast.issued_at].quantiles)


def test_a_run_that_comes_weeks_after_the_newest_interval_is_fresh():
    engine = new_engine(**SETTINGS)
    engine.restore(trained()[0])
    now = FAULT_AT + 30 * DAY
    answer(engine, WeatherRun(now, (now, now + 6 * HOUR, now + 12 * HOUR), (5, 9, 6), "best"))
    assert answer(engine, Interval(now, 1000)).weather == (("best", now),)


def test_the_view_has_each_sources_wind_and_learned_curve():
    engine = new_engine(**SETTINGS)
    engine.restore(trained()[0])
    best, low, _ = engine.snapshot().weather
    assert best.is_used
    assert best.valid_at[0] < FAULT_AT < best.valid_at[-1]
    at_six_ms = [np.interp(6, view.curve_wind_ms, view.curve_power) for view in (best, low)]
    assert at_six_ms[0] < 0.35 * CAPACITY_KW < 0.5 * CAPACITY_KW < at_six_ms[1]


def test_a_source_past_the_limit_takes_the_place_of_the_longest_silent():
    engine = new_engine(**SETTINGS)
    for hour in range(MOST_SOURCES + 2):
        start = START + hour * HOUR
        answer(engine, WeatherRun(start, (start, start + 9 * HOUR), (5, 9), f"source {hour}"))
        answer(engine, Interval(start, 1000 + hour))
    kept = {view.name for view in engine.snapshot().weather}
    assert kept == {f"source {hour}" for hour in range(2, MOST_SOURCES + 2)}


def test_a_site_that_forecasts_wind_speed_gains_too():
    wind = weather_and_power()[0]
    measured = [
        Interval(e.start, wind[(e.start - START) // HOUR]) if isinstance(e, Interval) else e
        for e in events()[:400]
    ]
    forecasts = feed(new_engine(quantity="wind_speed", **SETTINGS), measured)[-100:]
    actual = [wind[(forecast.issued_at - START) // HOUR + 12] for forecast in forecasts]
    assert np.std([forecast.mean[12] for forecast in forecasts] - np.array(actual)) < 1.2


@pytest.mark.parametrize(("step", "horizon"), [("1h", "1h"), ("45min", "3h"), ("5min", "30min")])
def test_random_runs_and_gaps_give_sound_numbers_at_any_step(step, horizon):
    rng, engine = np.random.default_rng(3), new_engine(step=step, horizon=horizon)
    seconds, used = engine.grid.step_seconds, 0
    for start in range(START, START + 3 * DAY, seconds):
        if rng.random() < seconds / (2 * HOUR):
            valid_at = start + np.cumsum(rng.integers(600, 4 * HOUR, rng.integers(1, 12))) - HOUR
            others = [
                tuple(np.where(rng.random(len(valid_at)) < 0.3, np.nan, rng.uniform(0, most)))
                for most in (360, 30, 50, 40, 1050)
            ]
            wind = tuple(rng.choice([0, 60, *[7] * 9]) + rng.random(len(valid_at)))
            run = WeatherRun(start, tuple(valid_at.tolist()), wind, rng.choice(["a", "b"]), *others)
            answer(engine, run)
        power = rng.choice([np.nan, 0, -30, CAPACITY_KW, *rng.uniform(0, CAPACITY_KW, 30)])
        forecast = answer(engine, Interval(start, power))
        used += bool(forecast.weather)
        assert np.isfinite(forecast.mean).all()
        assert (np.diff(forecast.quantiles) >= 0).all()
    assert used


@pytest.mark.parametrize(("newest_error_ms", "least", "most"), [(1.5, 0.4, 0.8), (0, 0, 0.1)])
def test_earlier_runs_count_as_far_as_they_help(newest_error_ms, least, most):
    """Every run errs by 1.5 m/s on its own, except in the hours before the next is due."""
    rng, (wind, _, power) = np.random.default_rng(3), weather_and_power()
    engine, sizes = new_engine(**SETTINGS), np.repeat([newest_error_ms, 1.5, 1.5, 1.5], 12)
    for hour in range(30 * 24):
        start = START + hour * HOUR
        if hour % 12 == 0:
            speeds = np.abs(wind[hour : hour + 48] + sizes * smooth_noise(rng, 48, 4))
            valid_at = range(start + 1800, start + 48 * HOUR, HOUR)
            answer(engine, WeatherRun(start, tuple(valid_at), tuple(speeds)))
        answer(engine, Interval(start, power[hour]))
    skill = engine.model.weather.skill
    [[from_earlier]] = 8 - skill.steadied(np.array([[8.0]]), revisions_ms=np.ones((1, 1)))
    assert least <= from_earlier <= most


def means_after_training(later):
    engine = new_engine(**SETTINGS)
    engine.restore(trained()[0])
    return [forecast.mean.tolist() for forecast in feed(engine, later)]


def next_days():
    return list(filter(is_later, events()))[:60]


def test_runs_that_overtake_the_readings_change_no_earlier_forecast():
    runs_first = sorted(next_days(), key=lambda event: isinstance(event, Interval))
    in_order = sorted(
        runs_first, key=lambda e: e.start + HOUR if isinstance(e, Interval) else e.issued_at
    )
    assert means_after_training(runs_first) == means_after_training(in_order)


def test_a_run_that_comes_again_changes_nothing():
    later = next_days()
    again = [*later[:8], later[0], *later[8:]]
    assert isinstance(later[0], WeatherRun)
    assert means_after_training(again) == means_after_training(later)
