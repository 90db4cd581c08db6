"""Feeds that go wrong: nothing good is lost or replaced, and a person is told."""

from math import isnan

import pytest

from tests.support.feed import STEP, T0, Feed, values

DAY = 86400
TURBINES = {"topic": "t/+", "count": 4}


def send(feed, seconds, spacing, kw, offset=0):
    """Readings at their usual pace, by a gateway's clock that is off by `offset`."""
    lag = STEP if feed.settings.readings == "averages" else 0
    for _ in range(seconds // spacing):
        feed.run_until(feed.now + spacing, every=30)
        feed.power(feed.now + offset - lag, kw)


@pytest.mark.parametrize("clock", ["wall", "event"])
@pytest.mark.parametrize(("readings", "spacing"), [("averages", STEP), ("samples", 60)])
@pytest.mark.parametrize("jump", [3600, 3600 + 17])
def test_a_gateway_clock_that_jumps_back_changes_no_closed_interval(clock, readings, spacing, jump):
    feed = Feed(clock=clock, readings=readings)
    feed.now = T0
    send(feed, 7200, spacing, 1000)
    before = values(feed.window.values())
    send(feed, 1200, spacing, 5000, offset=-jump)
    feed.restart()
    send(feed, 6000, spacing, 5000, offset=-jump)
    assert values(feed.window.values())[: len(before)] == before
    assert "The gateway's clock jumped back" in feed.problems
    assert set(feed.rejected) == {"bad_time"}


@pytest.mark.parametrize("goes_on", [True, False])
def test_corrections_count_and_are_logged(goes_on):
    feed = Feed(clock="wall")
    send(feed, 7200, STEP, 1000)
    for number in range(2, 8):
        feed.power(T0 + number * STEP, 900)
    if goes_on:
        send(feed, STEP, STEP, 1000)
    else:
        feed.run_until(feed.now + 4 * STEP)
    assert [feed.window[n].value for n in range(1, 9)] == [1000, *[900] * 6, 1000]
    assert (feed.rejected, feed.problems) == ([], {})


def test_a_retained_reading_does_not_undo_its_correction():
    feed = Feed()
    feed.power(T0, 1)
    feed.power(T0, 2)
    feed.power(T0 + STEP, 3)
    feed.restart()
    feed.send("p", {"timestamp": T0, "power_kw": 1}, retained=True)
    feed.power(T0 + 2 * STEP, 4)
    assert feed.window[0].value == 2


@pytest.mark.parametrize("age", [STEP, 30 * DAY, 200 * DAY])
@pytest.mark.parametrize("has_begun", [True, False])
def test_an_old_retained_state_does_not_replace_a_newer_one(age, has_begun):
    feed = Feed({"topic": "p"}, {"topic": "a", "measures": "available"})
    for number in range(-3 * has_begun, 0):
        feed.power(T0 + number * STEP, 1)
    feed.send("a", {"timestamp": T0, "available_kw": 0})
    feed.restart()
    feed.send("a", {"timestamp": T0 - age, "available_kw": 8200}, retained=True)
    feed.power(T0, 1)
    assert feed.power(T0 + STEP, 1)[-1].available == 0


def come_back(feed, steps):
    feed.now += steps * STEP
    feed.restart()
    feed.run_until(feed.now + 1, listening=False)


def test_queued_readings_with_no_stamp_are_counted():
    feed = Feed(clock="wall")
    feed.send("p", "1")
    come_back(feed, 6)
    for kw in range(6):
        feed.now += 0.3
        feed.send("p", str(kw))
    feed.run_until(feed.now + 5)
    assert (feed.rejected, feed.events[-1].value) == (["unstamped"] * 5, 5)
    assert feed.problems["Readings with no stamp were lost"].startswith("5 waited")


@pytest.mark.parametrize(("readings", "spacing"), [("averages", STEP), ("samples", 1)])
@pytest.mark.parametrize(("kept", "cause"), [(1301, None), (1000, "max_queued"), (0, "QoS 1")])
def test_a_hole_in_a_backlog_is_reported_with_its_cause(readings, spacing, kept, cause):
    feed = Feed(clock="wall", readings=readings)
    send(feed, 2 * STEP, spacing, 1)
    newest = feed.now - STEP * (readings == "averages")
    come_back(feed, 1301 * spacing / STEP)
    for number in range(1, kept + 1):
        feed.power(newest + number * spacing, 2)
    send(feed, 2 * spacing, spacing, 3)
    hole = feed.problems.get("Readings are missing after a downtime")
    assert hole is None if cause is None else cause in hole


def test_a_total_among_the_turbines_is_never_summed_as_sound():
    feed = Feed(TURBINES)
    for number in range(5):
        for name, kw in {"total": 2000, "a": 500, "b": 500, "c": 500, "d": 500}.items():
            feed.power(T0 + number * STEP, kw + number, f"t/{name}")
        feed.restart() if number == 2 else None
    assert all(each.reporting < 1 or isnan(each.value) for each in feed.window.values())
    assert isnan(feed.events[-1].value)
    advice = feed.problems["More names match than count"]
    assert "'d' also came, besides 'total', 'a', 'b', 'c'" in advice


def test_one_stray_name_costs_no_reading():
    feed = Feed(TURBINES)
    for number in range(6):
        for name in "abcd" + "x" * (number == 1):
            feed.power(T0 + number * STEP, 500, f"t/{name}")
    assert [each.value for each in feed.window.values()] == [2000] * 6
    assert feed.window[5].reporting == 1


def test_a_large_turbine_is_estimated_by_its_learned_share():
    feed = Feed(TURBINES)
    for number in range(103):
        for name, size in zip("abcd" if number < 100 else "abc", (1, 1, 1, 3), strict=False):
            feed.power(T0 + number * STEP, size * (700 + number), f"t/{name}")
        feed.restart() if number == 98 else None
    assert feed.window[100].value == pytest.approx(6 * 800, rel=0.01)


@pytest.mark.parametrize("clock", ["wall", "event"])
@pytest.mark.parametrize("wild", [-9999999, -8888888, 3e6])
def test_one_wild_value_before_the_good_one_changes_nothing(wild, clock):
    def run(*first):
        feed = Feed(clock=clock)
        for number in range(3):
            feed.run_until(feed.now + STEP)
            for kw in (*first * (number == 1), 500):
                feed.power(T0 + number * STEP, kw)
        return repr(feed.journal)

    assert run(wild) == run()


@pytest.mark.parametrize(
    ("before", "after", "is_kept"),
    [(2500, 0, True), (1000, 5500, True), (100, 3400, True), (100, 150, False)],
)
def test_a_real_value_at_a_registers_limit_is_kept(before, after, is_kept):
    feed = Feed()
    for number, kw in enumerate([before, 3276.6, after]):
        feed.power(T0 + number * STEP, kw)
    assert (feed.window[1].value == 3276.6) is is_kept


def test_the_engine_is_told_that_a_calm_comes_from_a_counter():
    feed = Feed({"topic": "p", "unit": "kWh"})
    for number in range(3):
        feed.send("p", {"timestamp": T0 + number * STEP, "energy_kwh": 500})
    assert (feed.events[-1].value, feed.events[-1].counted) == (0, True)
