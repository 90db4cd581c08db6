"""Snapshots of a real engine that was fed the bundled farm, without a daemon around it."""

import time
from dataclasses import replace
from functools import cache

from streamcast.daemon.snapshot import DaemonSnapshot, SiteSnapshot
from streamcast.engine.events import Interval
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from tests.support import farm


@cache
def site_after(steps, silent_steps=0, **settings):
    """The site after `steps` readings, and then `silent_steps` intervals without one."""
    settings = ForecastSettings(**{"capacity_kw": farm.CAPACITY_KW} | settings)
    engine, forecast = SiteEngine(settings), None
    column = farm.power_kw if settings.quantity == "power" else farm.wind_ms
    values = [*column(steps / farm.STEPS_PER_DAY), *[float("nan")] * silent_steps]
    for row, value in enumerate(values):
        forecast = engine.apply(Interval(farm.START + row * settings.step_seconds, value))
    moment = time.time() if steps else None
    return SiteSnapshot(
        id="north",
        settings=settings,
        forecast=forecast,
        engine=engine.view(),
        last_reading_at=moment,
        last_forecast_at=moment,
        last_refit_at=moment,
        refit_duration_seconds=0.02 if steps else None,
        readings=steps,
        rejected={"malformed": 0, "too_late": 0},
        forecasts=len(values),
        errors=0,
    )


def trained_site(**changes):
    return replace(site_after(9 * farm.STEPS_PER_DAY), **changes)


def daemon_with(*sites, **changes):
    healthy = DaemonSnapshot(
        sites=sites,
        stuck_loops=(),
        connected=True,
        subscribed=True,
        store_writable=True,
        store_errors=0,
        store_bytes=4096,
        queued_messages=0,
    )
    return replace(healthy, **changes)
