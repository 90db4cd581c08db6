import tomllib
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from streamcast.models.interface import Grid, Window
from streamcast.models.published.hybrid import RecipeMember
from streamcast.models.published.recipe import RECIPES, Recipe
from streamcast.models.published.tuning import as_toml, tunables, with_values


def recipe(text):
    return Recipe.model_validate(tomllib.loads(text))


def test_a_base_keeps_what_is_not_overridden():
    mine = recipe("""
        base = "vmd-ssa-psr-kelm"
        decompose = [{ components = 5, dominant = { rank = 3 } }]
        learner.c = 10
    """)
    changes = {"decompose.0.components": 5, "decompose.0.dominant.rank": 3, "learner.c": 10}
    assert mine == with_values(RECIPES["vmd-ssa-psr-kelm"], changes).model_copy(
        update={"base": "vmd-ssa-psr-kelm"}
    )


def test_another_method_starts_afresh_but_another_network_keeps_its_size():
    assert recipe('base = "wd-elm"\nlearner.method = "kelm"').learner.method == "kelm"
    assert recipe('base = "wd-elm"\nlearner.method = "rvfl"').learner.nodes == 20


def test_a_list_of_decompositions_replaces_the_bases():
    mine = recipe('base = "ednnrw"\ndecompose = [{ method = "wpd" }, { method = "ceemdan" }]')
    assert [part.method for part in mine.decompose] == ["wpd", "ceemdan"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('base = "cvalem"', "did you mean 'cvaelm'"),
        ("base = 3", "valid string"),
        ('base = "elm"\nlearner.node = 3', "did you mean 'nodes'"),
        ('base = "elm"\nlearner.nodes = 0', "greater than or equal to 1"),
        ('base = "elm"\nlearner.method = "lstm"', "'rvfl-star', 'kelm'"),
        ('base = "elm"\nlearner.method = [1]', "'rvfl-star', 'kelm'"),
        ('base = "elm"\nlearner = "kelm"', "learner"),
        ('base = "elm"\nlags.span = "0s"', "greater than 0"),
        ('base = "wd-elm"\ndecompose = [{ wavelet = "db44" }]', "did you mean 'db4'"),
        ('base = "wpd-elm"\ndecompose = [{ components = 6 }]', "2, 4, 8, 16 or 32"),
        ('base = "ednnrw"\ndecompose = [{ components = 4 }]', "method"),
        ('base = "vmd-gso-elm"\ncommittee.size = 4', "must be less than size"),
        ('learner.method = "elm"', "lags"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValidationError, match=message):
        recipe(text)


@pytest.mark.parametrize("name", RECIPES)
def test_any_candidate_is_a_recipe_that_survives_being_pasted(name):
    parameters = tunables(RECIPES[name])
    assert parameters
    for shares in [0, 1, *np.random.default_rng(0).random((5, len(parameters)))]:
        pairs = zip(parameters, np.broadcast_to(shares, len(parameters)), strict=True)
        values = {parameter.key: parameter.at(share) for parameter, share in pairs}
        candidate = with_values(RECIPES[name], values)
        assert {parameter.key: parameter.value for parameter in tunables(candidate)} == values
        pasted = tomllib.loads(as_toml('my "best".1', candidate))["recipes"]['my "best".1']
        assert Recipe.model_validate(pasted) == candidate


@pytest.mark.parametrize("name", RECIPES)
def test_the_search_can_start_at_the_defaults(name):
    for parameter in tunables(RECIPES[name]):
        assert parameter.at(parameter.share) == parameter.value


def test_the_kelm_method_has_the_eight_parameters_of_its_paper():
    names = {parameter.key.split(".")[-1] for parameter in tunables(RECIPES["vmd-ssa-psr-kelm"])}
    assert names == {"components", "alpha", "tau", "rank", "delay", "dimension", "c", "width"}


def test_the_recipes_in_the_manual_forecast():
    page = (Path(__file__).parents[3] / "docs/published-methods.md").read_text("utf-8")
    tables = tomllib.loads(page.split("```toml")[1].split("```")[0])["recipes"]
    assert len(tables) == 2
    window = Window(0, np.full(96, 0.4), np.ones(96, bool))
    for table in tables.values():
        member = RecipeMember(Recipe.model_validate(table), Grid(3600, 4, 96))
        np.testing.assert_allclose(member.predict(window), 0.4, atol=1e-3)
