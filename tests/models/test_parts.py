import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, nnls

from streamcast.errors import NumericalError
from streamcast.learners.ridge import NormalEquations
from streamcast.models.power.stacking import PRIOR_HOURS, Combiner
from streamcast.models.power.network import NewestComponents
from streamcast.models.power.context import Context
from streamcast.models.interface import LEVELS, Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.models.power.network import NetworkMember
from streamcast.models.power.members import DECOMPOSITIONS, decomposers
from streamcast.models.weather.curve import PowerCurve
from streamcast.models.quantiles import Quantiles
from streamcast.models.running import Moments, RunningMean, RunningValue
from streamcast.times import DAY, HOUR
from tests.support import farm
from tests.support.engines import as_intervals, feed, new_engine

GRID = Grid(HOUR, leads=2, window_steps=1000)
FOREVER = Memory(1e15)


def windows(values, measured=None):
    measured = np.ones(len(values), bool) if measured is None else measured
    return [Window(HOUR * n, values[:n], measured[:n], {}) for n in range(1, len(values) + 1)]


def test_a_ledger_pairs_rows_with_measured_outcomes_once_they_are_all_due():
    ledger, measured = Ledger(GRID), np.array([1, 1, 0, 1, 1, 1], bool)
    for window in windows(np.arange(6.0), measured):
        ledger.record(window, 10 * window.values[-1:])
    rows, outcomes, newest = ledger.settle(window)
    assert_array_equal(rows, 10 * newest)
    assert_array_equal(newest, [[0], [1], [3]])
    assert_array_equal(outcomes, [[1, np.nan], [np.nan, 3], [4, 5]])
    assert ledger.settle(window) is None


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_ledger_keeps_its_rows_as_it_grows_settles_and_is_restored(dtype):
    ledger, row, settled = Ledger(GRID, dtype=dtype), np.empty((2, 3)), []
    for window in windows(np.arange(200.0)):
        row[:] = window.values[-1]
        ledger.record(window, row)
        if len(window.values) in (3, 70, 71, 200):
            settled.append(ledger.settle(window).rows)
            state, ledger = ledger.state(), Ledger(GRID, dtype=dtype)
            ledger.restore(state)
    assert_array_equal(np.concatenate(settled)[:, 1, 2], np.arange(198))


def test_normal_equations_solve_a_weighted_ridge_regression_on_fading_rows():
    rng, equations = np.random.default_rng(0), NormalEquations(5, 2)
    design, targets, weights = rng.normal(size=(40, 5)), rng.random((40, 2)), rng.random((40, 1))
    penalties = rng.random(5)
    for batch in (slice(20), slice(20, None)):
        equations.add(design[batch], targets[batch], weights[batch], kept=0.5)
    weights[:20] /= 2
    gram = design.T @ (weights * design)
    best = np.linalg.solve(
        gram + np.diag(penalties * np.diag(gram)), design.T @ (weights * targets)
    )
    assert_allclose(equations.solve(penalties), best, atol=1e-5)
    with pytest.raises(NumericalError):
        equations.solve(penalties - 2)


def test_normal_equations_bear_repeated_and_empty_features_at_the_least_penalty():
    rng, equations = np.random.default_rng(0), NormalEquations(90, 1)
    design = rng.normal(size=(500, 2)) @ rng.normal(size=(2, 90)) * np.geomspace(1e-4, 1e2, 90)
    design[:, 40] = 0
    equations.add(design, design[:, -1:], np.ones((500, 1)), kept=0)
    assert_allclose(
        design @ equations.solve(np.full(90, 1e-4)), design[:, -1:], rtol=0.01, atol=0.01
    )


@pytest.mark.parametrize("kind", ["elm", "snn", "rvfl", "rvfl-star"])
def test_every_kind_of_network_learns_a_daily_cycle(kind):
    values = 0.5 + 0.3 * np.sin(np.arange(24 * 40) * 2 * np.pi / 24)
    context, rng = Context(GRID, 30 * DAY), np.random.default_rng(0)
    network, misses = NetworkMember(GRID, FOREVER, context, None, kind, 0.01, rng), []
    for hour, window in enumerate(windows(values)[:-2]):
        if (forecast := network.predict(window)) is not None:
            misses.append(forecast - values[hour + 1 : hour + 3])
        if hour % 12 == 0:
            network.refit(window)
    # Persistence misses by up to 0.15.
    assert np.abs(misses[-24:]).max() < 0.01


def test_sites_share_their_constant_arrays_unless_their_seeds_differ():
    first, second, reseeded = (
        new_engine(seed=seed).model.seats["vmd"].member.weights for seed in (0, 0, 1)
    )
    assert first is second
    assert not np.array_equal(first, reseeded)


def test_a_weeks_filter_is_renewed_daily():
    components, renewals = NewestComponents(decomposers("compiled")["ssa"], GRID), []
    values = np.random.default_rng(0).random(300)
    for end in range(168, 240, 6):
        before = components.filter
        components.refit(Window(HOUR * end, values[end - 168 : end], np.ones(168, bool)))
        if components.filter is not before:
            renewals.append(end)
    assert renewals == [168, 192, 216]


