"""Where a site's weather comes from."""

from typing import Annotated, Self
from urllib.parse import SplitResult, parse_qsl, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from streamcast.engine.events import MOST_SOURCES
from streamcast.ingest.input_settings import TopicFilter
from streamcast.section import Duration, Section
from streamcast.times import DAY, HOUR, MINUTE

ModelName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,59}$")]

FREE_CALLS_PER_DAY = 10_000
PAID_CALLS_PER_DAY = 30_000
PLACES = {"": (0, 0), "north": (1, 0), "east": (0, 1), "south": (-1, 0), "west": (0, -1)}
"""The farm and the points around it, each with its direction as (north, east)."""


class OpenMeteoSettings(Section):
    latitude: float = Field(ge=-90, le=90)
    """The farm's latitude in degrees. South is negative."""
    longitude: float = Field(ge=-180, le=180)
    """The farm's longitude in degrees. West is negative."""
    models: tuple[ModelName, ...] = Field(("ecmwf_ifs", "icon_global", "gfs_global"), min_length=1)
    """Open-Meteo's names of the weather models to fetch. The default ones cover the globe."""
    around_km: float = Field(30, ge=0, le=300)
    """The first model is also fetched this far to the north, east, south and west. 0 for none."""
    every_seconds: Duration = Field(HOUR, alias="every")
    """How often to ask for new runs. A large fleet asks less often, to keep within the limits."""
    calls_per_day: int | None = Field(None, ge=100)
    """Your plan's daily limit, which all sites share. By default 10,000, or 30,000 with a key."""
    api_key: SecretStr | None = None
    """The key of a paid plan, which commercial use needs. It also selects the paid servers."""
    url: SecretStr | None = None
    """The address of the forecast API, for a server of your own. By default, Open-Meteo's."""
    archive_url: SecretStr | None = None
    """The address of the Single Runs API, for `streamcast weather`. By default, `url` if set."""

    @property
    def url_parts(self) -> SplitResult | None:
        return urlsplit(self.url.get_secret_value()) if self.url else None

    @property
    def key(self) -> str:
        """The API key, which may also stand in `url`. Empty without one."""
        if self.api_key:
            return self.api_key.get_secret_value().strip()
        return dict(parse_qsl(self.url_parts.query)).get("apikey", "") if self.url_parts else ""

    @property
    def daily_calls(self) -> int:
        return self.calls_per_day or (PAID_CALLS_PER_DAY if self.key else FREE_CALLS_PER_DAY)

    @field_validator("url", "archive_url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        text = url.get_secret_value()
        try:
            parts = urlsplit(text)
            is_web_address = (
                parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            )
        except ValueError:
            is_web_address = False
        if not (is_web_address and text.isascii() and text.isprintable() and " " not in text):
            raise ValueError("write a web address like http://127.0.0.1:8080/v1/forecast")
        return url

    @model_validator(mode="after")
    def _check_amounts(self) -> Self:
        if len(set(self.models)) < len(self.models):
            raise ValueError("models names a model twice; remove one")
        if len(self.models) > (most := MOST_SOURCES - len(PLACES) + 1):
            raise ValueError(f"models can name at most {most}; remove some")
        if not (10 * MINUTE if self.url is None else 1) <= self.every_seconds <= DAY:
            raise ValueError("every must be from 10min to 1d; only a server of your own takes less")
        return self


class WeatherSettings(Section):
    topic: TopicFilter | None = None
    """The MQTT topic that carries weather runs, as plain JSON or as Open-Meteo's reply."""
    variable: str | None = None
    """Which wind to take from Open-Meteo, such as "wind_speed_120m". By default, nearest 100 m."""
    open_meteo: OpenMeteoSettings | None = None
    """Fetches runs from Open-Meteo. Without this table, streamcast calls no outside service."""

    @model_validator(mode="after")
    def _check_a_way_in(self) -> Self:
        if self.topic is None and self.open_meteo is None:
            raise ValueError("give a topic, or [sites.weather.open_meteo] with the farm's position")
        return self
