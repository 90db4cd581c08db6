import numpy as np
import pytest

from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.evaluation.backtest import run_published
from streamcast.evaluation.runner import Farm
from streamcast.ingest.series import Series
from tests.support import farm
from tests.support.engines import run_backtest


def settings(model, **others):
    return ForecastSettings(capacity_kw=farm.CAPACITY_KW, model=model, horizon="30min", **others)


def published(model, power_kw, **others):
    return run_published(Farm(Series(farm.START, farm.STEP, power_kw), settings(model, **others)))


def test_ednnrw_cuts_the_one_step_error_of_a_plain_rvfl_by_85_percent():
    month = farm.power_kw(31)
    hybrid, plain = (published(model, month).errors.nrmse[0] for model in ("ednnrw", "rvfl"))
    assert hybrid < 0.15 * plain


@pytest.mark.parametrize(("model", "leaks"), [("wpd-elm", True), ("rvfl", False)])
def test_the_future_enters_through_the_decomposition_alone(model, leaks):
    power = farm.power_kw(5)
    changed = np.r_[power[:650], power[650:] / 2]
    first, second = (published(model, values).mean[575:650] for values in (power, changed))
    assert np.allclose(first, second) != leaks


def test_it_says_that_it_uses_the_future_and_scores_what_a_live_run_would():
    power = farm.power_kw(5)
    power[[0, 100, 600]] = power[620:640] = np.nan
    result = published("wd-elm", power)
    assert result.uses_future
    assert "uses the future" in result.notes[0]
    assert result.score_from == farm.START + 4 * 86400
    assert np.isnan(result.mean[:575]).all()
    assert 0 <= np.nanmin(result.mean) <= np.nanmax(result.mean) <= farm.CAPACITY_KW
    series = Series(farm.START, farm.STEP, power)
    live = run_backtest(series, settings("persistence"), score_from=result.score_from)
    np.testing.assert_array_equal(
        result.errors.persistence_squared, live.errors.persistence_squared
    )
    np.testing.assert_array_equal(result.errors.count, live.errors.count)


def test_a_model_that_is_no_recipe_runs_live_on_the_same_period():
    result = published("persistence", farm.power_kw(5))
    assert not result.uses_future
    assert "ran live" in result.notes[0]
    assert result.errors.count[0] == 144


@pytest.mark.parametrize("power", [farm.power_kw(1), farm.power_kw(1)[:1], np.full(900, np.nan)])
def test_too_little_data_is_refused(power):
    with pytest.raises(InputError, match="too few measured values to train rvfl"):
        published("rvfl", power)


def test_extra_members_are_refused_and_not_ignored():
    with pytest.raises(InputError, match="extra members"):
        published("rvfl", farm.power_kw(5), extra_members=("elm",))
