import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamcast.engine.scores import ErrorSums, error_terms
from streamcast.evaluation.backtest import run_backtest
from streamcast.ingest.series import Series
from tests.support import farm
from tests.support.engines import as_intervals, feed, new_engine


def test_scores_of_a_worked_example():
    bands = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    points = np.array([[0.4, *bands], [0.4, *bands]])
    terms = error_terms(points, persistence=np.array([0.55, 0.15]), outcome=np.array([0.35, 0.65]))
    sums = ErrorSums(terms.sum(axis=0, keepdims=True))
    assert (sums.bias, sums.nmae) == (pytest.approx(-0.1), pytest.approx(0.15))
    assert sums.skill == pytest.approx(1 - np.hypot(0.05, 0.25) / np.hypot(0.2, 0.5))
    assert_allclose(sums.coverage, [[1, 0.5, 0.5]])


def test_a_calm_that_was_foreseen_counts_as_calibrated():
    sums = ErrorSums(error_terms(np.zeros((1, 8)), np.zeros(1), -0.001))
    assert_allclose(sums.coverage, [[0.9, 0.8, 0.5]])
    assert np.isnan(ErrorSums(0 * sums.table).skill).all()


def test_live_scores_equal_a_backtests_across_gaps():
    values = farm.power_kw(4)
    values[[50, 51, 300]] = values[400:430] = np.nan
    engine = new_engine(model="new-reference")
    feed(engine, as_intervals(values))
    series = Series(farm.START, farm.STEP, values)
    backtest = run_backtest(series, engine.settings, score_from=farm.START)
    assert_allclose(engine.view().total.table, backtest.errors.table, atol=1e-9)
    assert_allclose(engine.view().total_ramps.table, backtest.ramps.table, atol=1e-9)


def test_rolling_scores_forget_what_is_older_than_a_week():
    engine = new_engine(model="persistence", step="1h")
    feed(engine, as_intervals([0, 5000] * 24 + [0] * 24 * 8, step=3600))
    view = engine.view()
    assert view.total.nmae[0] > 0.1
    assert view.rolling.nmae[0] == 0
    assert 162 <= view.rolling.count[0] <= 168


def test_the_view_pairs_the_newest_value_with_what_was_forecast_for_it():
    engine = new_engine(model="persistence", horizon="40min")
    feed(engine, as_intervals([100, 200, 300, 400]))
    assert_allclose(engine.view().forecast_for_newest, [300, 200, 100, np.nan])
