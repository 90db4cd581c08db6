import random

import pytest

from tests.support.feed import STEP, T0, Feed

INPUTS = [
    {"topic": "t/+", "count": 3},
    {"topic": "w", "measures": "wind_speed"},
    {"topic": "c", "measures": "curtailed"},
]


def rough_traffic(rng, spacing):
    """Times of arrival and messages: with losses, late readings, wild stamps and a long gap."""
    traffic = []
    for number in range(90):
        time = T0 + number * spacing + 86400 * (number >= 60)
        messages = [(f"t/{name}", "power_kw", rng.uniform(0, 2000)) for name in "ab"]
        messages += [("t/c", "power_kw", 700), ("w", "wind_ms", rng.uniform(0, 20))]
        messages += [("c", "curtailed", rng.random() < 0.5)] * (rng.random() < 0.1)
        for topic, key, value in messages:
            delay = rng.choice([0] * 20 + [STEP, 5 * STEP]) + rng.random()
            stamp = time + 86400 * rng.choice([0] * 50 + [3, 9000])
            if rng.random() < 0.95:
                traffic.append((time + spacing + delay, topic, {"timestamp": stamp, key: value}))
        if number % 20 == 0:
            traffic.append((time, "weather", {"valid_at": [time + 3600], "wind_ms": [number / 9]}))
    return sorted(traffic, key=lambda row: row[0])


def run(traffic, crashes, **settings):
    feed = Feed(*INPUTS, weather={"topic": "weather"}, kept_readings=1000, **settings)
    feed.send("weather", {"valid_at": [T0], "wind_ms": [1]})
    feed.run_until(T0 + 5)  # A new site's first forecast is not tied to a reading.
    for position, (arrival, topic, message) in enumerate(traffic):
        if feed.clock == "wall":
            feed.run_until(arrival, every=300)
        feed.send(topic, message)
        if position in crashes:
            feed.restart()
            unacknowledged = traffic[max(0, position - crashes[position]) : position + 1]
            for _, topic, message in unacknowledged:
                feed.send(topic, message)
    return list(map(repr, feed.events))


@pytest.mark.parametrize("clock", ["event", "wall"])
@pytest.mark.parametrize(("readings", "spacing"), [("averages", STEP), ("samples", 170)])
@pytest.mark.parametrize("seed", range(6))
def test_crashes_and_redelivery_change_no_event(seed, readings, spacing, clock):
    rng = random.Random(seed)
    traffic = rough_traffic(rng, spacing)
    crashes = {at: rng.randrange(20) for at in rng.sample(range(len(traffic)), 30)}
    undisturbed = run(traffic, {}, readings=readings, clock=clock)
    assert len(undisturbed) > 150
    assert run(traffic, crashes, readings=readings, clock=clock) == undisturbed


def test_state_is_bounded_by_the_window():
    feed = Feed(step="1h", window="2d")
    for hour in range(200):
        feed.power(T0 + 3600 * hour, 1)
    assert 48 <= len(feed.stored["aligner"]) <= 53
