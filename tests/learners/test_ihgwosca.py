import numpy as np
import pytest

from streamcast.learners.ihgwosca import minimise

LOWER, UPPER = np.array([-5.0, 0.0]), np.array([10.0, 15.0])


def bowl(point):
    return float(((point - [2, 11]) ** 2).sum())


def branin(point):
    x, y = point
    valley = y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("objective", "least"),
    [(bowl, 0), (branin, 0.397887), (lambda point: bowl(point) - 7, -7), (np.sum, -5)],
    ids=["bowl", "branin", "negative", "corner"],
)
def test_it_finds_known_optima(objective, least, seed):
    optimum = minimise(objective, LOWER, UPPER, budget=1000, seed=seed)
    assert optimum.value == pytest.approx(least, abs=0.01)
    assert objective(optimum.position) == optimum.value


def test_it_beats_random_search_in_eight_dimensions():
    centre = np.linspace(0.2, 0.9, 8)
    found = minimise(lambda x: ((x - centre) ** 2).sum(), np.zeros(8), np.ones(8), budget=400)
    guesses = np.random.default_rng(0).random((400, 8))
    assert found.value < 0.5 * ((guesses - centre) ** 2).sum(axis=1).min()


@pytest.mark.parametrize("budget", [1, 2, 10, 37])
def test_it_spends_exactly_its_budget_within_the_bounds_from_the_start(budget):
    tried = []
    start = np.array([2.0, 11.0])
    optimum = minimise(
        lambda x: tried.append(x) or bowl(x), LOWER, UPPER, budget=budget, start=start
    )
    assert len(tried) == budget
    assert all(((point >= LOWER) & (point <= UPPER)).all() for point in tried)
    np.testing.assert_allclose([tried[0], optimum.position], [start, start])


def test_the_seed_decides_the_search():
    values = [minimise(bowl, LOWER, UPPER, budget=30, seed=seed).value for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


def test_failed_evaluations_count_as_the_worst():
    optimum = minimise(lambda x: bowl(x) if x[1] > 10.5 else np.nan, LOWER, UPPER, budget=500)
    assert optimum.value < 0.05
    assert minimise(lambda x: np.nan, LOWER, UPPER, budget=30).value == np.inf
