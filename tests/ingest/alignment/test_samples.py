import random
from math import isnan

import numpy as np
import pytest

from streamcast.ingest.readings import Reading
from tests.support.feed import STEP, T0, Feed, values

HELD = {"topic": "p", "hold": "forever"}


def test_samples_are_averaged_by_time_not_by_count():
    feed = Feed(readings="samples")
    feed.power(T0, 100)
    for second in range(540, 600):
        feed.power(T0 + second, 200)
    (interval,) = feed.power(T0 + STEP, 0)
    assert (interval.value, interval.last, interval.reporting) == (110, 200, 1)


def test_slope_and_spread_agree_with_numpy():
    power = np.random.default_rng(0).normal(3000, 200, STEP) + np.arange(STEP)
    feed = Feed(readings="samples")
    (interval,) = feed.take([Reading(0, "", T0 + n, kw) for n, kw in enumerate([*power, 0])])
    slope = np.polyfit(np.arange(STEP) / STEP, power, 1)[0]
    expected = (power.mean(), slope, power.std())
    assert (interval.value, interval.slope, interval.spread) == pytest.approx(expected)


def test_a_sample_does_not_fill_the_next_interval_alone():
    feed = Feed(readings="samples")
    feed.power(T0 + 599, 5)
    assert values(feed.power(T0 + 2 * STEP, 7)) == [(0, 5), (1, None)]


def test_six_calm_hours_are_held_at_zero():
    feed = Feed(HELD, readings="samples", clock="wall")
    feed.power(T0, 0)
    assert values(feed.run_until(T0 + 6 * 3600 + 5)) == [(n, 0) for n in range(36)]


def test_a_hold_runs_out():
    feed = Feed(HELD | {"hold": "15min"}, readings="samples", clock="wall")
    feed.power(T0, 4)
    whole, half, none = feed.run_until(T0 + 3 * STEP + 5)
    assert (whole.reporting, half.reporting, half.value, isnan(none.value)) == (1, 0.5, 4, True)


def test_averages_sent_on_change():
    feed = Feed(HELD)
    assert values(feed.power(T0, 4)) == [(0, 4)]
    assert values(feed.power(T0 + 2 * STEP + 3, 6)) == [(1, 4), (2, 6)]


@pytest.mark.parametrize("hold", [None, "25min", "forever"])
@pytest.mark.parametrize("seed", range(5))
def test_disorder_and_repeats_end_in_the_same_window(seed, hold):
    rng = random.Random(seed)
    seconds = rng.sample(range(1, 20 * STEP), rng.choice([15, 300]))
    readings = [(T0 + s, rng.uniform(0, 4000), rng.choice(["t/a", "t/b"])) for s in seconds]

    def window(arriving):
        turbines = {"topic": "t/+", "turbines": {"a": 4100, "b": 4100}, "hold": hold}
        feed = Feed(turbines, readings="samples")
        for reading in [(T0, 0, "t/a"), *arriving, (T0 + 30 * STEP, 0, "t/a")]:
            feed.power(*reading)
        assert feed.rejected == []
        # Whether a turbine is frozen is judged once, on what had arrived; that takes 12 steps.
        return repr([feed.window[number] for number in range(12)])

    assert window(readings + rng.sample(readings, 10)) == window(sorted(readings))


def test_a_long_dense_feed_takes_bounded_room_and_writes_in_proportion():
    feed = Feed(readings="samples", kept_readings=2000)
    count = 4 * 3600
    for second in range(count):
        feed.take([Reading(0, "", T0 + second, second % 7)])
    assert len(feed.events) == 23
    assert sum(map(len, feed.stored["aligner"].values())) < 60_000
    assert feed.written < 200 * count


def test_a_burst_larger_than_the_budget_fills_the_outage():
    feed = Feed(readings="samples", kept_readings=1000)
    feed.power(T0, 0)
    feed.power(T0 + 12 * STEP, 0)
    for second in range(1, 12 * STEP):
        feed.take([Reading(0, "", T0 + second, second // STEP)])
    feed.power(T0 + 13 * STEP, 0)
    assert values(feed.window.values())[:12] == [(n, n) for n in range(12)]
    feed.power(T0 + 5, 999)
    feed.power(T0 + 14 * STEP, 0)
    assert (feed.window[0].value, feed.rejected) == (0, [])
