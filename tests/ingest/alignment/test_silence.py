"""An idle turbine is told from a lost one, and sending on change from polling."""

from math import isnan

import pytest

from streamcast.ingest.alignment.silence import HABITS, Habit
from streamcast.times import format_time
from tests.support.feed import STEP, T0, Feed


def kepware(now, changed, _):
    return [
        {
            "values": [
                {"id": t, "v": v, "q": v is not None, "t": now * 1000} for t, v in changed.items()
            ]
        }
    ]


def hivemq(now, changed, _):
    return [{"tagName": tag, "value": kw, "timestamp": now * 1000} for tag, kw in changed.items()]


def key_frames(now, _, standing):
    fields = {
        t: {"Value": v, "SourceTimestamp": format_time(at)} for t, (at, v) in standing.items()
    }
    return [{"Messages": [{"Timestamp": format_time(now), "Payload": fields}]}]


GATEWAYS = {"kepware": kepware, "hivemq": hivemq, "opcua": key_frames}


class Farm:
    """Turbine a runs near 1,503 kW, changing every ten seconds."""

    def __init__(self, gateway="kepware", **feed):
        feed = {"topic": "p", "format": gateway, "tag": "*", "count": 2} | feed
        self.feed = Feed(feed, readings="samples", step="1min", clock="wall")
        self.write, self.standing = GATEWAYS[gateway], {}

    def send(self, **changed):
        self.standing |= {tag: (self.feed.now, kw) for tag, kw in changed.items()}
        for message in self.write(self.feed.now, changed, self.standing):
            self.feed.send("p", message)

    def run(self, minutes, **repeated):
        """Gives the last interval's value and reporting."""
        for _ in range(6 * minutes):
            self.send(**{"a": 1502 if self.feed.now % 20 else 1504} | repeated)
            self.feed.run_until(self.feed.now + 10)
        newest = self.feed.window[max(self.feed.window)]
        return None if isnan(newest.value) else (newest.value, newest.reporting)

    def ramp(self, *powers_kw):
        for kw in powers_kw:
            self.send(b=kw)
            self.feed.now += 20


def test_the_table_is_whole():
    assert set(HABITS) == set(Habit)


@pytest.mark.parametrize("gateway", GATEWAYS)
@pytest.mark.parametrize("ramp", [(0,), (900, 400, 0), (900, 3, 2, 0), (900, 400, -12)])
def test_on_change_a_turbine_that_stands_still_is_measured(gateway, ramp):
    farm = Farm(gateway)
    farm.ramp(*ramp)
    assert farm.run(5) == (1503 + ramp[-1], 1)
    assert ["set hold" in advice for advice in farm.feed.advice] == [True]
    farm.feed.reconnect(4 * 60)
    assert farm.run(3) == (1503 + ramp[-1], 1)
    assert (farm.feed.rejected, farm.feed.aligner.clock.problem) == ([], "")


def test_the_interval_in_which_it_starts_again_is_not_scaled_up_either():
    farm = Farm()
    farm.send(b=0)
    farm.run(5)
    farm.feed.now += 30
    farm.send(b=600)
    farm.feed.now -= 30
    farm.run(2)
    assert (farm.feed.window[5].value, farm.feed.window[5].reporting) == (1803, 1)


@pytest.mark.parametrize("idle_seconds", [80, 100, 110, 130])
def test_a_stop_of_any_length_is_not_scaled_up(idle_seconds):
    farm = Farm()
    for second in range(0, 300, 10):
        changed = {"b": 0} if second == 60 else {}
        if not 60 <= second < 60 + idle_seconds:
            changed = {"b": 600 + second % 20}
        farm.send(a=1500 + second % 20, **changed)
        farm.feed.run_until(farm.feed.now + 10)
    for interval in farm.feed.window.values():
        assert (interval.value, interval.reporting) == (pytest.approx(sum(interval.turbines)), 1)


@pytest.mark.parametrize("stopped_seconds_ago", [3600, 30 * 86400])
def test_a_key_frame_may_stamp_an_idle_turbine_with_the_time_that_it_stopped(stopped_seconds_ago):
    farm = Farm("opcua")
    farm.feed.history_end = T0
    farm.feed.restart()
    farm.standing["b"] = (T0 - stopped_seconds_ago, 0)
    assert (farm.run(3), farm.feed.rejected) == ((1503, 1), [])


