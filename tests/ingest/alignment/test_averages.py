from math import isnan

import pytest

from tests.support.feed import STEP, T0, Feed, values

TURBINES = {"topic": "t/+", "count": 4}


def test_an_average_closes_its_interval_at_once():
    assert values(Feed().power(T0, -12.5)) == [(0, -12.5)]


@pytest.mark.parametrize(
    ("stamped", "stamp"),
    [("start", 0), ("start", 7), ("start", -0.2), ("end", 600), ("end", 599), ("end", 640)],
)
def test_stamps_near_the_grid(stamped, stamp):
    assert values(Feed({"topic": "p", "stamped": stamped}).power(T0 + stamp, 5)) == [(0, 5)]


def test_a_gap_gives_empty_intervals():
    feed = Feed()
    feed.power(T0, 1)
    assert values(feed.power(T0 + 25 * STEP, 2)) == [*((n, None) for n in range(1, 25)), (25, 2)]


def test_repeats_change_nothing_and_late_readings_repair():
    feed = Feed()
    feed.power(T0, 1)
    feed.power(T0 + 2 * STEP, 3)
    assert feed.power(T0, 1) == feed.power(T0 + STEP, 2) == feed.power(T0 + 2 * STEP, 30) == []
    assert values(feed.power(T0 + 3 * STEP, 4)) == [(1, 2), (2, 30), (3, 4)]


def test_a_sentinel_neither_closes_nor_replaces():
    feed = Feed()
    assert feed.power(T0, -9999) == []
    feed.power(T0, 1)
    feed.power(T0, -9999)
    assert values(feed.power(T0 + STEP, 2)) == [(1, 2)]


def test_finer_averages_give_last_slope_and_spread():
    feed = Feed(step="30min", period="10min")
    assert feed.power(T0, 100) == feed.power(T0 + 600, 200) == []
    (interval,) = feed.power(T0 + 1200, 600)
    assert (interval.value, interval.last, interval.reporting) == (300, 600, 1)
    assert (interval.slope, interval.spread) == pytest.approx((750, (140_000 / 3) ** 0.5))


def send_turbines(feed, number, *powers_kw):
    named = zip("abcd", powers_kw, strict=False)
    sent = [feed.power(T0 + number * STEP, kw, f"t/{name}") for name, kw in named]
    return [event for events in sent for event in events]


def test_a_farm_is_the_sum_of_its_turbines():
    feed = Feed(TURBINES)
    assert send_turbines(feed, 0, 1, 2, 3) == []
    (interval,) = feed.power(T0, 4, "t/d")
    assert (interval.value, interval.reporting, interval.turbines) == (10, 1, (1, 2, 3, 4))


def test_a_silent_turbine_is_estimated_up_to_a_share():
    feed = Feed(TURBINES)
    send_turbines(feed, 0, 100, 200, 300)
    send_turbines(feed, 1, 100)
    partial, too_few, _ = send_turbines(feed, 2, 1, 1, 1, 1)
    assert (partial.value, partial.reporting, isnan(partial.turbines[3])) == (800, 0.75, True)
    assert isnan(too_few.value)


def test_the_estimate_follows_capacities_and_the_order_the_settings():
    feed = Feed({"topic": "t/+", "turbines": {"small": 2200, "big": 6000}})
    feed.power(T0, 3000, "t/big")
    feed.power(T0, 1000, "t/another farm's")
    feed.power(T0 + 2 * STEP, 0, "t/big")
    interval = feed.window[0]
    assert (interval.value, interval.reporting) == pytest.approx((4100, 6000 / 8200))
    assert (interval.turbines[1], feed.rejected) == (3000, [])


def test_a_flood_of_tags_takes_no_room():
    feed = Feed(TURBINES)
    send_turbines(feed, 0, 1, 2, 3, 4)
    for number in range(500):
        feed.power(T0, 1, f"t/{number}")
        if number == 0:
            before = dict(feed.stored["aligner"])
    assert feed.rejected == ["unknown_turbine"] * 500
    assert feed.stored["aligner"] == before


