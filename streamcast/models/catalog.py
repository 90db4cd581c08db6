"""The models that the settings can name."""

from collections.abc import Mapping, Sequence

from streamcast.decompose.interface import Backend, Decomposer
from streamcast.errors import InputError
from streamcast.models.power.members import decomposers
from streamcast.models.published.recipe import RECIPES, Recipe
from streamcast.section import suggest

OWN_MODELS = ("online", "persistence", "new-reference")


def recipes_used(names: Sequence[str], recipes: Mapping[str, Recipe]) -> dict[str, Recipe | None]:
    """The recipe behind each name, or None for one of OWN_MODELS. Refuses an unknown name."""
    known: dict[str, Recipe | None] = {**RECIPES, **recipes, **dict.fromkeys(OWN_MODELS)}
    for name in names:
        if name not in known:
            raise InputError(f"unknown model {name!r}; {suggest(name, list(known))}")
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
