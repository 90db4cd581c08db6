"""The daemon's settings, and loading them."""

import os
from collections import Counter
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.portfolio import PortfolioSite
from streamcast.errors import InputError
from streamcast.ingest.settings import Clock, FeedSettings, InputSettings, OpenMeteoSettings
from streamcast.models.catalog import OWN_MODELS, recipes_used
from streamcast.models.published.recipe import Recipe
from streamcast.section import Duration, Section, UnknownKeyError, suggest
from streamcast.settings.loading import EnvironmentOverFile, read_settings_file
from streamcast.settings.metrics import MetricsSettings
from streamcast.settings.mqtt import MqttSettings
from streamcast.settings.portfolios import PortfolioSettings, SiteId, check_named_sites
from streamcast.times import DAY, MINUTE, WEEK, format_duration

LogFormat = Literal["text", "json"]

_MISTAKES_SHOWN = 10


class SiteSettings(FeedSettings):
    id: SiteId
    """Names the site in topics, metrics and the state. Any text without /, + or #."""


Published = SiteSettings | PortfolioSite
"""The settings behind a forecast topic."""


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """How much is logged. "debug" adds a line for each forecast."""
    format: LogFormat = "text"
    """Lines of "text", which suit a terminal and journald, or of "json"."""

    @field_validator("level", "format", mode="before")
    @classmethod
    def _ignore_case(cls, word: object) -> object:
        return word.lower() if isinstance(word, str) else word


class Settings(BaseSettings, Section):
    model_config = SettingsConfigDict(
        env_prefix="STREAMCAST_", env_nested_delimiter="__", validate_default=False
    )

    state_dir: Path = Path("state")
    """The folder that holds the history and the models. Each daemon needs its own."""
    clock: Clock = "wall"
    """Use "wall" for a live plant. With "event", time follows the readings, as a replay needs."""
    retention_seconds: Duration = Field(400 * DAY, alias="retention")
    """How long history and scores are kept, also for a site that was removed from the settings."""
    forecast_retention_seconds: Duration = Field(WEEK, alias="forecast_retention")
    """How long the published forecasts are kept, for `export` and the API."""
    stuck_after_seconds: Duration = Field(5 * MINUTE, alias="stuck_after", ge=1)
    """`/healthz` fails if a part of the daemon hangs for this long."""
    mqtt: MqttSettings = MqttSettings()
    """The broker."""
    metrics: MetricsSettings = MetricsSettings()
    """The HTTP server, which gives the status page, the API and the metrics."""
    log: LogSettings = LogSettings()
    """The log, which goes to standard error."""
    sites: tuple[SiteSettings, ...]
    """One table for each farm."""
    recipes: dict[str, Recipe] = Field(default_factory=dict)
    """Models of your own, each in a table `[recipes.NAME]`."""
    portfolios: tuple[PortfolioSettings, ...] = ()
    """Sums of sites, each published like a site."""

    def portfolio_sites(self) -> tuple[PortfolioSite, ...]:
        sites = {site.id: site for site in self.sites}
        return tuple(portfolio.as_site(sites) for portfolio in self.portfolios)

    def feeds(self) -> dict[str, SiteSettings]:
        """By id, all that read from the broker."""
        feeds = {site.id: site for site in self.sites}
        for each in self.portfolio_sites():
            if each.prices_topic:
                keys = each.model_dump(include={"id", "step_seconds", "timezone", "capacity_kw"})
                prices = {"prices": {"topic": each.prices_topic}}
                feeds[each.id] = SiteSettings.model_validate(keys | prices)
        return feeds

    def sites_priced_by(self, portfolio_id: str) -> list[SiteSettings]:
        """Those that stop at that portfolio's prices, and have no topic for prices of their own."""
        return [
            site
            for each in self.portfolios
            if each.id == portfolio_id and each.stop_price is not None
            for site in self.sites
            if site.id in each.sites and site.prices == each.prices
        ]

    def site(self, name: str) -> SiteSettings:
        known = {site.id: site for site in self.sites}
        if any(portfolio.id == name for portfolio in self.portfolios):
            raise InputError(f"{name!r} is a portfolio; give one of its sites")
        if name not in known:
            raise InputError(f"unknown site {name!r}; {suggest(name, known)}")
        return known[name]

    def forecast_topic(self, site: str) -> str:
        return f"{self.mqtt.topic_prefix}/{site}/forecast"

    def schedule_topic(self, site: str, schedule: str) -> str:
        return f"{self.mqtt.topic_prefix}/{site}/schedule/{schedule}"

    def draft_topic(self, site: str, schedule: str) -> str:
        return f"{self.mqtt.topic_prefix}/{site}/draft/{schedule}"

    @property
    def status_topic(self) -> str:
        """Named after the first site, which no other process of a fleet has."""
        return self.status_topic_under(self.sites[0].id)

    def status_topic_under(self, first_site: str) -> str:
        return f"{self.mqtt.topic_prefix}/daemon/{first_site}/status"

    @field_validator("state_dir")
    @classmethod
    def _check_state_dir(cls, path: Path) -> Path:
        if not str(path).isprintable() or any(part.startswith("~") for part in path.parts):
            raise ValueError("must be a plain path, without ~ or an escape such as \\t")
        os.fsencode(path)  # whose error names a letter that this locale has no file name for
        return path

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        if not self.sites:
            raise ValueError("sites: at least one [[sites]] table is required")
        name, count = Counter(site.id for site in self.sites).most_common(1)[0]
        if count > 1:
            raise ValueError(f"sites: {count} sites have the id {name!r}")
        if taken := self.recipes.keys() & OWN_MODELS:
            raise ValueError(f"recipes: {min(taken)!r} is a built-in model; choose another name")
        for index, site in enumerate(self.sites):
            if site.window_seconds > self.retention_seconds:
                window = format_duration(site.window_seconds)
                raise ValueError(f"retention: must be at least the {window} window of {site.id!r}")
            try:
                recipes_used((site.model, *site.extra_members), self.recipes)
            except InputError as error:
                raise ValueError(f"sites[{index}]: {error}") from None
        return self

    @model_validator(mode="after")
    def _check_neighbours_and_portfolios(self) -> Self:
        sites = {site.id: site for site in self.sites}
        for index, site in enumerate(self.sites):
            check_named_sites(f"sites[{index}].neighbours", site.neighbours, sites)
            if site.id in site.neighbours:
                raise ValueError(f"sites[{index}].neighbours: a site is not its own neighbour")
        taken = set(sites)
        for index, portfolio in enumerate(self.portfolios):
            if portfolio.id in taken:
                raise ValueError(f"portfolios[{index}]: the id {portfolio.id!r} is used already")
            taken.add(portfolio.id)
            try:
                portfolio.as_site(sites)
            except ValueError as error:
                raise ValueError(f"portfolios[{index}]: {error}") from None
            sites |= {name: portfolio.hand_down(sites[name]) for name in portfolio.sites}
        object.__setattr__(self, "sites", tuple(sites.values()))  # The model is frozen.
        return self

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return (EnvironmentOverFile(settings_cls, init_settings()),)


