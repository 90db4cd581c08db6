import json
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from streamcast.daemon.mqtt.delivery import Outcome
from streamcast.daemon.sites.outlets import EveryForecast, NewestForecast, Outgoing
from streamcast.engine.forecast import Forecast, Status
from streamcast.settings.config import SiteSettings
from tests.support.daemon import site
from tests.support.farm import START, STEP

SITE = SiteSettings(**site(grace="1min"))
LIFE_SECONDS = 2 * STEP + 60


class RecordingSession:
    def __init__(self, outcome=Outcome.ACCEPTED):
        self.retained = []
        self.outcome = outcome

    def retain(self, topic, payload, expiry_seconds, on_settled):
        self.retained.append((json.loads(payload), expiry_seconds))
        on_settled(self.outcome)

    def statuses(self):
        return [(message["status"], expiry) for message, expiry in self.retained]


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=START)
    monkeypatch.setattr(time, "time", lambda: clock.now)
    return clock


def forecast(issued_at):
    return Forecast(issued_at, Status.OK, np.ones(1), np.ones((1, 7)))


def test_an_overdue_forecast_is_replaced_once_and_expires_by_itself(clock):
    link = SimpleNamespace(session=RecordingSession())
    outlet = NewestForecast(SITE, "topic", link)
    outlet.show(forecast(START))
    for age in range(0, 5 * STEP, 60):
        clock.now = START + age
        outlet.refresh()
        assert (outlet.current.status is Status.OK) == (age < LIFE_SECONDS)
    assert link.session.statuses() == [("ok", LIFE_SECONDS), ("stale", 0)]


def test_after_an_outage_only_the_newest_goes_out(clock):
    link = SimpleNamespace(session=None)
    outlet = NewestForecast(SITE, "topic", link)
    for step in range(50):
        clock.now = START + step * STEP
        outlet.show(forecast(clock.now))
    link.session = RecordingSession()
    outlet.refresh()
    assert link.session.statuses() == [("ok", LIFE_SECONDS)]


def test_a_backlog_of_old_forecasts_gives_one_stale_message(clock):
    link = SimpleNamespace(session=RecordingSession())
    outlet = NewestForecast(SITE, "topic", link)
    for steps_ago in range(50, 2, -1):
        outlet.show(forecast(START - steps_ago * STEP))
    assert link.session.statuses() == [("stale", 0)]


def test_a_replays_forecasts_are_sent_again_if_the_connection_ends_unconfirmed():
    link = SimpleNamespace(session=RecordingSession(Outcome.LOST))
    outlet = EveryForecast(SITE, "topic", link)
    outlet.offer([Outgoing(forecast(START), "1")])
    assert (outlet.is_waiting, outlet.published) == (True, 0)
    link.session = RecordingSession()
    assert outlet.send(["2"], threading.Event())
    assert link.session.retained == [(1, 0), (2, 0)]
    assert [each.message for each in outlet.accepted] == ["1"]


def test_a_refused_forecast_counts_only_once_it_gets_through(clock, monkeypatch):
    link = SimpleNamespace(session=RecordingSession(Outcome.REFUSED))
    outlet = NewestForecast(SITE, "topic", link)
    outlet.show(forecast(START))
    outlet.refresh()
    assert (len(link.session.retained), outlet.published, len(outlet.accepted)) == (1, 0, 0)

    later = time.monotonic() + 60
    monkeypatch.setattr(time, "monotonic", lambda: later)
    link.session.outcome = Outcome.ACCEPTED
    outlet.refresh()
    link.session = RecordingSession()
    outlet.refresh()
    assert (len(link.session.retained), outlet.published, len(outlet.accepted)) == (1, 1, 1)
