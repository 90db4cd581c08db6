"""What `tune` may change in a model, and the settings text for a choice."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamcast.arrays import Array
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.models.catalog import recipes_used
from streamcast.models.published.recipe import Recipe
from streamcast.models.published.search import Search
from streamcast.models.published.tuning import Tunable, as_toml, tunables, with_values
from streamcast.times import DAY, HOUR, format_duration


@dataclass(frozen=True, slots=True)
class Candidate:
    settings: ForecastSettings
    recipes: Mapping[str, Recipe]
    toml: str
    """What to paste into the settings file to get it."""


class OnlineSpace:
    """The durations that decide how `online` learns, searched in whole days or hours."""

    def __init__(self, settings: ForecastSettings, recipes: Mapping[str, Recipe]) -> None:
        self._settings, self._recipes = settings, recipes
        least_window_days = max(2, -(-2 * settings.horizon_seconds // DAY))
        ranges = {
            "memory": (settings.memory_seconds, DAY, 7, 730),
            "refit": (settings.refit_seconds, HOUR, 1, 24),
            "window": (settings.window_seconds, DAY, least_window_days, 14),
        }
        self._unit_seconds = [unit for _, unit, _, _ in ranges.values()]
        self.tunables = [
            Tunable(key, seconds / unit, Search(low, high, logarithmic=True), integer=True)
            for key, (seconds, unit, low, high) in ranges.items()
        ]

    def candidate(self, shares: Array) -> Candidate:
        chosen = {
            tunable.key: format_duration(round(tunable.at(share)) * unit)
            for tunable, share, unit in zip(self.tunables, shares, self._unit_seconds, strict=True)
        }
        table = self._settings.model_dump(include=set(ForecastSettings.model_fields))
        lines = [f'{key} = "{duration}"' for key, duration in chosen.items()]
        where = "# Set these in the site's [[sites]] table, above its [[sites.inputs]]."
        settings = ForecastSettings.model_validate(table | chosen)
        return Candidate(settings, self._recipes, "\n".join([where, *lines]))


class RecipeSpace:
    def __init__(
        self, settings: ForecastSettings, recipes: Mapping[str, Recipe], recipe: Recipe
    ) -> None:
        self._settings, self._recipes, self._recipe = settings, recipes, recipe
        self.tunables = tunables(recipe)

    def candidate(self, shares: Array) -> Candidate:
        pairs = zip(self.tunables, shares.tolist(), strict=True)
        recipe = with_values(self._recipe, {one.key: one.at(share) for one, share in pairs})
        name = f"{self._settings.model}-tuned"
        while name in self._recipes:
            name += "-again"
        where = f"# Paste at the end of the settings file, and give the site: model = {name!r}"
        return Candidate(
            self._settings.model_copy(update={"model": name}),
            {**self._recipes, name: recipe},
            f"{where}\n{as_toml(name, recipe)}",
        )


Space = OnlineSpace | RecipeSpace


def search_space(settings: ForecastSettings, recipes: Mapping[str, Recipe]) -> Space:
    if settings.model == "online":
        return OnlineSpace(settings, recipes)
    recipe = recipes_used([settings.model], recipes)[settings.model]
    if recipe is None or not tunables(recipe):
        raise InputError(f"{settings.model} has no parameters to tune; give another --model")
    return RecipeSpace(settings, recipes, recipe)