_PLACES: dict[type[Section], str] = {
    Settings: "to the top of the file, above every table",
    SiteSettings: "under [[sites]], above that site's other tables",
    InputSettings: "under [[sites.inputs]]",
    MqttSettings: "under [mqtt]",
    MetricsSettings: "under [metrics]",
    OpenMeteoSettings: "under [sites.weather.open_meteo]",
    ScheduleSettings: "under [[sites.schedules]]",
}
"""In TOML a key belongs to the nearest heading above it, so it is easily misplaced."""


def load_settings(path: Path) -> Settings:
    """The file's settings, overridden by the environment's."""
    return settings_from(read_settings_file(path), path)


def load_fleet_settings(path: Path) -> Settings:
    """As a backtest needs them: it reads files, and so no inputs or broker."""
    table = read_settings_file(path)
    table.pop("mqtt", None)
    for site in table["sites"] if isinstance(table.get("sites"), list) else ():
        if isinstance(site, dict):
            site.setdefault("inputs", [{"topic": "unused"}])
    return settings_from(table, path)


def settings_from(table: dict[str, Any], path: Path) -> Settings:
    """`path` names the file in errors."""
    try:
        return Settings(**table)
    except ValidationError as error:
        raise InputError(f"{path}: {describe_mistakes(error, is_in_a_file=True)}") from None


def load_mqtt_settings(path: Path | None, url: str | None) -> MqttSettings:
    """The [mqtt] table alone, for a command that can do without sites, or without a file."""
    table = read_settings_file(path) if path else {}
    mqtt = EnvironmentOverFile(Settings, table)().get("mqtt", {})
    if url and isinstance(mqtt, dict):
        mqtt = mqtt | {"url": url}
    try:
        return MqttSettings.model_validate(mqtt)
    except ValidationError as error:
        raise InputError(f"mqtt: {describe_mistakes(error)}") from None


def describe_mistakes(error: ValidationError, *, is_in_a_file: bool = False) -> str:
    """Each mistake as its key and what is wrong with it. No value is shown: it may be a secret."""
    lines = []
    for mistake in _causes(error.errors())[:_MISTAKES_SHOWN]:
        key = "".join(
            f"[{part}]" if isinstance(part, int) else f".{part}" for part in mistake["loc"]
        )
        problem = {
            "missing": "is required",
            "model_type": "must be a table",
            "tuple_type": "must be a list, in [square brackets]",
        }.get(mistake["type"], mistake["msg"].removeprefix("Value error, "))
        problem = problem.replace("Input should", "must", 1)
        if mistake["type"] == "tuple_type" and isinstance(mistake["input"], dict):
            problem = "must be a list; a list of tables is written in [[double brackets]]"
        cause = mistake.get("ctx", {}).get("error")
        if is_in_a_file and isinstance(cause, UnknownKeyError):
            problem = _misplaced(cause.key) or problem
        if mistake["type"] == "missing" and mistake["loc"] == ("sites",):
            problem += "; add a [[sites]] table for each farm"
        lines.append(f"{key[1:]}: {problem}" if key else problem)
    return "\n  ".join(lines)


def _causes(mistakes: list[ErrorDetails]) -> list[ErrorDetails]:
    """Without those that only follow from another, such as a list left empty by its bad item."""
    around = {each["loc"][:depth] for each in mistakes for depth in range(len(each["loc"]))}
    return [
        each
        for each in mistakes
        if each["loc"] not in around and each["type"] != "default_factory_not_called"
    ]


def _misplaced(key: str) -> str | None:
    place = next((place for table, place in _PLACES.items() if key in table.known_keys()), None)
    return place and f"{key!r} is in the wrong table; move it {place}"
