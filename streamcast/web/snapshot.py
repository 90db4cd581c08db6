"""What the daemon tells of itself, for the metrics, the health checks and the status page.

Counts run from the start of the process. A field that holds a problem is a sentence for the page:
what is wrong, why, and what to do. It is empty while all is well.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import nan, sqrt
from typing import Any
from zoneinfo import ZoneInfo

from streamcast.engine.forecast import Forecast, Period, Status
from streamcast.engine.market.blocks import Block
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.book import ScheduleSnapshot
from streamcast.engine.scores import LeagueRow
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.ingest.weather.open_meteo.fetcher import FetcherHealth
from streamcast.settings.config import SiteSettings
from streamcast.times import HOUR
from streamcast.web.link_health import LinkHealth

FILINGS = ("value", "mean", "persistence")
"""What could have been filed: the schedule, the forecast's mean, or the newest reading."""


@dataclass(frozen=True, slots=True)
class RebuildProgress:
    """A model that is being learned again from the history."""

    share_done: float
    cause: str = ""
    """Completes "The model is being rebuilt because ..."."""


@dataclass(frozen=True, slots=True)
class SiteSnapshot:
    """The times here are the wall clock's, also under the event clock. None means not yet."""

    id: str
    settings: SiteSettings | PortfolioSite
    forecast: Forecast | None
    engine: EngineSnapshot | None
    last_reading_at: float | None
    last_forecast_at: float | None
    last_refit_at: float | None
    refit_duration_seconds: float | None
    readings: int
    """Those that were accepted."""
    rejected: Mapping[str, int]
    """By reason, with a zero for every reason that has not occurred."""
    forecasts: int
    errors: int
    """Unexpected failures of the site's loop."""
    failure: str = ""
    """Why the site cannot forecast although it has readings. It fails the health check."""
    rebuild: RebuildProgress | None = None
    rebuilds: int = 0
    """Those that finished."""
    clock_offset_seconds: float | None = None
    """How far the gateway's stamps run ahead of the daemon's clock; negative if behind."""
    clock_problem: str = ""
    fetcher: FetcherHealth | None = None
    unread: int = 0
    """Messages on the site's topics that held none of its tags."""
    schedules: tuple[ScheduleSnapshot, ...] = ()
    last_rejections: Mapping[str, tuple[float, str]] = field(default_factory=dict)
    """For each reason, when the newest message was rejected for it, and the explanation."""
    feed_problems: Mapping[str, str] = field(default_factory=dict)
    """What else somebody must mend: each title, with its advice."""
    league: Sequence[LeagueRow] = ()
    """Each provider against streamcast, over the past week."""
    made_up: str = ""
    """A sentence that says which inputs the demo made up. The page then shows no accuracy."""

    @property
    def status(self) -> Status:
        """Stale before the first forecast, so that a site that never hears anything is noticed."""
        return self.forecast.status if self.forecast else Status.STALE

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.settings.timezone or "UTC")

    @property
    def has_feed(self) -> bool:
        """False for a portfolio, and for a site whose readings come by `import` alone."""
        return isinstance(self.settings, SiteSettings) and bool(self.settings.inputs)

    def moment(self, clock: str, now: float) -> float:
        """The site's present. Under the event clock, only its inputs move it."""
        if clock == "wall":
            return now
        end = self.engine.end if self.engine else None
        return max(end or 0, self.forecast.issued_at if self.forecast else 0)

    def weather_ages_seconds(self, moment: float) -> dict[str, float]:
        """Of each source's newest run."""
        sources = self.engine.weather if self.engine else ()
        return {source.name: max(0, moment - source.issued_at) for source in sources}

    def provider_ages_seconds(self, moment: float) -> dict[str, float]:
        providers = self.engine.providers if self.engine else ()
        return {provider.name: max(0, moment - provider.issued_at) for provider in providers}


@dataclass(frozen=True, slots=True)
class DaemonSnapshot:
    sites: tuple[SiteSnapshot, ...]
    stuck_loops: tuple[str, ...]
    """Empty while the daemon is healthy."""
    connected: bool
    subscribed: bool
    store_writable: bool
    store_errors: int
    store_bytes: int
    queued_messages: int
    clock: str = "wall"
    """With "event", the age of a weather run is counted in data time."""
    reloads: int = 0
    """Those that were accepted."""
    refused_reloads: int = 0
    reload_problem: str = ""
    """Why the newest reload was refused."""
    link: LinkHealth = field(default_factory=LinkHealth)

    def site(self, name: str) -> SiteSnapshot | None:
        return next((site for site in self.sites if site.id == name), None)


def blocks_of(message: Mapping[str, Any] | None) -> list[Block]:
    """Those of a schedule's message, or of a draft."""
    if message is None:
        return []
    return [Block.from_point(message["schedule"], point) for point in message["points"]]


def coming_periods(message: Mapping[str, Any] | None, key: str, moment: float) -> list[Period]:
    """Those of a schedule's "missed" or "provider_gaps" that have not ended."""
    periods = map(Period.from_message, (message or {}).get(key, ()))
    return [period for period in periods if period.end > moment]


def weekly_losses(schedule: ScheduleSnapshot, site: ForecastSettings) -> dict[str, float]:
    """For each of FILINGS, the cost of a kWh; without prices, the RMSE as a share of capacity."""
    week = schedule.rolling
    costs = {filing: getattr(week, filing) for filing in FILINGS}
    if not schedule.settings.rule.is_squared:
        return {filing: week.loss(cost) for filing, cost in costs.items()}
    hours = week.blocks * schedule.settings.interval_seconds / HOUR or nan
    return {filing: sqrt(cost / hours) / site.capacity for filing, cost in costs.items()}
