"""What the default model achieves, on the bundled farm and on series with a known answer."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from streamcast.ingest.series import Series
from streamcast.times import DAY, HOUR
from tests.support import farm
from tests.support.engines import run_backtest, site_settings


def hourly_backtest(values, score_from=None, **keys):
    series, site = Series(farm.START, HOUR, values), site_settings(step="1h", **keys)
    return run_backtest(series, site, score_from=score_from)


@cache
def on_the_farm(model):
    series = Series(farm.START, farm.STEP, farm.power_kw(35))
    return run_backtest(series, site_settings(model=model))


def test_it_beats_both_baselines_by_a_believable_margin_with_honest_bands_and_ramps():
    online = on_the_farm("online")
    assert (online.errors.skill > 0).all()
    assert online.errors.skill.mean() > on_the_farm("new-reference").errors.skill.mean()
    assert online.errors.skill[0] < 0.1, "more than this from power alone means a leak"
    # Four weeks hold about 170 independent outcomes at 4 h: this is two standard errors.
    assert online.errors.worst_calibration < 0.075
    assert (online.ramps.skill > 0).all()


@pytest.mark.parametrize("memory", ["60d", "0s"])
def test_a_farms_first_calm_is_no_surprise(memory):
    backtest = hourly_backtest(farm.power_kw(11).reshape(-1, 6).mean(axis=1), memory=memory)
    is_calm = backtest.values <= 0
    assert is_calm.any()
    assert backtest.mean[is_calm, 0].max() < 0.08 * farm.CAPACITY_KW


def test_it_finds_no_skill_in_a_random_walk():
    walk = 4100 + np.cumsum(np.random.default_rng(1).normal(0, 30, 24 * 60))
    assert abs(hourly_backtest(walk).errors.skill.mean()) < 0.02


def test_it_nears_the_best_possible_error_on_a_known_process():
    noise = np.random.default_rng(2).normal(0, 200, 24 * 120)
    backtest = hourly_backtest(4100 + lfilter([1], [1, -1.3, 0.5], noise))
    late = backtest.issued_at > farm.START + 80 * DAY
    errors = (backtest.mean[:-1, 0] - backtest.values[1:])[late[:-1]]
    assert np.sqrt(np.nanmean(errors**2)) < 1.1 * 200


def test_the_new_reference_learns_the_correlation_at_each_lead():
    noise = np.random.default_rng(3).normal(0, 400, 24 * 100)
    values = 3000 + lfilter([1], [1, -0.8], noise)
    values[-1] = 6000
    forecast = hourly_backtest(values, model="new-reference").mean[-1]
    np.testing.assert_allclose(forecast, 3000 + 3000 * 0.8 ** np.arange(1, 5), rtol=0.06)


@pytest.mark.parametrize("level", [0, -15, farm.CAPACITY_KW, np.nan])
def test_weeks_of_calm_outage_or_full_power_leave_the_bands_honest(level):
    usual = farm.power_kw(56).reshape(-1, 6).mean(axis=1)
    values = np.r_[usual[: 24 * 28], np.full(24 * 21, level), usual[24 * 28 :]]
    after = hourly_backtest(values, score_from=farm.START + 49 * DAY)
    undisturbed = hourly_backtest(usual, score_from=farm.START + 28 * DAY)
    # Any two quiet days move a model of this age by about two points.
    assert after.errors.worst_calibration < undisturbed.errors.worst_calibration + 0.03
    assert after.errors.skill.mean() > 0
