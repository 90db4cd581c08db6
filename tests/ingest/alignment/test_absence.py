"""What the wall clock makes of the time in which the daemon was away."""

import pytest

from tests.support.feed import STEP, T0, Feed, values

HELD = {"topic": "p", "hold": "forever"}


def come_back(feed, at):
    feed.now = at
    feed.restart()
    feed.run_until(at + 1, listening=False)


@pytest.mark.parametrize(("held", "afterwards"), [(6000, None), (0, 0)])
@pytest.mark.parametrize("absent", ["daemon", "broker"])
def test_only_an_idle_farm_is_held_past_a_missed_interval(held, afterwards, absent):
    feed = Feed(HELD, readings="samples", clock="wall")
    feed.power(T0, held)
    feed.run_until(T0 + STEP + 100)
    if absent == "daemon":
        come_back(feed, T0 + 4 * STEP + 2)
    else:
        feed.run_until(T0 + 4 * STEP + 3, listening=False)
    feed.run_until(T0 + 6 * STEP + 10)
    assert values(feed.events)[2:] == [(2, None), (3, None), (4, afterwards), (5, afterwards)]


def test_a_quick_restart_ends_no_hold():
    feed = Feed(HELD, readings="samples", clock="wall")
    feed.power(T0, 6000)
    feed.run_until(T0 + 2 * STEP - 10)
    come_back(feed, T0 + 2 * STEP + 20)
    feed.run_until(T0 + 4 * STEP + 10)
    assert values(feed.events) == [(number, 6000) for number in range(4)]


def test_of_queued_values_without_a_stamp_the_newest_is_forecast_from():
    feed = Feed({"topic": "p", "stamped": "end"}, clock="wall")
    feed.now = T0 + STEP
    feed.send("p", "1")
    come_back(feed, T0 + 4 * STEP + 30)
    for queued in ("200", "3000", "6000"):
        feed.send("p", queued)
    feed.run_until(feed.now + 5)
    assert values(feed.events) == [(0, 1), (1, None), (2, None), (3, 6000)]
