"""The learners against scikit-learn, closed forms and worked examples."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge

from streamcast.learners.networks import (
    AdaBoostRt,
    Kelm,
    Learner,
    Network,
    RandomLayer,
    TrimmedCommittee,
)

RNG = np.random.default_rng(0)
INPUTS, UNSEEN = RNG.random((2, 120, 5))
TARGETS = np.column_stack([np.sin(3 * INPUTS[:, 0]), INPUTS[:, 1] * INPUTS[:, 2], INPUTS[:, 3]])
WITH_GAPS = np.where(RNG.random(TARGETS.shape) < [0, 0.1, 0.6], np.nan, TARGETS)
WEIGHTS = RNG.uniform(0.5, 1.5, len(INPUTS))


class Fixed(Learner):
    """Always gives the same answers, and remembers the weights that it was given."""

    def __init__(self, *answers):
        self.answers = np.array(answers, dtype=float)[:, None]

    def fit(self, inputs, targets, weights=None):
        self.weights = weights

    def predict(self, inputs):
        return self.answers


@pytest.mark.parametrize(
    ("kind", "links", "bias"), [("elm", 0, 0), ("snn", 0, 1), ("rvfl", 1, 0), ("rvfl-star", 1, 1)]
)
def test_the_four_networks_differ_in_direct_links_and_output_bias(kind, links, bias):
    layer = RandomLayer(kind, 5, 7, np.random.default_rng(0))
    hidden = expit(INPUTS @ layer.weights + layer.biases)
    expected = np.hstack([hidden, *[INPUTS] * links, np.ones((len(INPUTS), bias))])
    np.testing.assert_allclose(layer.design(INPUTS), expected)
    np.testing.assert_allclose(layer.design(INPUTS[0]), expected[0])
    assert layer.width == expected.shape[1]


def test_a_network_with_almost_no_ridge_is_the_pseudo_inverse():
    network = Network("elm", 6, 1e-10, (0,))
    network.fit(INPUTS, TARGETS)
    expected = np.linalg.pinv(network.design(INPUTS)) @ TARGETS
    np.testing.assert_allclose(network.output_weights, expected, rtol=1e-5)


def test_direct_links_and_a_bias_extrapolate_a_plane():
    network = Network("rvfl-star", 3, 1e-10, (0,))
    network.fit(INPUTS, 2 + INPUTS[:, :1])
    np.testing.assert_allclose(network.predict(5 * UNSEEN), 2 + 5 * UNSEEN[:, :1], atol=1e-3)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("name", ["network", "kelm"])
def test_each_output_is_scikit_learns_fit_on_its_own_measured_rows(name, weights):
    if name == "network":
        learner, peer = Network("rvfl", 12, 0.01, (0,)), Ridge(0.01, fit_intercept=False)
        features = learner.design
    else:
        learner, peer = Kelm(c=50, width=2), KernelRidge(alpha=1 / 50, kernel="rbf", gamma=1 / 2)
        features = np.asarray
    learner.fit(INPUTS, WITH_GAPS, weights)
    for target, answer in zip(WITH_GAPS.T, learner.predict(UNSEEN).T, strict=True):
        rows = ~np.isnan(target)
        peer.fit(features(INPUTS[rows]), target[rows], None if weights is None else weights[rows])
        np.testing.assert_allclose(answer, peer.predict(features(UNSEEN)), atol=1e-8)


def test_a_trimmed_committee_drops_the_answers_farthest_from_the_mean():
    answers = [(1, 50), (2, 4), (3, 5), (40, 6), (-30, 60)]
    committee = TrimmedCommittee([Fixed(*pair) for pair in answers], drop=2)
    assert committee.predict(INPUTS[:2]).tolist() == [[2], [5]]


def test_adaboost_follows_a_worked_example():
    first, second, third = Fixed(1, 1, 1, 1.8), Fixed(1, 1, 1.6, 1), Fixed(1.18, 1, 1, 1)
    boosted = AdaBoostRt([first, second, third], threshold=0.2)
    boosted.fit(INPUTS[:4], np.ones((4, 1)))
    # One row in four is wrong, so the other three shrink to a quarter.
    np.testing.assert_allclose(second.weights / 4, np.array([1, 1, 1, 4]) / 7)
    np.testing.assert_allclose(third.weights / 4, np.array([1, 1, 7, 4]) / 13)
    # The RMSE fell from 0.4 to 0.3, so the threshold is 0.2 * 5/6 and an error of 0.18 is wrong.
    # Its weight of 1/13 counts as half a row in four, the least that an error rate can be.
    votes = np.log([4, 7, 8])
    expected = np.average([first.answers, second.answers, third.answers], axis=0, weights=votes)
    np.testing.assert_allclose(boosted.predict(INPUTS[:4]), expected)


@pytest.mark.parametrize(("second_error", "wrong"), [(0.6, True), (1.2, False)])
def test_adaboosts_threshold_moves_with_the_error(second_error, wrong):
    members = [Fixed(1, 1, 1, 1.8), Fixed(1, 1, 1 + second_error, 1), Fixed(1.2, 1, 1, 1)]
    last = Fixed(1, 1, 1, 1)
    AdaBoostRt([*members, last], threshold=0.2).fit(INPUTS[:4], np.ones((4, 1)))
    assert (last.weights[0] > last.weights[1]) == wrong


def test_boosting_beats_its_weak_members():
    members = [Network("elm", 8, 1e-6, (seed,)) for seed in range(20)]
    boosted = AdaBoostRt(members, threshold=0.2)
    boosted.fit(INPUTS, TARGETS[:, :1])
    truth = np.sin(3 * UNSEEN[:, :1])
    errors = [np.mean((each.predict(UNSEEN) - truth) ** 2) for each in [boosted, *members]]
    assert errors[0] < np.median(errors[1:])


@pytest.mark.parametrize("answer", [0, 9], ids=["all-right", "all-wrong"])
def test_adaboost_copes_when_no_row_differs(answer):
    boosted = AdaBoostRt([Fixed(answer, answer) for _ in range(30)], threshold=0.2)
    boosted.fit(INPUTS[:2], np.zeros((2, 1)))
    np.testing.assert_allclose(boosted.predict(INPUTS[:2]), answer)
