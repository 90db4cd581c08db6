"""The schedules' record and the neighbours' sightings, on a real store."""

import json
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from streamcast.daemon.mqtt.outbox import Outbox
from streamcast.daemon.schedules import SchedulePublisher
from streamcast.daemon.sites import neighbours
from streamcast.engine.events import Interval, Sighting
from streamcast.engine.site import SiteEngine
from streamcast.settings.config import Settings
from streamcast.store.journal import Journal
from streamcast.store.schedules import fixed_blocks
from streamcast.store.store import Store
from streamcast.times import DAY, HOUR
from tests.support import farm
from tests.support.daemon import site
from tests.support.engines import as_intervals, feed

SCHEDULE = {"id": "s", "interval": "15min", "notice": "1h"}
SETTINGS = Settings(
    clock="event",
    sites=[site(model="persistence", schedules=[SCHEDULE], neighbours=["south"]), site("south")],
)
NORTH = SETTINGS.sites[0]


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def opened(store, outbox):
    publisher = SchedulePublisher(NORTH, SETTINGS, store, outbox)
    publisher.open(NORTH, SETTINGS)
    publisher.adopt({})
    return publisher


def delivered(outbox, kind="schedule"):
    payloads = []
    while publication := outbox.take():
        outbox.settle(publication, True)
        payloads += [publication.payload] * (f"/{kind}/" in publication.topic)
    return payloads


def filed(store, values, first=0):
    """A new publisher, once it has been given the forecasts from `first` on."""
    publisher = opened(store, Outbox())
    publisher.take(feed(SiteEngine(NORTH), as_intervals(values))[first:])
    return publisher


def test_a_reopened_publisher_goes_on_as_if_it_had_never_closed(store, tmp_path):
    values = farm.power_kw(0.5)
    filed(store, values[:40])
    with Store(tmp_path / "other") as other:
        [whole] = filed(other, values).snapshots
    [reopened] = filed(store, values, first=30).snapshots
    assert reopened == whole
    assert whole.total.blocks > 40


def test_no_block_is_fixed_again_even_if_the_book_is_damaged(store, caplog):
    filed(store, [1000] * 20)
    before = list(fixed_blocks(store, "north", "s", None, None))
    store.change_notes("schedules/north", {"s": b"{"})
    [view] = filed(store, [5000] * 21).snapshots
    assert "damaged" in caplog.text
    assert list(fixed_blocks(store, "north", "s", None, None))[:-1] == before
    assert len(view.message["points"]) == 1


def test_a_jump_of_the_clock_wipes_no_fixed_block(store):
    publisher = filed(store, [1000] * 20)
    before = list(fixed_blocks(store, "north", "s", None, None))
    later = [Interval(farm.START + 401 * DAY + n * farm.STEP, 1000.0) for n in range(3)]
    publisher.take(feed(SiteEngine(NORTH), later))
    after = list(fixed_blocks(store, "north", "s", None, None))
    assert (after[: len(before)], after[-1].start > farm.START + 401 * DAY) == (before, True)


def test_only_a_neighbour_that_usually_comes_along_is_given_a_moment(store, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(neighbours, "time", SimpleNamespace(monotonic=lambda: clock.now))
    journals = {each.id: Journal(store, each.id, each) for each in SETTINGS.sites}
    woken, hood = [], neighbours.Neighbours()
    hood.arrange({s.id: (s, journals[s.id], lambda: woken.append(1)) for s in SETTINGS.sites})

    def arrive(name, step, at):
        clock.now = 600 * step + at
        journals[name].append([Interval(600 * step, 820.0 * step)], now=None)
        hood.note_news(name)

    def newest_shown():
        [*_, entry] = journals["north"].after(0, 99)
        return [
            shown.event.neighbours for shown in hood.add_sightings("north", [entry], answered=0)
        ]

    arrive("north", 1, at=0)
    assert newest_shown() == []
    arrive("south", 1, at=0.1)
    assert (woken, newest_shown()) == ([1], [(Sighting("south", 1200, 0.1),)])

    arrive("north", 2, at=0)
    assert newest_shown() == []
    clock.now += 0.6
    assert newest_shown() == [(Sighting("south", 1200, 0.1),)]
    arrive("south", 2, at=30)
    assert newest_shown() == [(Sighting("south", 1200, 0.1),)], "what was seen is stored"

    arrive("north", 3, at=0)
    assert newest_shown() == [(Sighting("south", 1800, 0.2),)], "a late one is not waited for"
    arrive("north", 12, at=0)
    assert newest_shown() == [()], "nor is a dead one"


def test_a_restart_sends_no_schedule_that_a_later_one_has_replaced(store):
    publisher, sent = opened(store, outbox := Outbox()), []
    for forecast in feed(SiteEngine(NORTH), as_intervals([1000] * 10)):
        publisher.take([forecast])
        sent += delivered(outbox)
        opened(store, after_restart := Outbox())
        assert delivered(after_restart) == sent[-1:]
    assert len(set(sent)) > 5


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\xff",
        b"[]",
        b'{"issued_at": 5}',
        b'{"issued_at": "2015-01-01T00:00:00Z", "points": [{}]}',
    ],
)
def test_a_foreign_retained_message_changes_nothing(store, payload):
    before = filed(store, [1000] * 10).snapshots
    publisher = SchedulePublisher(NORTH, SETTINGS, store, Outbox())
    publisher.open(NORTH, SETTINGS)
    publisher.adopt({"streamcast/north/schedule/s": payload})
    assert publisher.snapshots[0].message == before[0].message