@pytest.mark.parametrize("seed", range(5))
def test_the_combiner_finds_the_best_weights_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    values, prior = rng.random(200), np.array([0, 0.5, 0.5])
    errors = rng.normal(size=(200, 2, 3)) @ rng.normal(0, 0.1, (3, 3))
    combiner = Combiner(GRID, FOREVER, prior)
    for n, window in enumerate(windows(values)[:-2]):
        combiner.combine(window, values[n + 1 : n + 3] + errors[n].T, np.ones(3, bool))
    combiner.refit(windows(values)[-1])

    first = errors[:-2, 0]
    shrink = PRIOR_HOURS * (first**2).mean(axis=0).min()
    best = minimize(
        lambda w: ((first @ w) ** 2).sum() + shrink * ((w - prior) ** 2).sum(),
        prior,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    assert_allclose(combiner.weights[:, 0], best.x, atol=1e-3)


def test_the_combiner_weighs_nearly_equal_members_as_an_exact_solver_does():
    rng, prior = np.random.default_rng(0), np.r_[0, 0, np.ones(8)] / 8
    combiner = Combiner(GRID, FOREVER, prior)
    errors = rng.normal(size=(2, 1, 500)) + rng.normal(0, 0.05, (2, 10, 500))
    combiner.products, combiner.mass = errors @ errors.transpose(0, 2, 1), 1e5
    weights = combiner._solve()[:, 0]

    scale = np.sqrt(PRIOR_HOURS / combiner.mass * (errors[0] ** 2).sum(axis=1).min())
    rows = np.vstack([errors[0].T, scale * np.eye(10), np.full(10, 1e4)])
    exact = nnls(rows, np.r_[np.zeros(500), scale * prior, 1e4])[0]
    assert (exact == 0).any()
    assert_allclose(weights, exact, atol=1e-3)


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_newest_components_add_up_to_the_newest_value_and_change(name):
    values = farm.power_kw(3) / farm.CAPACITY_KW
    components = NewestComponents(decomposers("compiled")[name], Grid(600, 24, 1008))
    components.refit(windows(values)[300])
    levels, changes = components.at(windows(values)[-1]).reshape(2, -1)
    assert_allclose([levels.sum(), changes.sum()], [values[-1], values[-1] - values[-2]])


def test_quantiles_that_have_changed_places_find_their_own_levels_again():
    grid, memory = Grid(HOUR, leads=1, window_steps=48), Memory(60 * DAY)
    quantiles, context = Quantiles(grid, memory), Context(grid, 30 * DAY)
    quantiles.coefficients[:, 0] = quantiles.coefficients[:, 0, ::-1]
    values = np.random.default_rng(0).normal(0.5, 0.05, 24 * 120)
    issued = []
    for hour, window in enumerate(windows(values)):
        if hour % 6 == 0:
            quantiles.refit(window)
        issued.append(quantiles.predict(window, context.at(window), np.array([0.5]), 1)[0])
    below = (values[-1000:, None] < np.array(issued[-1001:-1])).mean(axis=0)
    assert_allclose(below, LEVELS, atol=0.05)


def test_a_power_curve_follows_the_site():
    curve, speeds = (
        PowerCurve(GRID, Memory(60 * DAY)),
        np.random.default_rng(0).uniform(0, 20, 3000),
    )
    for speed in speeds:
        curve.learn(speed, speed / 40)
    assert_allclose(curve(np.array([5.0, 10, 15])), [0.125, 0.25, 0.375], atol=0.02)


def test_running_statistics_match_their_definitions():
    rows = np.random.default_rng(0).normal(5, 2, (30, 3))
    moments, running = Moments(3), RunningMean(3, steps=10)
    for batch in np.split(rows, 3):
        moments.add(batch, np.ones((10, 1)), kept=1)
    for row in rows:
        running.update(row)
    assert_allclose([moments.mean, moments.deviation], [rows.mean(axis=0), rows.std(axis=0)])
    single = RunningValue(steps=10)
    assert_allclose([single.update(value) for value in rows[:, 0]][-1], running.mean[0])
    assert_allclose(running.mean, np.average(rows, axis=0, weights=np.exp(np.arange(30) / 10)))


def test_state_does_not_grow_with_time():
    engine, sizes = new_engine(step="1h"), []
    events = as_intervals(farm.power_kw(56)[::6], step=HOUR)
    for part in (events[:240], events[240:]):
        feed(engine, part)
        sizes.append(sum(array.nbytes for array in engine.state().values()))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(("memory", "least", "most"), [("0s", 40, 48), ("60d", 200, 240)])
def test_memory_decides_whether_rows_outlive_the_window(memory, least, most):
    engine = new_engine(step="1h", window="2d", memory=memory)
    feed(engine, as_intervals(np.random.default_rng(0).uniform(0, 8000, 240), step=HOUR))
    assert least <= engine.model.seats["plain"].member.mass <= most
