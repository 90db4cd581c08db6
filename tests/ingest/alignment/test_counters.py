import random
from math import isnan

import numpy as np
import pytest

from streamcast.ingest.counter import Count, CounterScreen, counter_power
from tests.support import farm
from tests.support.feed import STEP, T0, Feed, values

COUNTER = {"topic": "p", "unit": "kWh"}


def count(feed, time, energy, topic="p"):
    return feed.send(topic, {"timestamp": time, "energy_kwh": energy})


@pytest.mark.parametrize("stamped", ["start", "end"])
@pytest.mark.parametrize(("unit", "scale"), [("kWh", 1), ("MWh", 0.001), ("Wh", 1000)])
def test_a_reading_closes_the_interval_before_it(unit, scale, stamped):
    feed = Feed(COUNTER | {"unit": unit, "stamped": stamped})
    assert count(feed, T0, 4_000_000 * scale) == []
    (interval,) = count(feed, T0 + STEP - 2, 4_000_299 * scale)
    assert (interval.start, interval.value, interval.reporting) == (T0, pytest.approx(1800), 1)


@pytest.mark.parametrize("kind", ["lifetime", "daily", "rolling"])
@pytest.mark.parametrize("seed", range(3))
def test_live_gives_what_a_file_gives_in_any_order_and_across_restarts(kind, seed):
    rng, counts, kwh = random.Random(seed), [], 60_000
    for number in range(160):
        kwh = rng.randrange(1300) + (0 if kind == "daily" and number == 145 else kwh)
        if rng.random() < 0.95 or not number:
            counts.append(Count(T0 + number * STEP, kwh % 2**16 if kind == "rolling" else kwh))
    feed = Feed(COUNTER)
    late = sorted(counts[1:-1], key=lambda each: each.second + rng.choice([0, 0, 0, 3 * STEP]))
    for each in [counts[0], *late, counts[-1]]:
        count(feed, *each)
        if rng.random() < 0.1:
            feed.restart()
    count(feed, T0 + 170 * STEP, 0)
    live = {each.start: each.value for each in feed.window.values() if not isnan(each.value)}
    assert live == {begin: kw for begin, _, kw in counter_power(counts, 8200, STEP)}
    assert len(live) > 125


@pytest.mark.parametrize("every", [1, 7, 60])
def test_a_coarse_counter_that_is_polled_gives_whole_and_steady_intervals(every):
    feed = Feed(COUNTER, readings="samples", clock="wall")
    for second in range(0, 2 * STEP + 90, every):
        feed.run_until(T0 + second)
        feed.send("p", (second * 3000 / 3600) // 5 * 5)
    first_told = [next(e for e in feed.events if e.start == T0 + n * STEP) for n in (0, 1)]
    for interval in first_told:
        assert (interval.value, interval.reporting) == (pytest.approx(3000, rel=0.02), 1)
        assert interval.last == pytest.approx(3000, rel=0.1)
    assert feed.rejected == []


@pytest.mark.parametrize("readings", ["averages", "samples"])
@pytest.mark.parametrize("every", [1, 10])
def test_a_counter_that_is_read_often_gives_each_interval_its_own_energy(readings, every):
    feed, kwh = Feed(COUNTER, readings=readings, step="1min"), 0
    for second in range(0, 200, every):
        count(feed, T0 + second, kwh)
        kwh += (1 + second // 60) * 1000 * every / 3600
    assert all(e.value == pytest.approx((1 + (e.start - T0) // 60) * 1000) for e in feed.events)
    assert len(feed.window) == 3


def test_a_glitch_is_counted_and_gives_no_power():
    feed = Feed(COUNTER)
    for number, kwh in enumerate([50_000, 50_250, 0, 50_750, 51_000]):
        count(feed, T0 + number * STEP, kwh)
    assert values(feed.window.values()) == [(0, 1500), (1, None), (2, None), (3, 1500)]
    assert feed.rejected == ["implausible"] * 2


@pytest.mark.parametrize(("hold", "meanwhile"), [("forever", 0), (None, None)])
def test_a_silent_counter_stands_still_only_if_it_is_sent_on_change(hold, meanwhile):
    feed = Feed(COUNTER | {"hold": hold}, clock="wall")
    for number, kwh in ((0, 100), (1, 200), (5, 250), (6, 350)):
        feed.run_until(T0 + number * STEP)
        count(feed, feed.now, kwh)
    found = [value for _, value in values(feed.window.values())]
    assert found == [600, meanwhile, meanwhile, meanwhile, hold and 300, 600]


def test_turbines_counters_are_summed_and_a_bad_value_ends_no_span():
    feed = Feed(COUNTER | {"topic": "t/+", "count": 2})
    for number in range(2):
        count(feed, T0 + number * STEP, 1000 + 100 * number, "t/a")
        count(feed, T0 + number * STEP, -9999, "t/b")
        count(feed, T0 + number * STEP, 9000 + 200 * number, "t/b")
    assert (feed.window[0].value, feed.window[0].turbines) == (1800, (600, 1200))


@pytest.mark.parametrize("shown", [0, 2**32 - 1, 6553.5])
@pytest.mark.parametrize("hold", [None, "forever"])
@pytest.mark.parametrize("restart_at", [None, 2, 3])
def test_a_meter_that_cannot_be_read_is_no_calm(shown, hold, restart_at):
    feed = Feed(COUNTER | {"hold": hold})
    for number in range(8):
        if number == restart_at:
            feed.restart()
        count(feed, T0 + number * STEP, shown if 2 <= number <= 4 else 4e6 + 250 * number)
    found = [value for _, value in values(feed.window.values())]
    assert (found, feed.rejected) == ([1500, *[None] * 4, 1500, 1500], ["implausible"] * 3)


def test_a_daily_counter_that_stays_at_zero_is_a_calm():
    feed = Feed(COUNTER)
    for number, kwh in enumerate([90_000, 0, 0, 0, 100], -1):
        count(feed, T0 + number * STEP, kwh)
    assert [value for _, value in values(feed.window.values())] == [None, 0, 0, 600]


@pytest.mark.parametrize("per_kw", [1, 1 / 6], ids=["power", "each interval's energy"])
def test_what_goes_up_and_down_is_refused_until_it_is_a_total(per_kw):
    feed = Feed(COUNTER)
    for number, kw in enumerate(farm.power_kw(2).tolist()):
        count(feed, T0 + number * STEP, kw * per_kw)
    for number in range(288, 300):
        count(feed, T0 + number * STEP, 4e6 + 250 * number)
    known = [number for number, value in values(feed.window.values()) if value is not None]
    assert len([number for number in known if 18 < number < 288]) < 20
    assert feed.window[298].value == 1500


def test_a_daily_net_meter_is_not_refused_in_light_winds():
    screen, days_kw = CounterScreen(8200), np.nan_to_num(farm.power_kw(56)).reshape(56, -1)
    daily_kwh = (days_kw.cumsum(axis=1) / 6).ravel().tolist()
    assert not any(screen.objection(Count(T0 + n * STEP, kwh)) for n, kwh in enumerate(daily_kwh))
