"""The daemon's settings, and loading them."""

import re
from collections import Counter
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from streamcast.daemon.environment import EnvironmentOverFile
from streamcast.daemon.logs import LogFormat
from streamcast.daemon.mqtt.settings import MqttSettings
from streamcast.daemon.settings_file import read_settings_file
from streamcast.errors import InputError
from streamcast.ingest.settings import Clock, FeedSettings
from streamcast.models.catalog import OWN_MODELS, recipes_used
from streamcast.models.published.recipe import Recipe
from streamcast.section import Duration, Section, nearest
from streamcast.times import DAY, MINUTE, WEEK, format_duration

_SITE_ID = re.compile(r"[^/+#]{1,100}")
_LISTEN = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})", re.ASCII)
_MISTAKES_SHOWN = 10


class SiteSettings(FeedSettings):
    id: str
    """Names the site in topics, metrics and the state. Any text without /, + or #."""

    @field_validator("id")
    @classmethod
    def _check_id(cls, name: str) -> str:
        if not (_SITE_ID.fullmatch(name) and name.isprintable() and name == name.strip()):
            raise ValueError(
                "must be 1 to 100 printable characters, without /, + or # or a space at either end"
            )
        return name


class MetricsSettings(Section):
    listen: str = "127.0.0.1:9464"
    """The address of the metrics, the health checks and the page. It has no login."""

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host, int(port)

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        match = _LISTEN.fullmatch(listen)
        if not match or int(match[2]) > 65535:
            raise ValueError(f'must be a host and a port, like "127.0.0.1:9464", not {listen!r}')
        return listen


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least that is logged. "debug" adds a line for each forecast."""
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
    """The directory of the database. One daemon uses it at a time."""
    clock: Clock = "wall"
    """With "event", only readings move time forward, as a replay needs."""
    retention_seconds: Duration = Field(400 * DAY, alias="retention")
    """How much history is kept for each site, to rebuild its model from."""
    forecast_retention_seconds: Duration = Field(WEEK, alias="forecast_retention")
    """How long the issued forecasts are kept."""
    stuck_after_seconds: Duration = Field(5 * MINUTE, alias="stuck_after", ge=1)
    """A loop that makes no progress for this long fails the health check."""
    mqtt: MqttSettings = MqttSettings()
    """The broker."""
    metrics: MetricsSettings = MetricsSettings()
    """The HTTP server."""
    log: LogSettings = LogSettings()
    """The log, which goes to standard error."""
    sites: tuple[SiteSettings, ...]
    """One table for each farm."""
    recipes: dict[str, Recipe] = Field(default_factory=dict)
    """Models of your own, by name."""

    def site(self, name: str) -> SiteSettings:
        known = {site.id: site for site in self.sites}
        if name not in known:
            raise InputError(f"unknown site {name!r}; did you mean {nearest(name, list(known))!r}?")
        return known[name]

    def forecast_topic(self, site: str) -> str:
        return f"{self.mqtt.topic_prefix}/{site}/forecast"

    @property
    def status_topic(self) -> str:
        """Named after the first site, which no other process of a fleet has."""
        return f"{self.mqtt.topic_prefix}/daemon/{self.sites[0].id}/status"

    @field_validator("state_dir")
    @classmethod
    def _check_state_dir(cls, path: Path) -> Path:
        if not str(path).isprintable() or any(part.startswith("~") for part in path.parts):
            raise ValueError("must be a plain path, without ~ or an escape such as \\t")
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


def load_settings(path: Path) -> Settings:
    """The file's settings, overridden by the environment's."""
    try:
        return Settings(**read_settings_file(path))
    except ValidationError as error:
        raise InputError(f"{path}: {_describe(error)}") from None


def load_mqtt_settings(path: Path | None, url: str | None) -> MqttSettings:
    """The [mqtt] table alone, for a command that can do without sites, or without a file."""
    table = read_settings_file(path) if path else {}
    mqtt = EnvironmentOverFile(Settings, table)().get("mqtt", {})
    if url and isinstance(mqtt, dict):
        mqtt = mqtt | {"url": url}
    try:
        return MqttSettings.model_validate(mqtt)
    except ValidationError as error:
        raise InputError(f"mqtt: {_describe(error)}") from None


def _describe(error: ValidationError) -> str:
    """Each mistake as its key and what is wrong with it. No value is shown: it may be a secret."""
    lines = []
    for mistake in error.errors(include_input=False)[:_MISTAKES_SHOWN]:
        key = "".join(
            f"[{part}]" if isinstance(part, int) else f".{part}" for part in mistake["loc"]
        )
        problem = {
            "missing": "is required",
            "model_type": "must be a table",
            "tuple_type": "must be a list; a list of tables is written in [[double brackets]]",
        }.get(mistake["type"], mistake["msg"].removeprefix("Value error, "))
        problem = problem.replace("Input should", "must", 1)
        lines.append(f"{key[1:]}: {problem}" if key else problem)
    return "\n  ".join(lines)
