"""The settings of a site's feed: its inputs, its weather, and how readings reach the grid."""

from math import inf
from typing import Annotated, Literal, Self
from urllib.parse import SplitResult, parse_qsl, urlsplit
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from streamcast.engine.events import MOST_SOURCES
from streamcast.engine.settings import ForecastSettings
from streamcast.ingest.counter import ENERGY_UNITS_KWH
from streamcast.ingest.plausibility import WIND_UNITS_MS
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.ingest.syntax.patterns import (
    check_topic_filter,
    compile_expression,
    sparkplug_filters,
)
from streamcast.section import Duration, Section
from streamcast.times import DAY, HOUR, MINUTE, format_duration, parse_duration

MAX_TURBINES = 1000

Measure = Literal["power", "wind_speed", "curtailed", "setpoint", "available"]
Format = Literal[
    "json", "kepware", "opcua", "azure-opc", "telegraf", "neuron", "siemens", "hivemq", "line",
    "sparkplug",
]  # fmt: skip
Unit = Literal["W", "kW", "MW", "%", "Wh", "kWh", "MWh", "GWh", "m/s", "km/h", "kn", "mph"]
TimeUnit = Literal["auto", "s", "ms", "us", "ns"]

MAPPING_KEYS = ("records", "items", "name", "value", "time", "quality")
TopicFilter = Annotated[str, AfterValidator(check_topic_filter)]
Capacity = Annotated[float, Field(gt=0)]

ModelName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,59}$")]

FREE_CALLS_PER_DAY = 10_000
PAID_CALLS_PER_DAY = 30_000
PLACES = {"": (0, 0), "north": (1, 0), "east": (0, 1), "south": (-1, 0), "west": (0, -1)}
"""The farm and the points around it, each with its direction as (north, east)."""

Clock = Literal["wall", "event"]

SAMPLES_GRACE_SECONDS = 5
AVERAGES_GRACE_SECONDS = 3 * MINUTE


def _check_expression(text: str) -> str:
    compile_expression(text)
    return text


Expression = Annotated[str, AfterValidator(_check_expression)]


class InputSettings(Section):
    topic: TopicFilter
    """The MQTT topic. With `+` or `#`, each match is a turbine."""
    format: Format = "json"
    """The gateway's message format. "json" also takes a bare number."""
    tag: str | None = Field(None, min_length=1)
    """Which of a message's tags to read. With `*`, each match is a turbine."""
    measures: Measure | None = None
    """What the signal is. By default, the site's `quantity`."""
    count: int | None = Field(None, ge=1, le=MAX_TURBINES)
    """How many turbines the wildcards match."""
    turbines: dict[str, Capacity] | None = Field(None, min_length=1, max_length=MAX_TURBINES)
    """In place of `count`: each turbine's name and kW, as in `{ T01 = 2050, T02 = 4100 }`."""
    capacity_kw: Capacity | None = None
    """The rated power of this feeder, or of each turbine. By default, an equal share."""
    unit: Unit | None = None
    """By default kW, or m/s for wind speed. "%" is of the capacity. "kWh" is an energy counter."""
    flip_sign: bool = False
    """Set it for a meter that shows production as negative."""
    sentinels: tuple[float, ...] = ()
    """Values that mean "no reading", besides the usual ones such as -9999."""
    stamped: Literal["start", "end"] = "start"
    """Whether an average's time stamp is the "start" or the "end" of its period."""
    time_unit: TimeUnit = "auto"
    """The unit of a time stamp that is a number. "auto" tells it from the number's size."""
    hold: str | None = None
    """If the gateway sends only on change: how long to repeat a value, as "12h" or "forever"."""
    records: Expression | None = None
    """Where a batch has its list of records. This and the next five are JMESPath expressions."""
    items: Expression | None = None
    """Where a record has its readings: a list, or an object whose keys are the tags."""
    name: Expression | None = None
    """Where an item has its tag."""
    value: Expression | None = None
    """Where an item has its value."""
    time: Expression | None = None
    """Where the time stamp is. It is looked for in the item, then its record, then the message."""
    quality: Expression | None = None
    """Where the quality is, looked for like `time`. An item without one is good."""
    good: tuple[bool | int | str, ...] | None = Field(None, min_length=1)
    """The qualities that count as good. By default true, "good" and "ok"."""
    request_rebirth: bool = False
    """Sparkplug: ask a node to send all its metrics again. This writes a command to the plant."""

    @property
    def matches(self) -> int:
        return len(self.turbines) if self.turbines else self.count or 1

    @property
    def hold_seconds(self) -> float | None:
        if self.hold is None:
            return None
        return inf if self.hold == "forever" else parse_duration(self.hold)

    @property
    def subscriptions(self) -> tuple[str, ...]:
        if self.format != "sparkplug":
            return (self.topic,)
        # Only all of a node's messages together show that one was lost.
        return sparkplug_filters(self.topic, all_devices=self.request_rebirth)

    @property
    def is_counter(self) -> bool:
        return self.unit in ENERGY_UNITS_KWH

    @field_validator("hold")
    @classmethod
    def _check_hold(cls, hold: str | None) -> str | None:
        if hold not in (None, "forever"):
            parse_duration(str(hold))
        return hold

    @model_validator(mode="after")
    def _check_format(self) -> Self:
        if self.tag is None and self.format not in ("json", "hivemq"):
            raise ValueError(
                f"tag is required with format {self.format!r}. To see the tags that arrive, "
                'set tag = "*" and count = 1, and run `streamcast check`'
            )
        if self.tag and self.format == "json" and not (self.items or self.name):
            raise ValueError("tag needs a format, or `items` or `name` to say where the tags are")
        if self.format in ("line", "sparkplug"):
            for key in (*MAPPING_KEYS, "good"):
                if getattr(self, key) is not None:
                    raise ValueError(
                        f"{key} is for JSON formats, not for {self.format!r}. Remove it"
                    )
        if self.request_rebirth and self.format != "sparkplug":
            raise ValueError('request_rebirth is for format "sparkplug". Remove it')
        return self

    @model_validator(mode="after")
    def _check_wildcards(self) -> Self:
        levels = self.topic.split("/")
        if self.format == "sparkplug":
            sparkplug_filters(self.topic)
            del levels[2]  # the message type
        starred = "*" in (self.tag or "")
        if self.turbines and (self.count or self.capacity_kw):
            raise ValueError("turbines takes the place of count and capacity_kw. Remove those")
        if starred or "+" in levels or "#" in levels:
            if not (self.count or self.turbines):
                raise ValueError(
                    "with a wildcard, set count (or turbines) to how many turbines it matches, "
                    "so that a silent one is not taken for zero"
                )
        elif self.turbines or self.matches > 1:
            raise ValueError(
                "count and turbines need a wildcard: + or # in the topic, or * in the tag"
            )
        return self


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


