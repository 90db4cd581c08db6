import numpy as np
import pytest

from streamcast.errors import NumericalError
from streamcast.models.interface import Grid, Window
from streamcast.models.published.hybrid import Hybrid, RecipeMember
from streamcast.models.published.recipe import RECIPES, Recipe
from tests.support import farm

GRID = Grid(step_seconds=3600, horizon_steps=4, window_steps=96)
POWER = farm.power_kw(7) / farm.CAPACITY_KW
every_recipe = pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)


def window(values, measured=None):
    values = np.array(values, dtype=float)
    values.flags.writeable = False
    return Window(0, values, np.ones(len(values), bool) if measured is None else measured)


def variant(base, **changes):
    return Recipe.model_validate({"base": base, **changes})


@every_recipe
@pytest.mark.parametrize("level", [0, 0.6])
def test_a_constant_is_forecast_as_itself_and_its_end_is_followed(recipe, level):
    member = RecipeMember(recipe, GRID)
    np.testing.assert_allclose(member.predict(window([level] * 96)), level, atol=1e-3)
    np.testing.assert_allclose(member.predict(window([level] * 90 + [0.3] * 6)), 0.3, atol=0.1)


@every_recipe
def test_a_restored_member_continues_exactly(recipe):
    original, restored = RecipeMember(recipe, GRID, 3), RecipeMember(recipe, GRID, 3)
    restored.predict(window(POWER[500:596]))
    original.refit(window(POWER[:96], np.arange(96) % 11 > 0))
    assert all(array.dtype != object for array in original.state().values())
    restored.restore(original.state())
    later = window(POWER[5:101])
    assert np.array_equal(restored.predict(later), original.predict(later))


@every_recipe
def test_the_longest_horizon_works_on_the_shortest_window_with_gaps(recipe):
    measured = np.random.default_rng(0).random(48) > 0.1
    grid = Grid(3600, 24, 48)
    forecast = RecipeMember(recipe, grid).predict(window(POWER[:48], measured))
    assert forecast.shape == (grid.graded.count,)
    assert np.isfinite(forecast).all()


@pytest.mark.parametrize("leads", ["direct", "recursive"])
@pytest.mark.parametrize("grid", [Grid(600, 1, 288), Grid(600, 24, 1008), Grid(60, 240, 2880)])
def test_a_tone_is_continued_at_every_lead(leads, grid):
    tone = 0.5 + 0.3 * np.sin(np.arange(grid.window_steps + grid.leads) * grid.step_seconds / 9000)
    member = RecipeMember(variant("rvfl-star", leads=leads), grid)
    forecast = member.predict(window(tone[: grid.window_steps]))
    np.testing.assert_allclose(forecast, tone[grid.window_steps + grid.graded.places], atol=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"leads": "recursive"},
        {"learner": {"method": "kelm"}},
        {"committee": {"method": "adaboost-rt", "size": 3}},
        {"combine": "pseudo-inverse"},
        {"lags": {"method": "gram-schmidt", "keep": 3}},
    ],
    ids=str,
)
def test_filled_values_are_never_targets(changes):
    # The newest values are inputs to no row that has a measured target.
    measured, forecasts = np.arange(96) < 90, []
    for filler in (POWER[:90].min(), POWER[:90].max()):
        member = RecipeMember(variant("rvfl", **changes), GRID)
        member.refit(window(np.where(measured, POWER[:96], filler), measured))
        forecasts.append(member.predict(window(POWER[100:196])))
    np.testing.assert_allclose(*forecasts, atol=1e-9)


def test_it_waits_for_history_and_keeps_its_fit_through_an_outage():
    member, unmeasured = RecipeMember(RECIPES["wd-elm"], GRID), np.zeros(96, bool)
    assert member.predict(window(POWER[:1])) is None
    assert member.predict(window(POWER[:95])) is None
    assert member.predict(window(POWER[:96], unmeasured)) is None
    before = member.predict(window(POWER[:96]))
    member.refit(window(np.zeros(96), unmeasured))
    assert np.array_equal(member.predict(window(POWER[:96])), before)


def test_a_long_window_does_not_lengthen_the_warm_up_past_a_week():
    assert RecipeMember(RECIPES["elm"], Grid(3600, 4, 1440)).predict(window(POWER[:168])).size == 4


def test_values_that_are_not_finite_are_a_numerical_error():
    with pytest.raises(NumericalError):
        RecipeMember(RECIPES["elm"], GRID).predict(window([np.nan] * 96))


def test_the_combiner_leans_on_the_decomposition_that_forecasts():
    recipe = variant("ednnrw", decompose=[{"method": "dwt", "components": 2}] * 2)
    hybrid = Hybrid(recipe, Grid(600, 1, 1008), 0, "compiled")
    tone, noise = np.sin(np.arange(1008) / 7), np.random.default_rng(0).normal(size=(2, 1008))
    hybrid.fit(2 * tone + 3, np.vstack([noise, tone / 2, tone / 2]), np.ones(1008, bool))
    np.testing.assert_allclose(hybrid.combiner, [[0, 2, 3]], atol=1e-3)