@pytest.mark.parametrize(
    ("ramp", "expected"),
    [
        ((0, 0, 0), (1503, 0.5)),
        ((700, 700, 0), (1503, 0.5)),
        ((-3.1, -3.4, -3), (1500, 0.5)),
        ((700, 700), (3006, 0.5)),
        ((650, 720, 700), (3006, 0.5)),
        ((3900, 4000, 4100), (5603, 0.5)),
        ((700,), (2203, 0.5)),
        ((700, 0, None), (1503, 0.5)),
        ((700, None), (3006, 0.5)),
    ],
    ids=str,
)
def test_any_other_silence_is_not_measured_and_idle_is_never_scaled_up(ramp, expected):
    farm = Farm()
    farm.ramp(*ramp)
    assert (farm.run(5), farm.feed.advice) == (expected, [])


def test_once_a_gateway_is_known_to_send_on_change_nothing_is_scaled_up():
    farm = Farm(count=3)
    farm.send(b=0)
    assert farm.run(4) == (1503, pytest.approx(2 / 3))
    farm.ramp(650, 720, 700)
    assert farm.run(4) == (2203, pytest.approx(1 / 3))


def test_with_a_hold_a_turbine_that_has_never_sent_is_not_scaled_up():
    assert Farm(hold="12h").run(3) == (1503, 0.5)


@pytest.mark.parametrize("hold", [None, "12h"])
@pytest.mark.parametrize(("last_kw", "farm_kw"), [(700, 3006), (0, 1503)])
def test_a_word_in_place_of_a_value_ends_the_value_before(hold, last_kw, farm_kw):
    farm = Farm(hold=hold)
    farm.ramp(last_kw, "COMM_ERROR")
    assert (farm.run(4), farm.feed.rejected) == ((farm_kw, 0.5), ["malformed"])


@pytest.mark.parametrize("gateway", GATEWAYS)
def test_a_turbine_that_has_never_sent_is_not_scaled_up_unless_its_gateway_polls(gateway):
    assert Farm(gateway).run(3) == (1503, 0.5)
    assert Farm(gateway).run(3, a=1500) == (3000, 0.5)


def test_a_gateway_that_repeats_another_turbines_value_polls():
    farm = Farm()
    farm.ramp(400, 0)
    assert farm.run(5, a=1500) == (1500, 0.5)


def test_a_value_that_is_assumed_for_hours_counts_as_frozen():
    farm = Farm()
    farm.send(b=700)
    for minute in range(125):
        farm.send(a=1000 + minute)
        farm.feed.run_until(farm.feed.now + 60, every=30)
    # It is then estimated from the other, by the shares that its one reading has shown.
    estimate = 1123 * (1 + (700 + 2050) / (1000 + 2050))
    assert [farm.feed.window[minute].value for minute in (100, 123)] == pytest.approx(
        [1800, estimate]
    )


def test_a_calm_counts_only_while_the_gateway_is_heard():
    farm = Farm()
    farm.send(a=0, b=0)
    for _ in range(5):
        farm.feed.run_until(farm.feed.now + 60)
        farm.feed.send("p", {"values": []})
    farm.feed.run_until(farm.feed.now + 180)
    assert [each.value == 0 for each in farm.feed.window.values()] == [True] * 6 + [False]


@pytest.mark.parametrize("hold", [None, "forever"])
def test_an_idle_turbine_whose_averages_stop_is_never_scaled_up(hold):
    feed = Feed({"topic": "t/+", "count": 4, "hold": hold})
    for name, kw in zip("abcd", (500, 0, 0, 0), strict=True):
        feed.power(T0, kw, f"t/{name}")
    for name in "bcd":
        feed.power(T0 + STEP, None, f"t/{name}")
    for number in range(1, 6):
        feed.power(T0 + number * STEP, 600 + number, "t/a")
        feed.restart()
    assert (feed.window[3].value, feed.window[3].reporting) == (603, 0.25)


def test_a_message_of_other_keys_ends_no_hold_if_the_key_is_a_tag():
    power = {"topic": "p", "items": "@", "tag": "power_kw", "hold": "12h"}
    feed = Feed(power, readings="samples", step="1min", clock="wall")
    feed.power(T0, 1500)
    feed.send("p", {"timestamp": T0 + 1, "wind_ms": 7})
    feed.run_until(T0 + 300)
    assert (feed.window[3].value, feed.rejected) == (1500, [])
