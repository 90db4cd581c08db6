from math import isnan

import pytest

from streamcast.engine.events import Interval
from streamcast.engine.forecast import Status
from streamcast.engine.site import SiteEngine
from tests.support.engines import answer
from tests.support.feed import NOW, STEP, T0, Feed, site, values

DAY = 86400
YEAR = 365 * DAY


def live(intervals=1, **settings):
    """A wall-clock feed that has had its averages on time."""
    feed = Feed(clock="wall", **settings)
    for number in range(intervals):
        feed.run_until(T0 + (number + 1) * STEP)
        feed.power(T0 + number * STEP, number)
    return feed


def test_a_missing_average_is_given_its_grace():
    feed = live(grace="1min")
    assert feed.run_until(T0 + 2 * STEP + 59) == []
    assert values(feed.run_until(T0 + 2 * STEP + 60)) == [(1, None)]


def test_a_dead_wind_feed_delays_a_forecast_by_seconds():
    feed = Feed({"topic": "p"}, {"topic": "w", "measures": "wind_speed"}, clock="wall")
    feed.power(T0 - STEP, 5)
    assert values(feed.run_until(T0 + 2)) == [(-1, 5)]


def test_one_value_then_silence_ends_stale_and_goes_on():
    feed = live()
    feed.run_until(T0 + 30 * STEP + 300)
    engine = SiteEngine(site(model="persistence"))
    statuses = [answer(engine, event).status for event in feed.events]
    assert (len(statuses), statuses[-1]) == (30, Status.STALE)


def test_time_closes_nothing_while_the_broker_may_be_queueing():
    feed = live()
    assert feed.run_until(T0 + 20 * STEP, listening=False) == []
    assert values(feed.power(T0 + STEP, 1)) == [(1, 1)]


def test_a_retained_number_is_never_fresh():
    feed = Feed(clock="wall")
    assert feed.send("p", "5", retained=True) == feed.run_until(T0 + 3 * STEP) == []


@pytest.mark.parametrize("stamped", ["start", "end"])
@pytest.mark.parametrize("delay", [-30, -1, 0, 2, 400])
def test_a_bare_average_is_of_the_period_that_has_just_ended(stamped, delay):
    feed = Feed({"topic": "p", "stamped": stamped}, clock="wall")
    feed.now += delay
    assert (values(feed.send("p", "5")), feed.issues) == ([(-1, 5)], [T0])


def test_a_backlog_after_downtime_arrives_as_new_intervals():
    feed = live()
    feed.now += 100 * STEP
    feed.restart()
    feed.run_until(feed.now + 30, listening=False)
    for number in range(1, 101):
        feed.power(T0 + number * STEP, number)
        feed.run_until(feed.now + 1)
    assert values(feed.events) == [(n, n) for n in range(101)]


@pytest.mark.parametrize(("offset", "reason"), [(3600, "future"), (-YEAR, "too_late")])
@pytest.mark.parametrize("before", [0, 1])
def test_a_wild_stamp_does_not_move_the_wall_clock_grid(offset, reason, before):
    feed = live(before)
    assert (feed.power(feed.now + offset, 9), feed.rejected) == ([], [reason])
    assert values(feed.power(T0 + before * STEP, 5)) == [(before, 5)]


@pytest.mark.parametrize("jump", [YEAR, 3600, -3600, -YEAR])
def test_a_wall_clock_that_jumps_away_and_back_changes_nothing(jump):
    feed = live()
    for number in range(1, 12):
        feed.now += {1: jump, 8: -jump}.get(number, 0)
        feed.run_until(feed.now + STEP)
        feed.power(T0 + number * STEP, number)
    assert values(feed.events) == [(n, n) for n in range(12)]


def test_a_corrected_wall_clock_is_believed_when_readings_agree():
    feed = Feed(clock="wall")
    feed.now = 1000
    feed.run_until(1010)
    feed.now = T0 + STEP
    assert values(feed.power(T0, 5)) == [(0, 5)]


def test_a_jump_that_lasts_is_believed_without_stamps():
    feed = Feed(clock="wall")
    feed.send("p", "1")
    feed.now += DAY
    feed.run_until(T0 + DAY + 3 * STEP)
    assert values(feed.send("p", "2"))[-1] == (146, 2)


def test_starting_with_a_clock_years_ahead_costs_an_hour_at_most():
    feed = live()
    feed.now += 5 * YEAR
    feed.restart()
    assert len(feed.run_until(feed.now + 3600)) == 7
    feed.now = T0 + 9 * STEP
    assert values(feed.power(T0 + 8 * STEP, 5)) == [(8, 5)]


@pytest.mark.parametrize("wild", [T0 + DAY, T0 + 100 * DAY, NOW + 70 * YEAR])
def test_wild_stamps_among_a_replay_move_nothing(wild):
    feed = Feed()
    for number in range(5):
        feed.power(T0 + number * STEP, number)
        feed.power(wild + number * STEP, 999)
    assert values(feed.events) == [(n, n) for n in range(5)]
    assert feed.rejected == ["future"] * 5


def test_a_run_of_stamps_beyond_the_wall_clock_is_no_gap():
    feed = Feed()
    feed.power(T0, 0)
    assert not any(feed.power(NOW + YEAR + n * STEP, 9) for n in range(10))


