"""The shapes of the API's replies, from which /openapi.json is made. Keys may be added."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from streamcast.engine.forecast import Status
from streamcast.engine.scores import LeagueRow

REFUSAL = {"application/json": {"schema": {"$ref": "#/components/schemas/Refusal"}}}

Share = Annotated[float, Field(ge=0, le=1)]


class Reply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Refusal(Reply):
    detail: str
    """What is wrong with the request."""


class SiteProblem(Reply):
    severity: Literal["notice", "warning", "fault"]
    title: str
    advice: str


class SiteReply(Reply):
    id: str
    status: Status
    """That of the newest forecast; stale before the first."""
    reasons: list[str]
    issued_at: datetime | None
    """That of the newest forecast."""
    unit: Literal["kW", "m/s"]
    capacity_kw: float | None
    step_seconds: int
    horizon_seconds: int
    timezone: str
    schedules: list[str]
    members: list[str]
    """A portfolio's sites. Empty for a site."""
    problems: list[SiteProblem]
    """As on the page, the worst first."""


class Distribution(Reply):
    """A period's expected mean, and the values that it stays below with these chances."""

    start: datetime
    mean: float
    p05: float
    p10: float
    p25: float
    p50: float
    p75: float
    p90: float
    p95: float


class PointReply(Distribution):
    """The last three keys are there once a site has been told of its availability."""

    end: datetime | None = None
    """Points past 48 hours are hourly. Only forecasts stored by earlier releases lack it."""
    possible: float | None = None
    """The mean that the whole farm would make, with no outage and no limit."""
    available: float | None = None
    """The capacity in service."""
    ceiling: float | None = None
    """The most that the farm can deliver."""


class NewestInterval(Reply):
    value: float
    available: float
    sound: bool
    """False if it was curtailed, largely estimated or suspect."""


class RampsReply(Reply):
    """The chances of a change of more than the threshold from the newest interval."""

    threshold: float
    within_seconds: int
    rise: Share
    fall: Share


class WeatherSource(Reply):
    source: str
    age_seconds: int


class PeriodReply(Reply):
    start: datetime
    end: datetime


class StormReply(Reply):
    kind: Literal["storm"]
    start: datetime
    end: datetime
    chance: Share
    """That the turbines stop, at the worst moment."""


class ForecastMessage(Reply):
    """The message on streamcast/<site>/forecast."""

    schema_: int = Field(alias="schema")
    site: str
    issued_at: datetime
    """The forecast uses only what was known by then."""
    step_seconds: int
    quantity: Literal["power", "wind_speed"]
    unit: Literal["kW", "m/s"]
    status: Status
    reasons: list[str]
    """Why the forecast is less than ok."""
    model: str
    inputs: list[str]
    weather: list[WeatherSource] = []
    reporting: Share
    """The share of the farm that reported in the newest interval."""
    missing: list[str] = []
    """The members of a portfolio that gave no forecast."""
    newest: NewestInterval | None = None
    ramps: RampsReply | None
    warnings: list[StormReply] = []
    weather_gaps: list[PeriodReply] = []
    """The periods to which the reason no_weather applies."""
    provider_gaps: list[PeriodReply] = []
    """At a site with providers, the periods that rest on no provider and no weather."""
    dependence: list[float] = []
    """The parameters of the copula that joins the points into scenarios."""
    points: list[PointReply]
    """Consecutive intervals from `issued_at` on. Empty while stale."""


class FromForecast(Reply):
    site: str
    issued_at: datetime
    status: Status
    reasons: list[str]


class Scenarios(FromForecast):
    unit: Literal["kW", "m/s"]
    start: list[datetime]
    end: list[datetime]
    scenarios: list[list[float]]
    """Each path has a value for each interval from `start` to `end`."""


class Energy(FromForecast, Distribution):
    end: datetime
    unit: Literal["MWh"]


class FixedBlock(Distribution):
    issued_at: datetime
    """When it was fixed."""
    value: float
    """What to file."""


class SchedulePoint(FixedBlock):
    end: datetime
    available: float | None = None
    """The capacity in service."""
    revision: int = 0
    parts: dict[str, float] | None = None
    """In a portfolio, each site's part of `value`."""


class ScheduleMessage(Reply):
    """The message on streamcast/<site>/schedule/<schedule>, or on .../draft/<schedule>."""

    schema_: int = Field(alias="schema")
    site: str
    schedule: str
    issued_at: datetime
    interval_seconds: int
    unit: Literal["kW"]
    status: Literal["warming_up", "ok", "degraded", "stale", "missed", "draft"]
    reasons: list[str]
    late: bool = False
    """It was fixed after its gate, from the last forecast before that."""
    revision: int = 0
    """In a schedule that revises another: which gate of the delivery day this was."""
    gate: datetime | None = None
    """In a draft: when it will be fixed."""
    missed: list[PeriodReply]
    """Periods that got no schedule."""
    provider_gaps: list[PeriodReply] = []
    """Where the newest blocks rest on no provider and no weather."""
    points: list[SchedulePoint]


class MeasuredInterval(Reply):
    """A row of `streamcast export`. Null stands for a value that is missing."""

    timestamp: datetime
    """The interval's start."""
    power_kw: float | None = None
    wind_speed_ms: float | None = None
    available_kw: float | None = None
    curtailed: float | None = None
    """1 or 0."""


class LeadScore(Reply):
    """Errors are shares of capacity. A score is null until it is known."""

    lead_seconds: int
    """From the issue to the end of the interval."""
    count: int
    """The forecasts that these scores rest on."""
    nmae: float | None
    nrmse: float | None
    bias: float | None
    """The mean of forecast minus outcome."""
    persistence_nmae: float | None
    persistence_nrmse: float | None
    skill: float | None
    """1 - RMSE / the RMSE of persistence."""
    coverage: dict[str, float | None]
    """The share of outcomes within each central band, such as "0.8"."""


class CostsReply(Reply):
    """Sums over blocks, in the rule's prices times kWh, or in kW²h without prices."""

    blocks: float
    energy_kwh: float
    value: float
    """The cost of filing the schedule."""
    mean: float
    """The cost of filing the mean instead."""
    persistence: float
    """The cost of filing the newest reading instead."""


class MoneyReply(Reply):
    """Sums over the blocks that one way of filing has settled, in the prices' currency."""

    blocks: int
    energy_mwh: float
    earned: float
    imbalance_cost: float
    """What a perfect schedule would have earned more."""
    gain: float
    """What streamcast's own values earned more, on the same blocks."""


MoneyByWay = Annotated[
    dict[str, MoneyReply],
    Field(
        description='By "streamcast", "mean", "filed" and "provider:NAME". Empty without prices.'
    ),
]


class ScheduleMoney(Reply):
    past_week: MoneyByWay
    all_time: MoneyByWay


class PeriodScores(Reply):
    """Of the intervals and blocks that start in the period."""

    leads: list[LeadScore]
    league: list[LeagueRow]
    money: dict[str, MoneyByWay]
    """By schedule."""
    notes: list[str]


class ScheduleScore(Reply):
    id: str
    past_week: CostsReply
    all_time: CostsReply
    missed_gates: int
    late_gates: int
    money: ScheduleMoney


class Scores(Reply):
    """Of the forecasts that were published."""

    site: str
    leads: list[LeadScore]
    """Over the past week."""
    all_time: list[LeadScore]
    schedules: list[ScheduleScore]
    league: list[LeagueRow]
    """Over the past week."""
    period: PeriodScores | None
    """Null unless `from` or `to` is given."""
