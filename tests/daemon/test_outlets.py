import json
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from streamcast.daemon.settings import SiteSettings
from streamcast.daemon.sites.outlets import EveryForecast, NewestForecast
from streamcast.engine.forecast import Forecast, Status
from tests.support.daemon import site
from tests.support.farm import START, STEP

SITE = SiteSettings(**site(grace="1min"))
LIFE_SECONDS = 2 * STEP + 60


class RecordingSession:
    is_open = True

    def __init__(self):
        self.retained = []

    def retain(self, topic, payload, expiry_seconds=0):
        self.retained.append((json.loads(payload), expiry_seconds))

    def confirm(self, sent, timeout_seconds):
        return True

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
    link = SimpleNamespace(session=RecordingSession())

    def end_connection(sent, timeout_seconds):
        link.session.is_open, link.session = False, RecordingSession()

    link.session.confirm = end_connection
    assert EveryForecast(SITE, "topic", link).send(["1", "2"], threading.Event())
    assert link.session.retained == [(1, 0), (2, 0)]
