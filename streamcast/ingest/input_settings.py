"""One `[[sites.inputs]]` table: where a signal arrives, and how its messages are read."""

from math import inf
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from streamcast.ingest.counter import ENERGY_UNITS_KWH
from streamcast.ingest.syntax.expressions import compile_expression
from streamcast.ingest.syntax.patterns import check_topic_filter, sparkplug_filters
from streamcast.section import Section
from streamcast.times import parse_duration

MAX_TURBINES = 1000

Measure = Literal["power", "wind_speed", "curtailed", "setpoint", "available"]
Format = Literal[
    "json", "kepware", "opcua", "azure-opc", "telegraf", "neuron", "siemens", "hivemq", "line",
    "sparkplug",
]  # fmt: skip
Unit = Literal["W", "kW", "MW", "%", "Wh", "kWh", "MWh", "GWh", "m/s", "km/h", "kn", "mph"]
TimeUnit = Literal["auto", "s", "ms", "us", "ns"]

MAPPING_KEYS = ("records", "items", "name", "value", "time", "quality")


def _check_expression(text: str) -> str:
    compile_expression(text)
    return text


Expression = Annotated[str, AfterValidator(_check_expression)]
TopicFilter = Annotated[str, AfterValidator(check_topic_filter)]
Capacity = Annotated[float, Field(gt=0)]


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
