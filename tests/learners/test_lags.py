import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.stattools import pacf

from streamcast.learners.lags import (
    gram_schmidt_ranking,
    partial_autocorrelations,
    phase_space,
    significant_lags,
    thinned,
)
from tests.support import farm


def test_partial_autocorrelations_match_statsmodels():
    power = farm.power_kw(7)
    expected = pacf(power, 48, method="ywm")[1:]
    np.testing.assert_allclose(partial_autocorrelations(power, 48), expected, atol=1e-9)


def test_pacf_finds_the_order_of_an_autoregression():
    series = lfilter([1], [1, 0, 0, -0.7], np.random.default_rng(0).normal(size=5000))
    assert significant_lags(series, 5).tolist() == [2]


@pytest.mark.parametrize("seed", range(5))
def test_gram_schmidt_is_forward_selection_by_least_squares(seed):
    rng = np.random.default_rng(seed)
    columns, target = rng.normal(size=(60, 12)).cumsum(axis=1), rng.normal(size=60)
    chosen = []
    for _ in range(6):
        others = [column for column in range(12) if column not in chosen]
        residuals = [np.linalg.lstsq(columns[:, [*chosen, c]], target)[1][0] for c in others]
        chosen.append(others[np.argmin(residuals)])
    assert gram_schmidt_ranking(columns, target, 6).tolist() == chosen


def test_gram_schmidt_passes_over_columns_that_hold_nothing_new():
    a, b = np.random.default_rng(0).normal(size=(2, 30))
    ranking = gram_schmidt_ranking(np.column_stack([b, a, 0 * a, a]), 3 * a + b, 4)
    assert ranking.tolist() == [1, 0]


def test_a_flat_series_falls_back_on_the_newest_value():
    assert significant_lags(np.zeros(50), 10).tolist() == [0]
    assert gram_schmidt_ranking(np.zeros((50, 4)), np.zeros(50), 3).tolist() == [0]


def test_phase_space_lags_are_evenly_spaced():
    assert phase_space(delay=3, dimension=4).tolist() == [0, 3, 6, 9]


@pytest.mark.parametrize("span", [1, 48, 49, 50, 240, 2880])
def test_thinning_keeps_both_ends_and_repeats_nothing(span):
    kept = thinned(span, 48)
    assert (len(kept), kept[0], kept[-1]) == (min(span, 48), 0, span - 1)
    assert (np.diff(kept) > 0).all()
