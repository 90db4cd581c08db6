"""A site's settings from keywords."""

from collections.abc import Mapping
from datetime import tzinfo
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.ingest.settings import FeedSettings
from streamcast.library.arguments import duration_text
from streamcast.models.catalog import OWN_MODELS, recipes_used
from streamcast.models.published.recipe import Recipe
from streamcast.settings.config import SiteSettings, describe_mistakes
from streamcast.settings.portfolios import SiteId

_FEED_KEYS = {
    field.alias or name: name
    for name, field in FeedSettings.model_fields.items()
    if name not in (*ForecastSettings.model_fields, "min_reporting")
}
"""These say how messages become intervals, which is the caller's job here. Some hold secrets."""
_METHOD_FOR_DATA = {
    "weather": "add_weather",
    "outages": "set_outages",
    "providers": "add_providers",
    "prices": "add_prices",
}
_DATA_COLUMNS = {"valid_at", "start"}


class StandaloneSite(SiteSettings):
    id: SiteId = "farm"
    recipes: dict[str, Recipe] = Field(default_factory=dict)

    def as_keys(self) -> dict[str, Any]:
        """What `site_from` makes this site of."""
        return self.model_dump(mode="json", exclude={*_FEED_KEYS.values()})

    @model_validator(mode="after")
    def _check_models_and_neighbours(self) -> Self:
        if taken := self.recipes.keys() & OWN_MODELS:
            raise ValueError(f"recipes: {min(taken)!r} is a built-in model; choose another name")
        recipes_used((self.model, *self.extra_members), self.recipes)
        if self.neighbours:
            raise ValueError(
                "neighbours needs the other sites' readings, and Python forecasts one site alone. "
                "Leave it out, or run `streamcast backtest FOLDER`"
            )
        return self


def site_from(keys: Mapping[str, Any]) -> StandaloneSite:
    """A whole `[[sites]]` table is taken. A key that is None keeps its default."""
    for key, method in _METHOD_FOR_DATA.items():
        if not _is_table_of_settings(keys.get(key)):
            raise InputError(
                f"{key} is a table of the daemon's settings here, not the data; "
                f"make the Forecaster without it, and then call {method}()"
            )
    own = {key: value for key, value in keys.items() if key not in _FEED_KEYS}
    try:
        return StandaloneSite.model_validate(_as_in_a_file(own))
    except ValidationError as error:
        raise InputError(describe_mistakes(error)) from None


def _is_table_of_settings(value: object) -> bool:
    """Such a table is ignored, which data must never be."""
    return value is None or (isinstance(value, Mapping) and not _DATA_COLUMNS & value.keys())


def _as_in_a_file(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_in_a_file(part) for key, part in value.items() if part is not None}
    if isinstance(value, list | tuple):
        return [_as_in_a_file(part) for part in value]
    return str(value) if isinstance(value, tzinfo) else duration_text(value)
