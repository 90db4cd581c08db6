import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, nnls
from scipy.stats import norm

from streamcast.errors import NumericalError
from streamcast.learners.ridge import NormalEquations
from streamcast.models import views
from streamcast.models.calibrator import Calibrator, bound_mean
from streamcast.models.interface import LEVELS, Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.models.power.context import Context
from streamcast.models.power.members import DECOMPOSITIONS, decomposers
from streamcast.models.power.network import NetworkDesign, Networks, NewestComponents
from streamcast.models.power.stacking import PRIOR_HOURS, Stacking
from streamcast.models.running import Moments, RunningMean, RunningValue
from streamcast.models.weather.curve import PowerCurve
from streamcast.times import DAY, HOUR
from tests.support import farm
from tests.support.engines import as_intervals, feed, new_engine

GRID = Grid(HOUR, horizon_steps=2, window_steps=1000)
FOREVER = Memory(1e15)


def windows(values, measured=None):
    measured = np.ones(len(values), bool) if measured is None else measured
    return [Window(HOUR * n, values[:n], measured[:n]) for n in range(1, len(values) + 1)]


def test_a_ledger_pairs_rows_with_measured_outcomes_once_they_are_all_due():
    ledger, measured = Ledger(HOUR, GRID.graded.offsets), np.array([1, 1, 0, 1, 1, 1], bool)
    for window in windows(np.arange(6.0), measured):
        ledger.record(window.issued_at, 10 * window.values[-1:])
    _, rows, outcomes = ledger.settle(window)
    assert_array_equal(rows, [[0], [10], [20], [30]])
    assert_array_equal(outcomes, [[1, np.nan], [np.nan, 3], [3, 4], [4, 5]])
    assert ledger.settle(window) is None


