import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from streamcast.engine.scores import ErrorSums, League, error_terms
from streamcast.evaluation.backtest import run_backtest
from streamcast.ingest.series import Series
from streamcast.times import DAY, HOUR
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


def test_a_forecast_without_a_feed_counts_for_errors_and_not_for_skill():
    points = np.full((3, 8), 0.5)
    terms = error_terms(points, np.array([0.2, np.nan, 0.2]), np.array([0.4, 0.0, np.nan]))
    sums = ErrorSums(terms.sum(axis=0, keepdims=True))
    assert (sums.count, sums.paired_count, sums.share_below[0, 0]) == (2, 1, 1)
    assert (sums.nmae, sums.skill) == (pytest.approx(0.3), pytest.approx(0.5))
    assert sums.persistence_nmae == pytest.approx(0.2)


def test_the_league_compares_on_the_same_targets_by_span():
    league, starts, leads = League(), np.arange(3)[:, None] * DAY, np.array([HOUR, 2 * HOUR])
    theirs = np.array([[4, 1], [np.nan, 1], [4, 1]])
    league.add("acme", starts, leads, np.array([[1, 2], [99, 2], [1, 2]]), theirs, np.zeros(1))
    near, far = league.rows(capacity=10)
    assert near[:7] == ("acme", 0, HOUR, 2, 0.4, 0.1, 0.75)
    assert (near.verdict, far.verdict, far.gain) == ("unclear", "provider", -1)


@pytest.mark.parametrize("gain", [0, 0.2])
def test_the_leagues_interval_holds_the_true_gain_though_errors_persist(gain):
    random, starts, rows = np.random.default_rng(0), HOUR * np.arange(30 * 24), []
    for _ in range(200):
        shared, own, other = lfilter([1], [1, -0.9], random.normal(size=(3, len(starts))))
        league = League()
        league.add("acme", starts, DAY, (1 - gain) * (shared + own), shared + other, np.zeros(1))
        rows += league.rows(capacity=1)
    assert 0.9 <= np.mean([row.low < gain < row.high for row in rows]) <= 0.99
    assert (np.mean([row.verdict == "streamcast" for row in rows]) > 0.5) == bool(gain)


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
