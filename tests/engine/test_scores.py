from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from streamcast.engine.scores import ErrorSums, League, error_terms
from streamcast.times import DAY, HOUR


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
    assert astuple(near)[:7] == ("acme", 0, HOUR, 2, 0.4, 0.1, 0.75)
    assert (near.better, far.better, far.gain) == ("unclear", "provider", -1)


@pytest.mark.parametrize("gain", [0, 0.2])
def test_the_leagues_interval_holds_the_true_gain_though_errors_persist(gain):
    random, starts, rows = np.random.default_rng(0), HOUR * np.arange(30 * 24), []
    for _ in range(200):
        shared, own, other = lfilter([1], [1, -0.9], random.normal(size=(3, len(starts))))
        league = League()
        league.add("acme", starts, DAY, (1 - gain) * (shared + own), shared + other, np.zeros(1))
        rows += league.rows(capacity=1)
    assert 0.9 <= np.mean([row.low < gain < row.high for row in rows]) <= 0.99
    assert (np.mean([row.better == "streamcast" for row in rows]) > 0.5) == bool(gain)
