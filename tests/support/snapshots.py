"""Snapshots of a real engine that was fed the bundled farm, without a daemon around it."""

import itertools
import json
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streamcast.engine.events import Interval, Outage, OutagePlan, Price, PriceList
from streamcast.engine.forecast import StormWarning
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.schedules.settlement import Money
from streamcast.engine.site import SiteEngine
from streamcast.engine.snapshot import ProviderSnapshot, SourceSnapshot
from streamcast.ingest.weather.open_meteo.fetcher import FetcherHealth
from streamcast.settings.config import SiteSettings
from streamcast.store.archive import Archive
from streamcast.store.journal import Journal
from streamcast.store.record import Issued, Record
from streamcast.store.schedules import Saved, ScheduleRecord
from streamcast.store.store import Store
from streamcast.times import DAY, HOUR
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot
from tests.support import farm
from tests.support.engines import answer, feed


def recorded(store, name, settings, forecasts):
    """The record that a daemon would have kept of these forecasts."""
    record = Record(store, name, settings)
    for forecast in forecasts:
        newest, message = forecast.newest, json.dumps(forecast.message(name, settings))
        persistence = newest.value if newest and newest.is_sound else float("nan")
        for outcome in forecast.outcomes:
            record.observe(outcome, forecast.issued_at)
        record.add(Issued(forecast.issued_at, 1, message, persistence), forecast)
    record.save()
    return record


def scored(engine, forecasts):
    """The snapshot's fields that the record fills in."""
    with TemporaryDirectory() as folder, Store(Path(folder)) as store:
        record = recorded(store, "site", engine.settings, forecasts)
        return {"engine": record.scored(engine.snapshot()), "league": record.league}


@cache
def site_after(steps, silent_steps=0, **settings):
    """The site after `steps` readings, and then `silent_steps` intervals without one."""
    keys = {"id": "north", "capacity_kw": farm.CAPACITY_KW, "inputs": [{"topic": "scada/north"}]}
    settings = SiteSettings(**keys | settings)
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
        **scored(engine, forecasts),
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


PROVIDER_ERRORS_KW = {"acme": 100, "breeze": 4000}


@cache
def busy_history():
    """Five days of an hourly site with every feature: itself, its events and forecasts."""
    keys = {"step": "1h", "horizon": "48h", "timezone": "Asia/Kolkata", "schedules": SCHEDULES}
    keys |= {kind: {"topic": f"{kind}/busy"} for kind in ("outages", "providers", "prices")}
    settings = SiteSettings(
        id="busy", capacity_kw=farm.CAPACITY_KW, inputs=[{"topic": "scada/busy"}], **keys
    )
    hourly, hours = farm.power_kw(7).reshape(-1, 6).mean(axis=1), 5 * 24
    end = farm.START + hours * HOUR
    outages = (
        Outage(end + 6 * HOUR, end + 14 * HOUR, available_kw=4100),
        Outage(end + 30 * HOUR, end + 33 * HOUR, limit_kw=1000),
    )
    prices = (Price(t, t + HOUR, 50, 40, 70) for t in range(farm.START, end, HOUR))
    events = [OutagePlan(farm.START, outages), PriceList(farm.START, tuple(prices))]
    events += (Interval(farm.START + row * HOUR, value) for row, value in enumerate(hourly[:hours]))
    engine, rng = SiteEngine(settings), np.random.default_rng(0)
    books = {ScheduleBook("busy", schedule, settings): None for schedule in settings.schedules}
    forecasts = [
        _with_providers(forecast, hourly[row + 1 :][:48], rng)
        for row, forecast in enumerate(feed(engine, events))
    ]
    storm = StormWarning(end + 20 * HOUR, end + 26 * HOUR, 0.7)
    forecasts[-1] = replace(forecasts[-1], warnings=(storm,))
    for forecast, book in itertools.product(forecasts, books):
        if news := book.take(forecast):
            books[book] = news.message
    scores = scored(engine, forecasts)
    view = replace(
        scores["engine"],
        weather=(_source("icon", end, 3), _source("gfs", end, 7)),
        providers=tuple(
            ProviderSnapshot(n, end - HOUR, end + DAY, 0.5) for n in PROVIDER_ERRORS_KW
        ),
    )
    money = {"streamcast": Money(10, 20.0, 900.0, 100.0, 0.0)._asdict()}
    views = (book.snapshot(message, book.draft(forecasts[-1])) for book, message in books.items())
    site = replace(
        site_after(3),
        id="busy",
        settings=settings,
        forecast=forecasts[-1],
        engine=view,
        league=scores["league"],
        schedules=tuple(replace(each, money_week=money, money_total=money) for each in views),
        rejected={"malformed": 2, "bad_outages": 1},
        fetcher=FetcherHealth(fetches=4, last_fetch_at=time.time()),
        clock_offset_seconds=-1.5,
    )
    return site, events, forecasts


def _with_providers(forecast, future_kw, rng):
    """They are told the future, so that it is known which is better."""
    said = {name: future_kw + rng.normal(0, kw, 48) for name, kw in PROVIDER_ERRORS_KW.items()}
    leads = ((block.start - forecast.issued_at) // HOUR for block in forecast.blocks)
    blocks = (
        block._replace(providers={name: float(kw[lead]) for name, kw in said.items()})
        for block, lead in zip(forecast.blocks, leads, strict=True)
    )
    return replace(forecast, providers=said, blocks=tuple(blocks))


def _source(name, end, age_hours):
    hours, winds = np.arange(-24.0, 49), np.arange(21.0)
    wind_ms = 8 + 3 * np.sin((hours + age_hours) / 9)
    power_kw = farm.CAPACITY_KW / (1 + np.exp(9 - winds))
    return SourceSnapshot(
        name, end - age_hours * HOUR, True, end + HOUR * hours, wind_ms, winds, power_kw
    )


def busy_site(**changes):
    return replace(busy_history()[0], **changes)


def archive_with(directory, *sites):
    """Each of these copies of the busy site has its history and its forecasts."""
    _, events, forecasts = busy_history()
    with Store(directory) as store:
        for site in sites:
            Journal(store, site.id, site.settings).append(events, now=None)
            recorded(store, site.id, site.settings, forecasts)
            for schedule in site.schedules:
                book = ScheduleBook(site.id, schedule.settings, site.settings)
                blocks = [b for f in forecasts for b in f.blocks if b.schedule == book.schedule.id]
                ScheduleRecord(store, site.id).save(book, blocks, Saved([]))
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
    changes = {"settings": settings, "forecast": forecast, "engine": engine.snapshot()}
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
