"""Builds a model from its name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from streamcast.decompose.interface import Backend
from streamcast.errors import InputError
from streamcast.models.baselines import Persistence
from streamcast.models.ensemble import Ensemble
from streamcast.models.interface import Grid, Member
from streamcast.models.published.catalog import RECIPES
from streamcast.models.published.member import RecipeMember
from streamcast.models.published.recipe import Recipe
from streamcast.section import nearest

STATE_VERSION = 1
"""Raise this when saved arrays change their meaning. Checkpoints are then rebuilt from history."""

OWN_MODELS = ("online", "persistence", "new-reference")


@dataclass(frozen=True, slots=True)
class ModelOptions:
    grid: Grid
    memory_seconds: int
    ramp_share: float
    backend: Backend
    seed: int


def recipes_used(names: Sequence[str], recipes: Mapping[str, Recipe]) -> dict[str, Recipe | None]:
    """The recipe behind each name, or None for one of OWN_MODELS. Refuses an unknown name."""
    known: dict[str, Recipe | None] = {**RECIPES, **recipes, **dict.fromkeys(OWN_MODELS)}
    for name in names:
        if name not in known:
            raise InputError(
                f"unknown model {name!r}; did you mean {nearest(name, list(known))!r}?"
            )
    return {name: known[name] for name in names}


def build_model(
    names: Sequence[str], options: ModelOptions, recipes: Mapping[str, Recipe]
) -> Ensemble:
    """One ensemble of the members of all the named models."""
    members: dict[str, Member] = {}
    for name, recipe in recipes_used(names, recipes).items():
        if recipe:
            members[name] = RecipeMember(recipe, options.grid, options.seed, options.backend)
        else:
            members[name] = Persistence(options.grid)
    return Ensemble(members, options.grid)
