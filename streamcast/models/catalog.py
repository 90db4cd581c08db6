"""Builds a model from its name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from streamcast.decompose.interface import Backend, Decomposer
from streamcast.errors import InputError
from streamcast.models.baselines import NewReference, Persistence
from streamcast.models.context import Context
from streamcast.models.correction import Correction
from streamcast.models.ensemble import Ensemble
from streamcast.models.extra_inputs import EXTRA_INPUTS, ExtraInput
from streamcast.models.interface import Grid, Member, Memory
from streamcast.models.neighbours import Neighbours
from streamcast.models.online import OnlineDesign, decomposers, online_members
from streamcast.models.published.catalog import RECIPES
from streamcast.models.published.member import RecipeMember
from streamcast.models.published.recipe import Recipe
from streamcast.models.weather.curve import TYPICAL_CURVES
from streamcast.models.weather.model import WeatherModel
from streamcast.section import nearest

OWN_MODELS = ("online", "persistence", "new-reference")


@dataclass(frozen=True, slots=True)
class ModelOptions:
    grid: Grid
    memory_seconds: int
    ramp_share: float
    backend: Backend
    seed: int
    design: OnlineDesign
    quantity: str = "power"


def recipes_used(names: Sequence[str], recipes: Mapping[str, Recipe]) -> dict[str, Recipe | None]:
    """The recipe behind each name, or None for one of OWN_MODELS. Refuses an unknown name."""
    known: dict[str, Recipe | None] = {**RECIPES, **recipes, **dict.fromkeys(OWN_MODELS)}
    for name in names:
        if name not in known:
            raise InputError(
                f"unknown model {name!r}; did you mean {nearest(name, list(known))!r}?"
            )
    return {name: known[name] for name in names}


def model_decomposers(
    name: str, recipes: Mapping[str, Recipe], backend: Backend, seed: int
) -> dict[str, Decomposer]:
    """The decompositions that a model uses, by the names to show them under."""
    if recipe := recipes_used([name], recipes)[name]:
        return {
            f"{number}. {part.method.upper()}": part.build(seed, backend)
            for number, part in enumerate(recipe.decompose, 1)
        }
    return {key.upper(): part for key, part in decomposers(backend).items() if name == "online"}


def build_model(
    names: Sequence[str], options: ModelOptions, recipes: Mapping[str, Recipe]
) -> Ensemble:
    """One ensemble of the members of all the named models."""
    grid, memory = options.grid, Memory.of(options.memory_seconds, options.grid)
    context = Context(grid, memory.slow_seconds)
    members: dict[str, Member] = {}
    corrections: list[Correction] = []
    weather = None
    for name, recipe in recipes_used(names, recipes).items():
        if recipe:
            members[name] = RecipeMember(recipe, grid, options.seed, options.backend)
        elif name == "online":
            members |= online_members(
                options.design, context, grid, memory, options.backend, options.seed
            )
            kinds: tuple[type[ExtraInput], ...] = (*EXTRA_INPUTS, Neighbours)
            corrections = [Correction(kind(grid, memory), grid, memory) for kind in kinds]
            typical = TYPICAL_CURVES[options.quantity]
            weather = WeatherModel(grid, memory, typical, options.design.weather, options.seed)
        else:
            members[name] = (
                Persistence(grid) if name == "persistence" else NewReference(grid, memory)
            )
    return Ensemble(members, corrections, context, grid, memory, options.ramp_share, weather)
