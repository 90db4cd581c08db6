"""Which forecasts go out and are recorded, with a real outbox and store."""

import json
import time
from types import SimpleNamespace

import pytest

from streamcast.daemon.forecasts import ForecastPublisher
from streamcast.daemon.mqtt.outbox import Outbox
from streamcast.engine.forecast import Status
from streamcast.engine.site import SiteEngine
from streamcast.settings.config import Settings
from streamcast.store.store import Store
from tests.support.daemon import site
from tests.support.engines import as_intervals, feed
from tests.support.farm import STEP

SITES = [site(grace="1min", model="persistence")]
[SITE] = Settings(sites=SITES).sites
FORECASTS = feed(SiteEngine(SITE), as_intervals([1000] * 50))
FIRST, LAST = FORECASTS[0], FORECASTS[-1]
LIFE_SECONDS = 2 * STEP + 60


class Rig:
    def __init__(self, store, clock, retained_at=0):
        settings, self.store = Settings(clock=clock, sites=SITES), store
        self.link = SimpleNamespace(outbox=Outbox(), is_connected=True)
        self.publisher = ForecastPublisher(SITE, settings, self.link, lambda: None, lambda: None)
        self.publisher.open(SITE, settings, store)
        self.publisher.note_retained(retained_at)

    def deliver(self, is_accepted=True):
        """The status and the expiry of each message that goes out."""
        sent = []
        while publication := self.link.outbox.take():
            self.link.outbox.settle(publication, is_accepted)
            sent.append((json.loads(publication.payload)["status"], publication.expires_at))
        return sent

    def recorded(self):
        assert self.publisher.settle()
        return [time for (time,) in self.store.query("SELECT issued_at FROM forecasts")]


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=LAST.issued_at)
    monkeypatch.setattr(time, "time", lambda: clock.now)
    return clock


def test_an_overdue_forecast_is_replaced_once_and_expires_by_itself(store, clock):
    rig, sent = Rig(store, "wall"), []
    rig.publisher.show(LAST, SITE)
    for age in range(0, 5 * STEP, 60):
        clock.now = LAST.issued_at + age
        rig.publisher.refresh()
        assert (rig.publisher.current.status is Status.STALE) == (age >= LIFE_SECONDS)
        sent += rig.deliver()
    assert sent == [(LAST.status, LAST.issued_at + LIFE_SECONDS), ("stale", None)]


def test_after_an_outage_only_the_newest_goes_out_and_is_recorded(store, clock):
    rig = Rig(store, "wall")
    rig.link.is_connected = False
    for forecast in FORECASTS:
        clock.now = forecast.issued_at
        rig.publisher.show(forecast, SITE)
        assert rig.recorded() == []
    assert rig.deliver() == [(LAST.status, LAST.issued_at + LIFE_SECONDS)]
    assert rig.recorded() == [LAST.issued_at]


def test_a_backlog_of_old_forecasts_gives_one_stale_message(store, clock):
    rig, sent = Rig(store, "wall"), []
    for forecast in FORECASTS[:-3]:
        rig.publisher.show(forecast, SITE)
        sent += rig.deliver()
        clock.now += 1
    assert sent == [("stale", None)]


@pytest.mark.parametrize("is_stopped", [False, True])
def test_a_start_shows_no_stale_while_its_first_forecast_is_on_the_way(store, clock, is_stopped):
    rig = Rig(store, "wall")
    rig.publisher.show(FIRST, SITE)
    clock.now += 20
    rig.publisher.refresh()
    assert (rig.publisher.current, rig.deliver()) == (None, [])
    rig.publisher.mark_offline() if is_stopped else rig.publisher.show(LAST, SITE)
    assert [status for status, _ in rig.deliver()] == ["stale" if is_stopped else LAST.status]


def test_no_forecast_replaces_a_newer_one_that_the_broker_retains(store, clock):
    rig = Rig(store, "wall", retained_at=LAST.issued_at)
    for older in (FIRST, FORECASTS[-2]):
        rig.publisher.show(older, SITE)
        assert rig.deliver() == []
    rig.publisher.show(LAST, SITE)
    assert len(rig.deliver()) == 1


def test_a_replay_waits_for_the_broker_and_then_records_every_forecast(store):
    rig = Rig(store, "event")
    rig.link.is_connected = False
    rig.publisher.take(FORECASTS[:2], SITE, position=4)
    assert not rig.publisher.settle()
    assert len(rig.deliver()) == 2
    assert rig.recorded() == [forecast.issued_at for forecast in FORECASTS[:2]]


def test_a_refused_forecast_counts_only_once_it_gets_through(store, clock, monkeypatch):
    rig = Rig(store, "wall")
    rig.publisher.show(LAST, SITE)
    assert (len(rig.deliver(is_accepted=False)), rig.publisher.published) == (1, 0)
    assert rig.recorded() == []

    later = time.monotonic() + 60
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert len(rig.deliver()) == 1
    rig.link.outbox.restart()
    assert (len(rig.deliver()), rig.publisher.published) == (1, 1)
    assert rig.recorded() == [LAST.issued_at]
