"""Snapshots of a real engine that was fed the bundled farm, without a daemon around it."""

import itertools
import json
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streamcast.engine.events import Interval, Outage, OutagePlan
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.engine.view import SourceView
from streamcast.ingest.weather.open_meteo.fetcher import FetcherHealth
from streamcast.settings.config import SiteSettings
from streamcast.store.archive import Archive
from streamcast.store.journal import Journal
from streamcast.store.record import Issued, Record
from streamcast.store.schedules import ScheduleRecord
from streamcast.store.store import Store
from streamcast.times import HOUR
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot
from tests.support import farm
from tests.support.engines import answer


def scored(engine, forecasts):
    """The engine's view, with the scores that a daemon would have recorded."""
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        record = Record(store, "site", engine.settings)
        for forecast in forecasts:
            newest = forecast.newest
            persistence = newest.value if newest and newest.is_sound else float("nan")
            record.observe(forecast.issued_at - engine.settings.step_seconds, persistence)
            record.add(Issued(forecast.issued_at, 0, "", persistence), forecast)
        return record.scored(engine.view())


@cache
def site_after(steps, silent_steps=0, **settings):
    """The site after `steps` readings, and then `silent_steps` intervals without one."""
    settings = ForecastSettings(**{"capacity_kw": farm.CAPACITY_KW} | settings)
    engine, forecast, forecasts = SiteEngine(settings), None, []
    column = farm.power_kw if settings.quantity == "power" else farm.wind_ms
    values = [*column(steps / farm.STEPS_PER_DAY), *[float("nan")] * silent_steps]
    for row, value in enumerate(values):
        forecast = answer(engine, Interval(farm.START + row * settings.step_seconds, value))
        forecasts.append(forecast)
    moment = time.time() if steps else None
    return SiteSnapshot(
        id="north",
        settings=settings,
        forecast=forecast,
        engine=scored(engine, forecasts),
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


SCHEDULES = (
    {"id": "intraday", "interval": "1h", "notice": "2h"},
    {"id": "day-ahead", "interval": "1h", "gate": "09:00", "surplus": [[0, 0.008]]}
    | {"shortfall": [[0, 0.02]]},
)


@cache
def busy_history():
    """Five days of an hourly site with schedules and outages: itself, its events and forecasts."""
    keys = {"step": "1h", "horizon": "48h", "timezone": "Asia/Kolkata", "schedules": SCHEDULES}
    inputs = {"inputs": [{"topic": "scada/busy"}], "outages": {"topic": "plan/busy"}}
    settings = SiteSettings(id="busy", capacity_kw=farm.CAPACITY_KW, **keys, **inputs)
    values = farm.power_kw(5).reshape(-1, 6).mean(axis=1)
    end = farm.START + len(values) * HOUR
    outages = (
        Outage(end + 6 * HOUR, end + 14 * HOUR, available_kw=4100),
        Outage(end + 30 * HOUR, end + 33 * HOUR, limit_kw=1000),
    )
    events = [OutagePlan(farm.START, outages)]
    events += (Interval(farm.START + row * HOUR, value) for row, value in enumerate(values))
    engine = SiteEngine(settings)
    books = {ScheduleBook("busy", schedule, settings): None for schedule in settings.schedules}
    forecasts = [forecast for event in events if (forecast := answer(engine, event))]
    for forecast, book in itertools.product(forecasts, books):
        if news := book.take(forecast):
            books[book] = news.message
    site = replace(
        site_after(3),
        id="busy",
        settings=settings,
        forecast=forecasts[-1],
        engine=replace(
            scored(engine, forecasts), weather=(_source("icon", end, 3), _source("gfs", end, 7))
        ),
        schedules=tuple(book.view(message) for book, message in books.items()),
        rejected={"malformed": 2, "bad_outages": 1},
        fetcher=FetcherHealth(fetches=4, last_fetch_at=time.time()),
        clock_offset_seconds=-1.5,
    )
    return site, events, forecasts


def _source(name, end, age_hours):
    hours, winds = np.arange(-24.0, 49), np.arange(21.0)
    wind_ms = 8 + 3 * np.sin((hours + age_hours) / 9)
    power_kw = farm.CAPACITY_KW / (1 + np.exp(9 - winds))
    return SourceView(
        name, end - age_hours * HOUR, True, end + HOUR * hours, wind_ms, winds, power_kw
    )


def busy_site(**changes):
    return replace(busy_history()[0], **changes)


def archive_with(directory, *sites):
    """Each of these copies of the busy site has its history and its forecasts."""
    _, events, forecasts = busy_history()
    with Store(directory) as store:
        for site in sites:
            journal = Journal(store, site.id, site.settings)
            journal.append(events, now=None)
            journal.record(
                Issued(forecast.issued_at, 1, json.dumps(forecast.message(site.id, site.settings)))
                for forecast in forecasts
            )
            for schedule in site.schedules:
                book = ScheduleBook(site.id, schedule.settings, site.settings)
                blocks = [b for f in forecasts for b in f.blocks if b.schedule == book.schedule.id]
                ScheduleRecord(store, site.id).save(book, blocks, messages=())
        return Archive(store.path)


def renamed(site, name):
    return replace(site, id=name, settings=site.settings.model_copy(update={"id": name}))


def portfolio_without(missing):
    """A portfolio of the busy site and another, which gives no forecast."""
    members_kw = {"busy": farm.CAPACITY_KW, missing: 1000}
    keys = {"step": "1h", "horizon": "48h", "model": "portfolio", "members_kw": members_kw}
    settings = PortfolioSite(id="coast", capacity_kw=sum(members_kw.values()), **keys)
    engine = PortfolioEngine(settings)
    for given in busy_history()[2][-3:]:
        forecast = engine.apply(given.issued_at, {"busy": given})
    changes = {"settings": settings, "forecast": forecast, "engine": engine.view()}
    return replace(site_after(0), id="coast", rejected={}, **changes)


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
        clock="event",
    )
    return replace(healthy, **changes)
