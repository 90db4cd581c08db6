"""A change of settings loses nothing of the inputs that it leaves alone."""

import pytest

from tests.support.feed import STEP, T0, Feed, site, values

POWER, WIND = {"topic": "p"}, {"topic": "w", "measures": "wind_speed"}
STATES = [{"topic": "c", "measures": "curtailed"}, {"topic": "a", "measures": "available"}]


def restart_with(feed, *inputs, **settings):
    feed.settings = site(*inputs, **settings)
    feed.restart()
    feed.restart()  # a crash before anything more is stored


@pytest.mark.parametrize(
    ("inputs", "settings"),
    [
        ([WIND, *STATES, POWER], {}),
        ([{"topic": "renamed"}, *STATES], {}),
        ([POWER, *STATES], {"step": "30min", "period": "10min"}),
        ([POWER, *STATES], {"step": "5min"}),
    ],
)
def test_a_flag_and_the_available_capacity_still_stand(inputs, settings):
    feed = Feed(POWER, *STATES)
    feed.send("c", {"timestamp": T0, "curtailed": True})
    feed.send("a", {"timestamp": T0, "available_kw": 1000})
    for number in range(4):
        feed.power(T0 + number * STEP, 900)
    restart_with(feed, *inputs, **settings)
    topic = next(entry["topic"] for entry in inputs if "measures" not in entry)
    for number in range(4, 9):
        feed.power(T0 + number * STEP, 800, topic)
    newest = feed.events[-1]
    assert (newest.value, newest.curtailed, newest.available) == (800, True, 1000)


def test_open_samples_and_the_turbines_places_outlast_a_new_input():
    turbines = {"topic": "t/+", "count": 2}
    feed = Feed(turbines, readings="samples")
    feed.power(T0, 100, "t/b")
    feed.power(T0, 300, "t/a")
    restart_with(feed, WIND, turbines, readings="samples")
    for time, name, power in ((300, "a", 500), (2 * STEP, "a", 0), (2 * STEP, "b", 0)):
        feed.power(T0 + time, power, f"t/{name}")
    assert (feed.window[0].turbines, feed.window[0].reporting) == ((100, 400), 1)


def test_a_longer_step_takes_in_the_averages_that_it_began_with():
    feed = Feed()
    for number, power in enumerate((1, 1, 1, 100)):
        feed.power(T0 + number * STEP, power)
    restart_with(feed, step="30min", period="10min")
    feed.power(T0 + 4 * STEP, 200)
    feed.restart()
    assert values(feed.power(T0 + 5 * STEP, 600)) == [(3, 300)]


@pytest.mark.parametrize("power", [POWER, POWER | {"unit": "W"}])
def test_late_readings_still_fill_a_gap_and_correct(power):
    feed = Feed()
    feed.power(T0, 1)
    feed.power(T0 + 2 * STEP, 3)
    restart_with(feed, power, WIND)
    scale = 1000 if "unit" in power else 1
    for number, kw in ((0, 7), (1, 2), (3, 4), (4, 5)):
        feed.send("p", {"timestamp": T0 + number * STEP, "power_kw": kw * scale})
    assert [feed.window[number].value for number in range(4)] == [7, 2, 3, 4]


@pytest.mark.parametrize(("period", "is_advised"), [("30min", True), ("10min", False)])
def test_averages_that_come_too_often_are_pointed_out(period, is_advised):
    feed = Feed(step="30min", period=period)
    for number in range(9):
        feed.power(T0 + number * STEP, 1)
        feed.power(T0 + number * STEP, 1)
    assert any("set period" in advice for advice in feed.advice) == is_advised


@pytest.mark.parametrize("key", ["records", "items"])
@pytest.mark.parametrize(
    ("after", "turbines"), [("ba", (300, 100)), ("abc", (100, 300, 50)), ("cb", (50, 300))]
)
def test_inputs_that_differ_only_in_where_they_look_keep_their_own_readings(key, after, turbines):
    def inputs(names):
        return [{"topic": "p", key: name} for name in names]

    def send(time, **powers):
        feed.send("p", {"timestamp": time, **{n: [{"power_kw": kw}] for n, kw in powers.items()}})

    feed = Feed(*inputs("ab"), readings="samples")
    send(T0, a=100, b=300)
    restart_with(feed, *inputs(after), readings="samples")
    send(T0 + 300, a=100, b=300, c=50)
    send(T0 + STEP, a=0, b=0, c=0)
    assert feed.window[0].turbines == turbines


@pytest.mark.parametrize("history_end", [T0 + STEP, None])
def test_deleting_an_import_from_the_future_keeps_the_flags_and_lets_readings_in(history_end):
    feed = Feed(POWER, *STATES)
    feed.send("c", {"timestamp": T0, "curtailed": True})
    feed.power(T0, 900)
    feed.history_end = T0 + 90 * 86400
    feed.reconnect()
    feed.send("a", {"timestamp": T0 + STEP, "available_kw": 1000})
    feed.history_end = history_end
    feed.reconnect()
    feed.reconnect()
    (interval,) = feed.power(T0 + STEP, 800)
    assert (interval.value, interval.curtailed, interval.available) == (800, True, 1000)