class TopicSettings(Section):
    topic: TopicFilter
    """The MQTT topic that carries the messages."""


class FeedSettings(ForecastSettings):
    readings: Literal["averages", "samples"] = "averages"
    """What the plant sends: "averages" over a period, or "samples", which are spot values."""
    period_seconds: Duration | None = Field(None, alias="period")
    """The time that each average covers, if that is shorter than the step."""
    grace_seconds: Duration | None = Field(None, alias="grace")
    """How long to wait for missing readings after an interval ends.

    By default 5s for samples. For averages it is 3min, or half a step if that is less.
    """
    min_reporting: float = Field(MIN_REPORTING, gt=0, le=1)
    """Silent turbines are estimated while this share of the capacity reports.

    Below it, the interval is missing.
    """
    max_skew_seconds: Duration = Field(2 * MINUTE, alias="max_skew")
    """A reading is refused if its time stamp is further ahead of the clock than this."""
    max_jump_seconds: Duration = Field(12 * HOUR, alias="max_jump")
    """With the "event" clock, a jump in time this long counts only once more readings agree."""
    kept_readings: int = Field(50_000, ge=1000)
    """How many past readings are kept, so that a late one can still correct its interval."""
    inputs: tuple[InputSettings, ...] = ()
    """One table for each signal from the plant. Those that measure power are summed.

    A site whose meter data is only imported needs none.
    """
    weather: WeatherSettings | None = None
    """Where weather forecasts come from."""
    outages: TopicSettings | None = None
    """Where planned outages and export limits are announced. Each list replaces the one before."""
    providers: TopicSettings | None = None
    """Where forecasts of the farm's power arrive that someone else has made."""
    prices: TopicSettings | None = None
    """Where market and imbalance prices arrive."""

    @property
    def document_topics(self) -> dict[str, str]:
        """The topics of messages that are read whole, by the name of their table."""
        kinds = ("weather", "providers", "prices", "outages")
        tables = {kind: getattr(self, kind) for kind in kinds}
        return {kind: table.topic for kind, table in tables.items() if table and table.topic}

    @property
    def zone(self) -> ZoneInfo | None:
        return ZoneInfo(self.timezone) if self.timezone else None

    @property
    def period(self) -> int:
        return self.period_seconds or self.step_seconds

    @property
    def grace(self) -> int:
        if not self.inputs:
            return 0
        if self.grace_seconds is not None:
            return self.grace_seconds
        if self.readings == "samples":
            return SAMPLES_GRACE_SECONDS
        return min(AVERAGES_GRACE_SECONDS, self.step_seconds // 2)

    def measure(self, feed: InputSettings) -> Measure:
        return feed.measures or self.quantity

    def hold(self, feed: InputSettings) -> float:
        """How many seconds a value stands for. Zero where the input is sent regularly."""
        if feed.hold_seconds is not None:
            return feed.hold_seconds
        is_state = self.measure(feed) not in ("power", "wind_speed")
        sent_on_change = feed.format == "sparkplug" and self.readings == "samples"
        return float("inf") if is_state or sent_on_change else 0

    @field_validator("outages")
    @classmethod
    def _check_one_list(cls, outages: TopicSettings | None) -> TopicSettings | None:
        if outages and {"+", "#"} & {*outages.topic}:
            raise ValueError(
                "its topic cannot have + or #, since one sender's list would replace another's. "
                "Send all of the site's outages as one list, on one topic"
            )
        return outages

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        step = format_duration(self.step_seconds)
        if self.period_seconds is not None:
            if self.readings == "samples":
                raise ValueError('period is for readings = "averages". Remove it')
            if not self.period_seconds or self.step_seconds % self.period_seconds:
                raise ValueError(f"period must divide the step of {step} evenly")
        if self.grace > self.stale_after_seconds:
            raise ValueError("grace is longer than stale_after. Lower it, or raise stale_after")
        if self.max_jump_seconds < 2 * self.step_seconds + self.grace:
            raise ValueError(f"max_jump must be at least grace plus two steps of {step}")
        return self

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        seen: dict[object, int] = {}
        for number, feed in enumerate(self.inputs, 1):
            self._check_input(feed, number)
            where = (feed.topic, feed.tag, feed.records, feed.items, feed.value)
            first = seen.setdefault((self.measure(feed), where), number)
            if first != number and not feed.turbines:
                raise ValueError(
                    f"Input {number} reads the same signal as input {first}, which would be "
                    "counted twice. Remove one"
                )
        for kind in ("outages", "providers", "prices"):
            if getattr(self, kind) and self.quantity != "power":
                raise ValueError(
                    f"A site that forecasts wind speed has no {kind}. Remove that table"
                )
        if len(set(topics := self.document_topics.values())) < len(topics):
            raise ValueError(f"{' and '.join(self.document_topics)} each need a topic of their own")
        if self.inputs and all(self.measure(feed) != self.quantity for feed in self.inputs):
            raise ValueError(f"no input measures the site's {self.quantity}. Add one that does")
        return self

    def _check_input(self, feed: InputSettings, number: int) -> None:
        measure = self.measure(feed)
        if self.quantity == "wind_speed" and measure != "wind_speed":
            raise ValueError(
                f"A site that forecasts wind speed has no use for {measure}. Remove input {number}"
            )
        is_wind_unit = feed.unit in WIND_UNITS_MS
        fits = measure == "power" if feed.is_counter else is_wind_unit == (measure == "wind_speed")
        if feed.unit and (measure == "curtailed" or not fits):
            raise ValueError(
                f"{feed.unit} is not a unit of {measure}. Change unit or measures in input {number}"
            )
        if feed.stamped == "end" and (self.readings == "samples" or self.hold(feed)):
            raise ValueError(
                'stamped applies only with readings = "averages" and no hold. '
                f"Remove it from input {number}"
            )

    @model_validator(mode="after")
    def _check_capacities(self) -> Self:
        stated = self._stated_capacities("power")
        total = sum(capacity or 0 for capacity in stated)
        if None in stated and total >= self.capacity:
            number = next(
                number
                for number, feed in enumerate(self.inputs, 1)
                if self.measure(feed) == "power" and not (feed.capacity_kw or feed.turbines)
            )
            raise ValueError(
                f"The inputs' capacity_kw add up to {total:,.10g} of the site's "
                f"{self.capacity:,.10g}, so nothing is left for input {number}. "
                "Give it a capacity_kw, or raise the site's"
            )
        return self

    def capacities(self, measure: Measure) -> list[float]:
        """The capacity behind each source of `measure`: as stated, or a share of what is left."""
        stated = self._stated_capacities(measure)
        left = self.capacity - sum(capacity or 0 for capacity in stated)
        return [capacity or left / stated.count(None) for capacity in stated]

    def _stated_capacities(self, measure: Measure) -> list[float | None]:
        stated: list[float | None] = []
        for feed in self.inputs:
            if self.measure(feed) == measure:
                stated += (
                    feed.turbines.values() if feed.turbines else [feed.capacity_kw] * feed.matches
                )
        return stated