def test_a_draft_goes_out_only_when_its_figures_have_changed(store):
    day_ahead = {"id": "d", "interval": "1h", "gate": "09:00"}
    settings = Settings(
        clock="event", sites=[site(horizon="48h", step="1h", schedules=[day_ahead])]
    )
    [north], outbox = settings.sites, Outbox()
    publisher = SchedulePublisher(north, settings, store, outbox)
    publisher.open(north, settings)
    publisher.adopt({})
    intervals = [Interval(farm.START + 3600 * n, kw) for n, kw in enumerate([1000.0, 2000.0])]
    first, second = feed(SiteEngine(north), intervals)
    sent = []
    for forecast in (first, replace(first, issued_at=second.issued_at), second):
        publisher.take([forecast])
        sent.append(len(delivered(outbox, "draft")))
    assert sent == [1, 0, 1]


@pytest.mark.parametrize(
    ("back_at_hour", "is_retained", "is_shown", "is_sent"),
    [(7.5, True, True, False), (7.5, False, True, True), (9.5, False, False, False)],
)
def test_a_draft_outlasts_a_restart_and_a_broker_that_lost_it_until_its_gate(
    store, monkeypatch, back_at_hour, is_retained, is_shown, is_sent
):
    schedules = [{"id": "d", "interval": "1h", "gate": "09:00"}]
    settings = Settings(sites=[site(horizon="48h", step="1h", schedules=schedules)])
    [north] = settings.sites

    def started(hour, retained):
        monkeypatch.setattr(time, "time", lambda: farm.START + hour * HOUR)
        publisher = SchedulePublisher(north, settings, store, outbox := Outbox())
        publisher.open(north, settings)
        publisher.adopt(retained)
        return publisher, outbox

    publisher, outbox = started(7, {})
    publisher.take(feed(SiteEngine(north), as_intervals([9] * 7, step=HOUR))[-1:])
    [draft] = delivered(outbox, "draft")
    publisher, outbox = started(back_at_hour, {"streamcast/north/draft/d": draft * is_retained})
    assert publisher.snapshots[0].draft == (json.loads(draft) if is_shown else None)
    assert delivered(outbox, "draft") == [draft] * is_sent


@pytest.mark.parametrize(("back_at_hour", "is_fixed"), [(8.5, True), (9.5, False)])
def test_without_a_broker_only_a_schedule_that_has_missed_no_gate_goes_on(
    store, monkeypatch, back_at_hour, is_fixed
):
    """After a missed gate the state may be a backup, and the broker may retain that gate."""
    schedules = [{"id": "d", "interval": "1h", "gate": "09:00"}]
    settings = Settings(sites=[site(horizon="48h", step="1h", schedules=schedules)])
    [north], clock = settings.sites, SimpleNamespace(now=farm.START + 7 * HOUR)
    monkeypatch.setattr(time, "time", lambda: clock.now)
    forecasts = feed(SiteEngine(north), [Interval(farm.START + n * HOUR, 9.0) for n in range(9)])
    publisher = SchedulePublisher(north, settings, store, Outbox())
    publisher.open(north, settings)
    publisher.adopt({})
    publisher.take([forecasts[6]])

    clock.now = farm.START + back_at_hour * HOUR
    publisher = SchedulePublisher(north, settings, store, Outbox())
    publisher.open(north, settings)
    publisher.go_on_without_broker()
    # The issue has waited a minute for readings that the broker may have queued.
    clock.now = max(clock.now, farm.START + 9 * HOUR + north.grace + 62)
    publisher.open(north, settings)  # as at a reload
    publisher.catch_up()
    publisher.take([forecasts[8]])
    message = publisher.snapshots[0].message
    assert bool(message) == is_fixed
    assert not message or (len(message["points"]), message["late"]) == (24, False)