def test_a_renamed_turbine_takes_the_place_of_the_silent_one():
    feed = Feed({"topic": "t/+", "count": 2})
    feed.power(T0, 1, "t/old")
    for hour in range(73):
        feed.power(T0 + 3600 * hour, 0, "t/b")
        feed.power(T0 + 3600 * hour, 3, "t/new")
    assert feed.events[-1].turbines == (3, 0)


@pytest.mark.parametrize(
    ("steady_kw", "others_kw", "is_frozen"),
    [(700, 500, True), (2050, 300, True), (0, 500, False), (2050, 1900, False)],
)
def test_one_frozen_turbine_counts_as_silent(steady_kw, others_kw, is_frozen):
    feed = Feed(TURBINES)
    for number in range(14):
        send_turbines(feed, number, steady_kw, *[others_kw + number] * 3)
    assert feed.window[11].reporting == 1
    assert feed.window[13].reporting == (0.75 if is_frozen else 1)
    assert send_turbines(feed, 14, steady_kw + 1, 1, 2, 3)[0].reporting == 1


def test_wind_is_waited_for_until_the_next_power():
    feed = Feed({"topic": "p"}, {"topic": "w", "measures": "wind_speed"})
    assert feed.power(T0, 1) == []
    assert feed.send("w", {"timestamp": T0, "wind_ms": 7})[0].wind_ms == 7
    feed.power(T0 + STEP, 2)
    assert values(feed.power(T0 + 2 * STEP, 3)) == [(1, 2)]


def test_masts_are_averaged_where_wind_speed_is_the_quantity():
    feed = Feed({"topic": "t/+", "count": 2}, quantity="wind_speed")
    feed.send("t/a", {"timestamp": T0, "wind_ms": 6})
    (interval,) = feed.send("t/b", {"timestamp": T0, "wind_ms": 8})
    assert (interval.value, interval.turbines) == (7, ())


def test_a_curtailment_flag_stands_until_it_changes():
    feed = Feed({"topic": "p"}, {"topic": "c", "measures": "curtailed"})
    feed.send("c", "ON")
    feed.restart()
    feed.power(T0, 1)
    feed.power(T0 + STEP, 1)
    feed.send("c", {"curtailed": False})
    feed.power(T0 + 2 * STEP, 1)
    assert [interval.curtailed for interval in feed.events] == [True, True, False]


@pytest.mark.parametrize(
    ("setpoint", "power_kw", "curtailed"),
    [(50, 4090, True), (0, -10, True), (50, 1000, False), (100, 8200, False), (999, 8200, False)],
)
def test_a_setpoint_curtails_when_it_binds(setpoint, power_kw, curtailed):
    feed = Feed({"topic": "p"}, {"topic": "s", "measures": "setpoint", "unit": "%"})
    feed.send("s", setpoint)
    assert feed.power(T0, power_kw)[0].curtailed is curtailed


def test_available_capacity_counts_however_long_ago_it_was_set():
    feed = Feed({"topic": "p"}, {"topic": "a", "measures": "available"})
    assert isnan(feed.power(T0, 1)[0].available)
    feed.send("a", {"timestamp": T0 - 90 * 86400, "available_kw": 4100}, retained=True)
    assert feed.power(T0 + STEP, 1)[0].available == 4100


@pytest.mark.parametrize("clock", ["event", "wall"])
@pytest.mark.parametrize("sent", [1_520_500, -3000, 65535, 6553.5])
def test_the_engine_learns_of_a_power_that_is_refused_for_its_size(sent, clock):
    feed = Feed(clock=clock)
    feed.now += STEP
    feed.power(T0, sent)
    intervals = feed.power(T0 + STEP, sent)
    assert [(isnan(each.value), each.refused) for each in intervals] == [(True, sent)] * 2


def test_one_turbines_refused_power_is_added_to_the_others():
    feed = Feed(TURBINES)
    send_turbines(feed, 0, 100, 200, 300, 400_000)
    interval, _ = send_turbines(feed, 1, 1, 2, 3, 4)
    assert (interval.value, interval.refused) == (800, 400_600)