def test_a_ledger_takes_each_lead_once_in_its_period():
    ledger, periods, leads = Ledger(HOUR), HOUR * np.array([1, 2]), HOUR * np.array([0, 8])
    for hour in range(1, 4):
        rows = np.array([[hour], [-hour]], float)
        ledger.record_due(hour * HOUR, leads, rows, (hour + 1) * HOUR, periods)
    assert (ledger.times // HOUR).tolist() == [1, 9, 2, 3, 11]
    assert ledger.rows.tolist() == [[1], [-1], [2], [3], [-3]]


def test_a_row_waits_for_a_late_outcome_but_not_for_ever():
    ledger, nothing = Ledger(HOUR), (np.empty(0), np.empty(0, bool))
    for day in range(3):
        ledger.record(day * DAY, np.array([day + 1.0]))
    assert ledger.settle(Window(30 * DAY, *nothing)) is None
    _, rows, outcomes = ledger.settle(Window(60 * DAY, *nothing, late=np.array([[DAY], [0.5]])))
    assert (rows.tolist(), outcomes.tolist()) == ([[2]], [[0.5]])
    ledger.settle(Window(71 * DAY, *nothing))
    assert ledger.times.tolist() == [2 * DAY]


def test_a_ledger_keeps_its_rows_as_it_grows_widens_settles_and_is_restored():
    ledger, settled = Ledger(HOUR, GRID.graded.offsets), []
    for hour, window in enumerate(windows(np.arange(200.0))):
        ledger.record(window.issued_at, np.full(2 + hour // 100, window.values[-1]))
        if hour in (2, 69, 70, 199):
            settled.append(ledger.settle(window).rows)
            state, ledger = ledger.state(), Ledger(HOUR, GRID.graded.offsets)
            ledger.restore(state)
    assert_array_equal(np.concatenate([rows[:, 1] for rows in settled]), np.arange(198))
    assert_array_equal(np.isnan(settled[-1][:, 2]), settled[-1][:, 0] < 100)


@pytest.mark.parametrize("step", [60, 300, 600, 900, 2700, 3600])
@pytest.mark.parametrize("hours", [3, 6, 36, 48, 51, 360])
def test_graded_leads_are_few_and_span_the_horizon(step, hours):
    grid = Grid(step, hours * HOUR // step, 0)
    places, lengths = grid.graded.places, np.diff(grid.edges)
    assert (places[0], places[-1]) == (0, grid.leads - 1)
    assert (np.diff(places) > 0).all()
    assert len(places) < 35
    assert_allclose(grid.graded.interpolation @ grid.graded.hours, grid.lead_hours)
    assert set(lengths[grid.edges[:-1] < 2 * DAY]) == {step}
    assert lengths.max() <= HOUR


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
    context, forecast, misses = Context(GRID, 30 * DAY), np.empty((1, 2)), []
    network = Networks({"bold": NetworkDesign(None, 0.01)}, kind, GRID, FOREVER, seed=0)
    for hour, window in enumerate(windows(values)[:-2]):
        if network.predict(window, context.advance(window), forecast).all():
            misses.append(forecast - values[hour + 1 : hour + 3])
        if hour % 12 == 0:
            network.refit(window)
    # Persistence misses by up to 0.15.
    assert np.abs(misses[-24:]).max() < 0.01


def test_sites_share_their_constant_arrays_unless_their_seeds_differ():
    first, second, reseeded = (
        new_engine(seed=seed).model.power.networks.weights for seed in (0, 0, 1)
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
def test_stacking_finds_the_best_weights_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    values, prior = rng.random(200), np.array([0, 0.5, 0.5])
    errors = rng.normal(size=(200, 2, 3)) @ rng.normal(0, 0.1, (3, 3))
    stacking = Stacking(GRID, FOREVER, prior)
    for n, window in enumerate(windows(values)[:-2]):
        stacking.combine(window, values[n + 1 : n + 3] + errors[n].T, np.ones(3, bool))
    stacking.refit(windows(values)[-1])

    first = errors[:-2, 0]
    shrink = PRIOR_HOURS * (first**2).mean(axis=0).min()
    best = minimize(
        lambda w: ((first @ w) ** 2).sum() + shrink * ((w - prior) ** 2).sum(),
        prior,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    assert_allclose(stacking.weights[:, 0], best.x, atol=1e-3)


def test_stacking_weighs_nearly_equal_members_as_an_exact_solver_does():
    rng, prior = np.random.default_rng(0), np.r_[0, 0, np.ones(8)] / 8
    stacking = Stacking(GRID, FOREVER, prior)
    errors = rng.normal(size=(2, 1, 500)) + rng.normal(0, 0.05, (2, 10, 500))
    stacking.products, stacking.mass = errors @ errors.transpose(0, 2, 1), 1e5
    weights = stacking._solve()[:, 0]

    scale = np.sqrt(PRIOR_HOURS / stacking.mass * (errors[0] ** 2).sum(axis=1).min())
    rows = np.vstack([errors[0].T, scale * np.eye(10), np.full(10, 1e4)])
    exact = nnls(rows, np.r_[np.zeros(500), scale * prior, 1e4])[0]
    assert (exact == 0).any()
    assert_allclose(weights, exact, atol=1e-3)


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_newest_components_add_up_to_the_newest_value_and_change(name):
    values = farm.power_kw(3) / farm.CAPACITY_KW
    components = NewestComponents(decomposers("compiled")[name], Grid(600, 24, 1008))
    components.refit(windows(values)[300])
    components.fill(values, ends := np.empty(components.size))
    levels, changes = ends.reshape(2, -1)
    assert_allclose([levels.sum(), changes.sum()], [values[-1], values[-1] - values[-2]])


def test_quantiles_that_have_changed_places_find_their_own_levels_again():
    calibrator, rng = Calibrator(Grid(HOUR, 1, 48), Memory(60 * DAY)), np.random.default_rng(0)
    rows, means = np.zeros((24, views.WEATHER)), np.full(24, 0.5)
    rows[:, views.DISPERSION] = 0.01
    calibrator.regressions[0].parameters()[1][0, :, 0] = np.linspace(4, -4, len(LEVELS))
    for _ in range(120):
        calibrator.learn(0, rows, means, rng.normal(0.5, 0.05, 24), np.ones(24))
    below = norm.cdf(calibrator.points(rows, 1, means)[0, 1:], 0.5, 0.05)
    assert_allclose(below, LEVELS, atol=0.05)


def test_any_mean_is_made_one_that_its_quantiles_allow():
    rng = np.random.default_rng(0)
    ceiling = rng.uniform(0.1, 1, (2000, 1))
    given = np.hstack([rng.random((2000, 1)), np.sort(rng.normal(0.3, 0.3, (2000, 7)))]).clip(0, 1)
    mean, quantiles = np.hsplit(bound_mean(given * ceiling, ceiling), [1])
    masses = np.diff(LEVELS, prepend=0, append=1)
    assert (mean[:, 0] >= quantiles @ masses[1:] - 1e-12).all()
    assert (mean[:, 0] <= np.hstack([quantiles, ceiling]) @ masses + 1e-12).all()
    assert (np.diff(np.hstack([0 * mean, quantiles, ceiling])) >= 0).all()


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
    events = as_intervals(np.nan_to_num(farm.power_kw(56)[::6]), step=HOUR)
    for part in (events[:720], events[720:]):
        feed(engine, part)
        sizes.append(sum(array.nbytes for array in engine.state().values()))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(("memory", "least", "most"), [("0s", 40, 48), ("60d", 200, 240)])
def test_memory_decides_whether_rows_outlive_the_window(memory, least, most):
    engine = new_engine(step="1h", window="2d", memory=memory)
    feed(engine, as_intervals(np.random.default_rng(0).uniform(0, 8000, 240), step=HOUR))
    assert least <= engine.model.power.networks.mass <= most
