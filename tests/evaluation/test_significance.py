from itertools import permutations, product
from math import inf

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import signal, stats

from streamcast.evaluation.significance import diebold_mariano, rank_test


@pytest.mark.parametrize("decimals", [0, 6], ids=["with ties", "without"])
def test_rank_tests_agree_with_scipy_and_with_an_analysis_of_variance(decimals):
    errors = np.random.default_rng(0).normal([0, 0.3, 0.6, 1], size=(12, 4)).round(decimals)
    test, ranks = rank_test(errors), stats.rankdata(errors, axis=1)
    assert test.mean_ranks == pytest.approx(ranks.mean(axis=0))
    assert (test.friedman, test.friedman_p) == pytest.approx(stats.friedmanchisquare(*errors.T))
    # Iman and Davenport's F is that of the models in a two-way analysis of the ranks.
    blocks, models = np.repeat(np.eye(12), 4, axis=0), np.tile(np.eye(4), (12, 1))[:, 1:]
    full = sm.OLS(ranks.ravel(), np.hstack([blocks, models])).fit()
    expected = full.compare_f_test(sm.OLS(ranks.ravel(), blocks).fit())[:2]
    assert (test.iman_davenport, test.iman_davenport_p) == pytest.approx(expected)


@pytest.mark.parametrize(("models", "q"), [(2, 1.960), (4, 2.569), (10, 3.164)])
def test_critical_difference_follows_demsars_table(models, q):
    test = rank_test(np.random.default_rng(0).random((14, models)))
    expected = q * np.sqrt(models * (models + 1) / (6 * 14))
    assert test.critical_difference == pytest.approx(expected, rel=3e-4)


def test_full_agreement_in_few_blocks_is_not_certainty():
    test = rank_test(np.tile([1.0, 2.0], (3, 1)))
    assert test.iman_davenport == inf
    assert test.iman_davenport_p == pytest.approx(stats.binomtest(3, 3).pvalue)


def test_few_blocks_are_found_to_differ_by_chance_at_most_once_in_twenty():
    orders = list(permutations([1.0, 2.0, 3.0]))
    tests = [rank_test(np.array([orders[0], *rest])) for rest in product(orders, repeat=2)]
    assert 0 < np.mean([test.iman_davenport_p < 0.05 for test in tests]) <= 0.05


def test_equal_models_do_not_differ():
    test = rank_test(np.ones((5, 3)))
    assert (test.friedman_p, test.iman_davenport_p) == (1, 1)
    assert diebold_mariano(np.zeros(500), leads=1) is None


def correlated(rng, steps):
    """As overlapping forecasts in lasting weather give."""
    return signal.lfilter(np.ones(12), [1, -0.8], rng.normal(size=steps + 100))[100:]


def test_diebold_mariano_agrees_with_statsmodels():
    differences = correlated(np.random.default_rng(0), 1500) - 3
    test = diebold_mariano(differences, leads=12)
    robust = {"maxlags": test.lags, "use_correction": False}
    fit = sm.OLS(differences, np.ones(1500)).fit(cov_type="HAC", cov_kwds=robust)
    assert test.statistic == pytest.approx(fit.tvalues[0])
    assert test.p_value > fit.pvalues[0]


def test_diebold_mariano_keeps_its_level_under_autocorrelation_and_gaps():
    rng = np.random.default_rng(1)
    samples = np.array([correlated(rng, 2000) for _ in range(400)])
    naive = stats.ttest_1samp(samples, 0, axis=1).pvalue
    samples[:, 500:700] = samples[:, ::17] = np.nan
    level, power = (
        np.mean([diebold_mariano(sample + shift, leads=12).p_value < 0.05 for sample in samples])
        for shift in (0, 6)
    )
    assert np.mean(naive < 0.05) > 0.5
    assert 0.02 < level < 0.1
    assert power > 0.9


def test_too_few_forecasts_give_no_test():
    assert diebold_mariano(np.arange(100.0), leads=24) is None
    assert diebold_mariano(np.full(100, np.nan), leads=1) is None
