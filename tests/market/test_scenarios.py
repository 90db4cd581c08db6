from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from streamcast.engine.forecast import Forecast, Outcome, Period, Potential, Reason, StormWarning
from streamcast.engine.scenarios import calmest_window, energy, scenarios
from streamcast.errors import InputError
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR
from tests.market.made_up import Trader
from tests.support.farm import CAPACITY_KW, START


@pytest.mark.parametrize("keys", [{"horizon": "1h"}, {"step": "15min", "horizon": "15d"}])
def test_paths_have_the_published_quantiles_and_follow_from_the_message(keys):
    trader = Trader(**keys)
    forecast = trader.forecast(START, np.linspace(2000, 6000, trader.site.grid.leads), newest=2000)
    paths = scenarios(forecast, CAPACITY_KW, 200)
    assert paths.shape == (200, len(forecast.mean))
    np.testing.assert_allclose(np.quantile(paths, LEVELS, axis=0).T, forecast.quantiles, atol=15)
    received = Forecast.from_message(forecast.message("north", trader.site))
    np.testing.assert_array_equal(scenarios(received, CAPACITY_KW, 200), paths)


def test_single_paths_of_many_forecasts_are_spread_like_the_quantiles():
    trader = Trader()
    drawn = [scenarios(trader.forecast(START + n * HOUR), CAPACITY_KW, 1)[0] for n in range(400)]
    below = np.mean(np.array(drawn)[..., None] < trader.forecast(START).quantiles, axis=(0, 1))
    np.testing.assert_allclose(below, LEVELS, atol=0.05)


def test_no_path_passes_a_limit_or_falls_below_zero():
    forecast = Trader().forecast(START, 900)
    ceiling = np.full(4, forecast.quantiles.max())
    limited = replace(forecast, potential=Potential(forecast.mean, ceiling, ceiling))
    paths = scenarios(limited, CAPACITY_KW, 1000)
    assert (paths.min(), paths.max()) == (0, ceiling[0])


@pytest.mark.parametrize(("persistence", "delay_days"), [(0.6, 0), (0.96, 0), (0.6, 31)])
def test_it_learns_how_long_errors_last_also_from_late_outcomes(persistence, delay_days):
    noise = np.random.default_rng(0).normal(size=200 * 24)
    real = 4000 + lfilter([500 * np.sqrt(1 - persistence**2)], [1, -persistence], noise)
    trader, delay = Trader(horizon="24h"), 24 * delay_days
    for hour in range(delay, len(real)):
        outcome = Outcome(START + (hour - delay) * HOUR, real[hour - delay], CAPACITY_KW, True)
        forecast = trader.forecast(START + (hour + 1) * HOUR, outcomes=(outcome,))
    paths, days = scenarios(forecast, CAPACITY_KW, 2000), real.reshape(-1, 24)
    assert np.diff(paths).std() == pytest.approx(np.diff(real).std(), rel=0.15)
    assert paths.sum(axis=1).std() == pytest.approx(days.sum(axis=1).std(), rel=0.15)


def test_errors_last_longer_past_the_end_of_the_weather():
    second_day = Period(START + DAY, START + 2 * DAY)
    forecast = Trader(horizon="48h").forecast(START, weather_gaps=(second_day,))
    first, second = scenarios(forecast, CAPACITY_KW, 2000).reshape(-1, 2, 24).sum(axis=2).T
    assert second.std() > 1.1 * first.std()


def test_a_ramp_is_as_likely_as_the_paths_say_with_or_without_a_reading():
    trader = Trader(step="10min")
    forecast = trader.forecast(START, 4000, 200 * np.sqrt(np.arange(1, 25)) * 2, newest=3700)
    changes = scenarios(forecast, CAPACITY_KW, 5000)[:, :6] - 3700
    assert forecast.ramps.rise == pytest.approx(np.mean(changes.max(axis=1) > 1230), abs=0.04)
    assert forecast.ramps.fall == pytest.approx(np.mean(changes.min(axis=1) < -1230), abs=0.04)
    blind = trader.forecast(START + 600, np.linspace(500, 8000, 24), 50).ramps
    assert (blind.rise, blind.fall) == (1, 0)
    suspect = trader.forecast(START + 1200, 4000, 50, newest=4.0, reasons=(Reason.NO_FEED,)).ramps
    assert (suspect.rise, suspect.fall) == (0, 0)
    assert Trader().forecast(START, [500, 4000, 4000, 4000], 50).ramps.rise == 1


