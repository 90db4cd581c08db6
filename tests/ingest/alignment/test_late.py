"""Readings that come hours or a month late."""

from math import isnan

import pytest

from streamcast.engine.events import Interval
from streamcast.ingest.readings import Reading
from tests.support.feed import STEP, T0, Feed

DAY = 86400
LATE = T0 - 30 * DAY
WIND = {"topic": "w", "measures": "wind_speed"}


def with_history(*inputs, stored=None, **settings):
    """Begun at T0. What it has stored of LATE is no longer in its memory."""
    feed = Feed(*inputs, **settings)
    feed.events += [stored] if stored else []
    feed.take([Reading(0, "a" * ("count" in inputs[0]), T0, 1)])
    feed.take([Reading(0, "a" * ("count" in inputs[0]), T0 + 2 * STEP, 1)])
    return feed


def newest_of_late(feed):
    feed.restart()
    feed.take([Reading(0, "a" * bool(feed.settings.inputs[0].count), T0 + 4 * STEP, 1)])
    assert feed.rejected == []
    return feed.interval_at(LATE)


def test_a_month_of_readings_becomes_late_intervals_in_bounded_room():
    feed = with_history({"topic": "p"}, kept_readings=1000)
    for number in range(4000):
        feed.power(LATE + number * STEP, number)
    newest_of_late(feed)
    late = [event for event in feed.events if event.start < T0]
    assert [event.value for event in late] == list(range(4000))
    assert {event.known_at for event in late} == {T0 + 4 * STEP}
    assert len(feed.stored["aligner"]) < 100


@pytest.mark.parametrize(("days", "rejected"), [(69, []), (71, ["too_late"])])
def test_a_first_reading_may_be_late_and_is_owed_no_forecast(days, rejected):
    feed = Feed(clock="wall")
    feed.power(T0 - days * DAY, 5)
    feed.run_until(T0 + 2 * STEP)
    assert feed.rejected == rejected
    assert [e.value for e in feed.events if e.start < T0] == [5] * (not rejected)
    assert all(issued_at >= T0 for issued_at in feed.issues)


def test_late_wind_joins_the_stored_power():
    feed = with_history({"topic": "p"}, WIND, stored=Interval(LATE, 900, curtailed=True))
    feed.send("w", {"timestamp": LATE, "wind_ms": 7})
    interval = newest_of_late(feed)
    assert (interval.value, interval.curtailed, interval.wind_ms) == (900, True, 7)


def test_a_late_turbine_joins_the_stored_ones():
    stored = Interval(LATE, 200, 0.5, turbines=(100, float("nan")))
    feed = with_history({"topic": "t/+", "count": 2}, stored=stored)
    feed.power(LATE, 300, "t/b")
    interval = newest_of_late(feed)
    assert (interval.value, interval.reporting, interval.turbines) == (400, 1, (100, 300))


@pytest.mark.parametrize(("readings", "value"), [("averages", 950), ("samples", 900)])
def test_a_late_average_corrects_but_a_stray_sample_does_not(readings, value):
    feed = with_history({"topic": "p"}, stored=Interval(LATE, 900), readings=readings)
    feed.power(LATE, 950)
    assert newest_of_late(feed).value == value


def test_late_counts_and_held_values_span_their_intervals():
    counter = with_history({"topic": "p", "unit": "kWh"})
    held = with_history({"topic": "p", "hold": "forever"}, readings="samples")
    for number in range(4):
        counter.send("p", {"timestamp": LATE + number * STEP + 2, "energy_kwh": 100 * number})
        held.power(LATE + number * 3 * STEP, 600)
    for feed in (counter, held):
        newest_of_late(feed)
        assert [feed.interval_at(LATE + n * STEP).value for n in (1, 2)] == [600, 600]
    assert held.window[3].value == 1


def test_neither_late_wind_nor_a_retained_reading_brings_forgotten_power_back():
    feed = Feed({"topic": "p"}, WIND)
    for number in range(4):
        feed.power(T0 + number * STEP, 900)
    feed.events, feed.revised = [e for e in feed.events if e.start != T0], 1
    feed.restart()
    feed.send("p", {"timestamp": T0, "power_kw": 900}, retained=True)
    feed.send("w", {"timestamp": T0, "wind_ms": 7})
    feed.power(T0 + 4 * STEP, 900)
    assert (isnan(feed.window[0].value), feed.window[0].wind_ms) == (True, 7)
