"""The settings of a site's feed: its inputs, and how their readings reach the grid."""

from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from streamcast.engine.settings import ForecastSettings
from streamcast.ingest.input_settings import InputSettings, Measure, TopicFilter
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.ingest.syntax.units import WIND_UNITS_MS
from streamcast.ingest.weather.settings import WeatherSettings
from streamcast.section import Duration, Section
from streamcast.times import HOUR, MINUTE, format_duration

__all__ = ["Clock", "FeedSettings", "InputSettings", "TopicSettings", "WeatherSettings"]

Clock = Literal["wall", "event"]

SAMPLES_GRACE_SECONDS = 5
AVERAGES_GRACE_SECONDS = 3 * MINUTE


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
    """With the "event" clock, a reading this far after the last waits until others confirm it."""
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