def test_a_periods_energy_is_that_of_the_paths():
    forecast = Trader(horizon="24h").forecast(START, np.linspace(2000, 6000, 24))
    found = energy(forecast, CAPACITY_KW, START + 2 * HOUR, START + 14 * HOUR)
    totals = scenarios(forecast, CAPACITY_KW, 5000)[:, 2:14].sum(axis=1) / 1000
    assert found.mean == pytest.approx(forecast.mean[2:14].sum() / 1000, abs=1e-4)
    np.testing.assert_allclose(found.quantiles, np.quantile(totals, LEVELS), rtol=0.015)
    half = energy(forecast, CAPACITY_KW, START, START + HOUR // 2)
    np.testing.assert_allclose(half.quantiles, forecast.quantiles[0] / 2000, atol=1e-4)


def test_the_calmest_window_is_found_among_hourly_points_too():
    trader = Trader(step="15min", horizon="7d")
    starts = trader.site.grid.edges[:-1]
    is_calm = (starts >= 4 * DAY) & (starts < 4 * DAY + 6 * HOUR)
    forecast = trader.forecast(START, np.where(is_calm, 1000, 4000))
    window = calmest_window(forecast, CAPACITY_KW, 6 * HOUR)
    assert (window.start, window.end, window.mean) == (START + 96 * HOUR, START + 102 * HOUR, 6)
    assert calmest_window(forecast, CAPACITY_KW, HOUR, end=START + DAY).start == START
    stormy = replace(forecast, warnings=(StormWarning(START, START + 99 * HOUR, 0.7),))
    assert calmest_window(stormy, CAPACITY_KW, 6 * HOUR).start == START + 99 * HOUR
    with pytest.raises(InputError, match="storm"):
        calmest_window(stormy, CAPACITY_KW, HOUR, end=START + DAY)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: energy(f, CAPACITY_KW, START - 1), "from 2014-01-01T00:00:00Z to"),
        (lambda f: energy(f, CAPACITY_KW, START, START), "end after it starts"),
        (lambda f: energy(Forecast.stale(START), CAPACITY_KW), "stale"),
        (lambda f: calmest_window(f, CAPACITY_KW, 5 * HOUR), "at most the 4h"),
        (lambda f: scenarios(f, CAPACITY_KW, 10**9), "count must be from 1"),
    ],
)
def test_what_the_forecast_cannot_answer_is_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask(Trader().forecast(START))


def test_paths_are_zero_as_often_as_a_calm_is_between_the_quantiles():
    forecast = Trader().forecast(START, 100, 500)
    calm = replace(forecast, quantiles=forecast.quantiles.clip(min=0))
    paths = scenarios(calm, CAPACITY_KW, 2000)
    assert np.mean(paths == 0) == pytest.approx(norm.cdf(0, 100, 500), abs=0.02)
    np.testing.assert_allclose(np.quantile(paths, LEVELS, axis=0).T, calm.quantiles, atol=5)


def test_it_learns_that_a_part_of_the_error_is_there_from_the_first_lead():
    noise = np.random.default_rng(0).normal(size=(2, 60 * 144))
    real = 4000 + lfilter([490 * np.sqrt(1 - 0.995**2)], [1, -0.995], noise[0]) + 100 * noise[1]
    trader = Trader(step="10min")
    for step, value in enumerate(real):
        forecast = trader.forecast(START + 600 * (step + 1), newest=value)
    paths = scenarios(forecast, CAPACITY_KW, 2000)
    assert np.corrcoef(paths[:, 0], paths[:, -1])[0, 1] > 0.35
