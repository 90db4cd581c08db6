"""The built-in recipes by model name. They are written in recipes.toml."""

from streamcast.models.published.recipe import BUILT_IN_TABLES, Recipe

RECIPES: dict[str, Recipe] = {
    name: Recipe.model_validate(table) for name, table in BUILT_IN_TABLES.items()
}
