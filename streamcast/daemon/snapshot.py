"""What the daemon tells of itself, for the metrics, the health checks and the status page."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamcast.engine.forecast import Forecast
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView


@dataclass(frozen=True, slots=True)
class SiteSnapshot:
    """The times here are the wall clock's, also under the event clock. None means not yet."""

    id: str
    settings: ForecastSettings
    forecast: Forecast | None
    engine: EngineView | None
    last_reading_at: float | None
    last_forecast_at: float | None
    last_refit_at: float | None
    refit_duration_seconds: float | None
    readings: int
    """Accepted since the process started, like the counts below."""
    rejected: Mapping[str, int]
    """By reason, with a zero for every reason that has not occurred."""
    forecasts: int
    errors: int
    """Unexpected failures of the site's loop."""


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
    dropped_messages: int = 0
    """At QoS 0, because the queue was full."""
