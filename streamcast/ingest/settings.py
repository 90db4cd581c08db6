"""The settings of a site's feed: its inputs, and how their readings reach the grid."""

from typing import Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator

from streamcast.engine.settings import ForecastSettings
from streamcast.ingest.input_settings import InputSettings, Measure, TopicFilter
from streamcast.ingest.payloads.units import WIND_UNITS_MS
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.section import Duration, Section
from streamcast.times import HOUR, MINUTE, format_duration

__all__ = ["Clock", "FeedSettings", "InputSettings", "WeatherSettings"]

Clock = Literal["wall", "event"]

SAMPLES_GRACE_SECONDS = 5
AVERAGES_GRACE_SECONDS = 3 * MINUTE


class WeatherSettings(Section):
    topic: TopicFilter
    """Carries runs of forecast wind speed, as plain JSON or as Open-Meteo's response."""
    variable: str | None = None
    """Open-Meteo's variable, such as "wind_speed_100m". By default the one nearest to 100 m."""


class FeedSettings(ForecastSettings):
    readings: Literal["averages", "samples"] = "averages"
    """Whether a reading is the mean of a period, or a spot value to be averaged here."""
    period_seconds: Duration | None = Field(None, alias="period")
    """What each average covers, where that is less than the step."""
    timezone: str | None = None
    """The zone of stamps that name none, such as "Europe/Berlin". Without it they are refused."""
    grace_seconds: Duration | None = Field(None, alias="grace")
    """How long an interval waits for missing readings: 5s for samples, up to 3min for averages."""
    min_reporting: float = Field(MIN_REPORTING, gt=0, le=1)
    """The share of capacity that must report for the rest to be estimated."""
    max_skew_seconds: Duration = Field(2 * MINUTE, alias="max_skew")
    """Wall clock: how far ahead of it a stamp may be."""
    max_jump_seconds: Duration = Field(12 * HOUR, alias="max_jump")
    """Event clock: a longer leap is believed only once further readings follow on from it."""
    kept_readings: int = Field(50_000, ge=1000)
    """How many readings of closed intervals are kept, so that late ones can be merged in."""
    inputs: tuple[InputSettings, ...] = Field(min_length=1)
    """The site's signals. Those that measure its power are summed."""
    weather: WeatherSettings | None = None
    """An optional weather forecast."""

    @property
    def period(self) -> int:
        return self.period_seconds or self.step_seconds

    @property
    def grace(self) -> int:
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

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else ZoneInfo(name).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f'{name!r} is not a time zone like "Europe/Berlin"') from None

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        step = format_duration(self.step_seconds)
        if self.period_seconds is not None:
            if self.readings == "samples":
                raise ValueError('period is for readings = "averages"')
            if not self.period_seconds or self.step_seconds % self.period_seconds:
                raise ValueError(f"period must divide the step of {step} evenly")
        if self.grace > self.stale_after_seconds:
            raise ValueError("grace must not be longer than stale_after")
        if self.max_jump_seconds < 2 * self.step_seconds + self.grace:
            raise ValueError(f"max_jump must be at least the grace and two steps of {step}")
        return self

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        seen = set()
        for number, feed in enumerate(self.inputs):
            measure = self.measure(feed)
            if self.quantity == "wind_speed" and measure != "wind_speed":
                raise ValueError(f"inputs[{number}]: a wind speed site has no use for {measure}")
            is_wind_unit = feed.unit in WIND_UNITS_MS
            if feed.unit and (measure == "curtailed" or is_wind_unit != (measure == "wind_speed")):
                raise ValueError(f"inputs[{number}]: {feed.unit} is not a unit of {measure}")
            if feed.stamped == "end" and (self.readings == "samples" or self.hold(feed)):
                raise ValueError(f"inputs[{number}]: stamped is for averages that are not held")
            signal = (measure, feed.topic, feed.tag, feed.records, feed.items, feed.value)
            if signal in seen and not feed.turbines:
                raise ValueError(f"inputs[{number}] repeats another, and would be counted twice")
            seen.add(signal)
        if all(self.measure(feed) != self.quantity for feed in self.inputs):
            raise ValueError(f"no input measures the site's {self.quantity}")
        return self

    @model_validator(mode="after")
    def _check_capacities(self) -> Self:
        if self.quantity == "power":
            stated = self._stated_capacities("power")
            total = sum(capacity or 0 for capacity in stated)
            if None in stated and total >= self.capacity:
                raise ValueError("the inputs' capacities leave none for those that state none")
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