def test_a_far_future_stamp_as_the_very_first_reading():
    feed = Feed()
    assert feed.power(NOW + 70 * YEAR, 999) == []
    assert values(feed.power(T0, 5)) == [(0, 5)]


def test_a_replay_dated_in_the_future_loses_nothing():
    feed = Feed()
    feed.now = T0 - YEAR
    for number in range(4):
        feed.power(T0 + number * STEP, number)
    assert values(feed.events) == [(n, n) for n in range(4)]


@pytest.mark.parametrize(("gap_steps", "intervals"), [(300, 303), (20_000, 5)])
def test_a_real_gap_loses_no_reading(gap_steps, intervals):
    feed = Feed()
    feed.power(T0, 0)
    for number in range(3):
        feed.power(T0 + (gap_steps + number) * STEP, number)
        if number == 0:
            feed.power(T0 + 250 * DAY, 999)
        feed.restart()
    assert values(feed.events)[-3:] == [(gap_steps + n, n) for n in range(3)]
    assert len(feed.events) == intervals


def test_imported_history_is_continued_and_never_overwritten():
    feed = Feed(history_end=T0 + 10 * STEP)
    feed.events.append(Interval(T0 + 9 * STEP, 5))
    assert (feed.power(T0 + 9 * STEP, 1), feed.rejected) == ([], ["too_late"])
    feed.power(T0 + 8 * STEP, 7)
    assert values(feed.power(T0 + 11 * STEP, 2)) == [(8, 7), (10, None), (11, 2)]


def test_an_import_beyond_the_saved_state_wins():
    feed = Feed(readings="samples")
    feed.power(T0, 1)
    feed.history_end = T0 + 10 * STEP
    feed.restart()
    feed.power(T0 + 10 * STEP, 2)
    assert values(feed.power(T0 + 11 * STEP, 3)) == [(10, 2)]


def poll(feed, seconds, offset, kw=1500):
    for _ in range(seconds // 10):
        feed.run_until(feed.now + 10)
        feed.power(feed.now + offset, kw)


@pytest.mark.parametrize(
    ("offset", "hint"), [(-300, "5min old"), (-3600, "1h old"), (7200, "2h ahead"), (-20, "grace")]
)
def test_a_wrong_gateway_clock_is_named_until_it_is_put_right(offset, hint):
    feed = Feed(clock="wall", readings="samples", step="1min")
    clock = feed.aligner.clock
    poll(feed, 60, 0)
    poll(feed, 30, offset)
    assert (clock.offset_seconds, hint in clock.problem) == (offset, True)
    poll(feed, 10, -1)
    assert (clock.offset_seconds, clock.problem) == (-1, "")


@pytest.mark.parametrize("offset", [0, -300])
def test_a_batch_is_judged_by_its_newest_reading(offset):
    feed = Feed(clock="wall", readings="samples")
    for _ in range(4):
        feed.run_until(feed.now + 30)
        feed.send("p", [{"timestamp": feed.now + offset - age, "power_kw": 5} for age in range(30)])
    clock = feed.aligner.clock
    assert (clock.offset_seconds, bool(clock.problem)) == (offset, bool(offset))


def test_averages_that_are_stamped_with_their_end_are_named():
    feed = Feed(clock="wall")
    for number in range(1, 4):
        feed.run_until(T0 + number * STEP + 2)
        feed.power(T0 + number * STEP, 5)
    assert 'stamped = "end"' in feed.aligner.clock.problem


def test_a_backlog_and_an_unchanged_stamp_are_no_wrong_clock():
    feed = Feed(clock="wall", readings="samples", step="1min")
    for stamps in (range(T0 - 3000, T0, 10), [T0] * 100):
        for stamp in stamps:
            feed.now += 0.5
            feed.power(stamp, 1500)
            assert feed.aligner.clock.problem == ""


@pytest.mark.parametrize("offset", [-3600, 3600])
def test_a_held_value_does_not_outlast_changes_that_bear_a_wrong_stamp(offset):
    feed = Feed({"topic": "p", "hold": "forever"}, clock="wall", readings="samples", step="1min")
    poll(feed, 60, 0, kw=2000)
    poll(feed, 300, offset, kw=500)
    assert [isnan(feed.window[number].value) for number in (0, 3, 4)] == [False, True, True]


@pytest.mark.parametrize("hold", [None, "forever"])
def test_a_gateway_clock_that_has_stopped_is_named_and_ends_the_value(hold):
    feed = Feed({"topic": "p", "hold": hold}, clock="wall", readings="samples", step="1min")
    poll(feed, 60, 0)
    for number in range(30):
        feed.run_until(feed.now + 10)
        feed.power(T0 + 60, 2000 + number // 2)
    assert "stamp stays the same" in feed.aligner.clock.problem
    assert [isnan(feed.window[number].value) for number in (0, 3, 4)] == [False, True, True]
    poll(feed, 130, 0)
    assert (feed.aligner.clock.problem, feed.window[7].value) == ("", 1500)


def test_stamps_of_whole_minutes_are_no_stopped_clock():
    feed = Feed({"topic": "p", "hold": "forever"}, clock="wall", readings="samples", step="1min")
    for number in range(60):
        feed.run_until(feed.now + 5)
        feed.power(feed.now - feed.now % 60, 2000 + number)
        assert feed.aligner.clock.problem == ""
