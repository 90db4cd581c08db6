import pytest

from streamcast.engine.events import WeatherRun
from tests.support.feed import T0, Feed
from tests.support.gateways import OPEN_METEO

PLAIN = {
    "issued_at": "2025-12-31T18:00:00Z",
    "valid_at": ["2026-01-01T03:00:00Z", "2026-01-01T00:00:00Z", "2026-01-01T04:00:00Z"],
    "wind_ms": [8, 7.5, -9999],
}


def listening(**weather):
    return Feed(weather={"topic": "w", **weather}, clock="wall")


def test_the_plain_form():
    assert listening().send("w", PLAIN) == [WeatherRun(T0 - 21600, (T0, T0 + 10800), (7.5, 8))]


def test_open_meteo_as_it_is():
    (run,) = listening().send("w", OPEN_METEO)
    assert (run.issued_at, run.valid_at) == (T0, (T0, T0 + 3600))
    assert run.wind_ms == pytest.approx((10, 20))


def test_open_meteo_with_a_chosen_variable_and_epoch_times():
    hourly = OPEN_METEO["hourly"] | {"time": [T0, T0 + 3600, T0 + 7200]}
    (run,) = listening(variable="wind_speed_10m").send("w", OPEN_METEO | {"hourly": hourly})
    assert (run.valid_at[0], run.wind_ms) == (T0, pytest.approx((5, 5, 5)))


def test_a_retained_run_is_not_new_at_each_reconnect():
    feed = listening()
    assert feed.send("w", OPEN_METEO, retained=True)
    feed.restart()
    feed.now += 3600
    assert feed.send("w", OPEN_METEO, retained=True) == []


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (PLAIN | {"wind_ms": [1]}, "malformed"),
        (PLAIN | {"valid_at": [T0] * 3}, "malformed"),
        (PLAIN | {"wind_ms": [None] * 3}, "no_value"),
        (PLAIN | {"issued_at": T0 + 3600}, "future"),
        (PLAIN | {"valid_at": [T0] * 10_001, "wind_ms": [1] * 10_001}, "too_large"),
        (OPEN_METEO | {"hourly_units": {"wind_speed_120m": "furlongs"}}, "malformed"),
        ({"error": True, "reason": "Daily API request limit exceeded"}, "no_value"),
        ([OPEN_METEO], "malformed"),
    ],
)
def test_a_bad_run_is_refused(run, reason):
    feed = listening()
    assert (feed.send("w", run), feed.rejected) == ([], [reason])
