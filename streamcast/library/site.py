"""A site in Python: its settings from keywords, and its readings as Intervals."""

from collections.abc import Mapping
from datetime import tzinfo
from math import isfinite, nan
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from streamcast.engine.events import Interval
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.ingest.plausibility import (
    LARGEST_NUMBER,
    NO_VALUE_CODES,
    is_lone_register_limit,
    is_plausible_power,
    is_plausible_wind,
)
from streamcast.ingest.settings import FeedSettings
from streamcast.library.arguments import duration_text
from streamcast.models.catalog import OWN_MODELS, recipes_used
from streamcast.models.published.recipe import Recipe
from streamcast.settings.config import SiteSettings, describe_mistakes
from streamcast.settings.portfolios import SiteId
from streamcast.stateful import Stateful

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


class PowerGauge(Stateful):
    saved = ("previous_kw", "available_kw", "curtailed")

    def __init__(self, site: StandaloneSite) -> None:
        self._site = site
        self.previous_kw = nan
        """The newest power that was believed."""
        self.available_kw = nan
        self.curtailed = False

    def interval(
        self,
        start: int,
        value: float = nan,
        wind_ms: float = nan,
        available_kw: float = nan,
        curtailed: float = nan,
    ) -> Interval:
        """NaN is not known. The capacity in service and curtailment stand until they change."""
        if self._site.quantity != "power":
            if any(map(isfinite, (wind_ms, available_kw, curtailed))):
                raise InputError("a site that forecasts wind speed takes that one value alone")
            return Interval(start, value if is_plausible_wind(value) else nan)
        capacity_kw = self._site.capacity
        if isfinite(available_kw):
            is_real = is_plausible_power(available_kw, capacity_kw)
            available_kw = max(available_kw, 0.0) if is_real else nan
        else:
            available_kw = self.available_kw
        is_believed = is_plausible_power(value, capacity_kw) and not is_lone_register_limit(
            value, value, self.previous_kw, capacity_kw
        )
        is_telling = (
            not is_believed and value not in NO_VALUE_CODES and abs(value) <= LARGEST_NUMBER
        )
        return Interval(
            start,
            value if is_believed else nan,
            curtailed=bool(curtailed) if isfinite(curtailed) else self.curtailed,
            available=available_kw,
            wind_ms=wind_ms if is_plausible_wind(wind_ms) else nan,
            refused=value if is_telling else nan,
        )

    def note(self, interval: Interval) -> None:
        """Each interval that the engine gets, for the next to be judged against."""
        self.available_kw, self.curtailed = interval.available, interval.curtailed
        if isfinite(interval.value):
            self.previous_kw = interval.value
