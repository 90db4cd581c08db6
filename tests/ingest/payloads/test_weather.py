import json

import pytest

from streamcast.engine.events import MOST_SOURCES, WeatherRun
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
        (PLAIN | {"direction_deg": [1]}, "malformed"),
        (PLAIN | {"gust_ms": [1, 2, "strong"]}, "malformed"),
        (PLAIN | {"source": "a\0b"}, "malformed"),
        ({"valid_at": [T0], "u_ms": [1]}, "malformed"),
        ([PLAIN, PLAIN], "malformed"),
        ([OPEN_METEO] * 25, "too_large"),
        ([OPEN_METEO, 1], "malformed"),
    ],
)
def test_a_bad_run_is_refused(run, reason):
    feed = listening()
    assert (feed.send("w", run), feed.rejected) == ([], [reason])


def reply(block="hourly", **columns):
    """Open-Meteo's form. A column of None is one that its model lacks."""
    units = {key: "undefined" if value is None else "m/s" for key, value in columns.items()}
    table = {key: [value, value] for key, value in columns.items()}
    return {block: {"time": [T0, T0 + 3600], **table}, f"{block}_units": units}


def winds(message, **weather):
    return {run.source: run.wind_ms[0] for run in listening(**weather).send("w", message)}


def test_the_plain_form_with_every_key():
    message = {"source": "icon", "valid_at": [T0, T0 + 60], "u_ms": [5, 0], "v_ms": [0, -2]}
    extras = {"wind_10m_ms": 3, "gust_ms": 9, "temperature_c": -4, "pressure_hpa": 999}
    (run,) = listening().send("w", message | {key: [one, one] for key, one in extras.items()})
    pairs = ((value, value) for value in extras.values())
    assert run == WeatherRun(T0, (T0, T0 + 60), (5, 2), "icon", (270, 0), *pairs)


def test_the_hub_height_is_taken_from_whichever_block_has_it():
    message = reply("minutely_15", wind_speed_10m=4) | reply(wind_speed_100m=9)
    (run,) = listening().send("w", message)
    assert (run.wind_ms, run.wind_10m_ms) == ((9, 9), (4, 4))


@pytest.mark.parametrize(
    "suffix", ["spread", "previous_day7", "member01", "previous_day1_icon", "p90", "icon_spread"]
)
def test_a_spread_or_an_old_forecast_is_not_taken_for_the_forecast(suffix):
    message = reply(**{f"wind_speed_100m_{suffix}": 1}, wind_speed_80m=9)
    assert winds(message) == {"weather": 9}
    assert winds(message, variable=f"wind_speed_100m_{suffix}") == {"weather": 1}


@pytest.mark.parametrize("variable", [None, "wind_speed_100m"])
def test_each_model_with_wind_is_a_source(variable):
    message = reply(wind_speed_100m_jma=None, wind_speed_100m_icon_eu=7, wind_speed_100m_gfs=8)
    assert winds(message, variable=variable) == {"icon_eu": 7, "gfs": 8}


def test_each_place_is_a_source():
    places = [reply(wind_speed_100m=wind) for wind in (7, 8)]
    assert winds(places) == {"weather": 7, "weather/2": 8}
    assert winds([places[0] | {"source": "coast"}, PLAIN]) == {"coast": 7, "weather": 7.5}


def test_a_source_too_many_is_refused_until_another_has_been_silent():
    feed = listening()
    runs = [feed.send("w", PLAIN | {"source": f"m{n}"}) for n in range(MOST_SOURCES + 1)]
    assert (sum(map(len, runs)), feed.rejected) == (MOST_SOURCES, ["too_large"])
    feed.run_until(T0 + 3 * 86400, every=600)
    assert feed.send("w", PLAIN | {"source": "late"})


def test_a_run_that_format_1_has_seen_is_not_new():
    feed = listening()
    feed.stored["aligner"]["weather"] = b"[596260995]"
    feed.restart()
    assert feed.send("w", OPEN_METEO, retained=True) == []


def test_the_wind_at_10_m_never_stands_in_for_that_at_hub_height():
    feed = listening()
    assert feed.send("w", reply(wind_speed_100m=None, wind_speed_10m=4)) == []
    assert feed.rejected == ["no_value"]
    assert winds(reply(wind_speed_10m=4)) == {"weather": 4}


def test_a_bare_nan_is_a_gap():
    text = json.dumps(reply(wind_speed_100m=7) | {"latitude": 0}).replace("[7, 7]", "[nan, 7]")
    (run,) = listening().send("w", text.replace('"latitude": 0', '"latitude":-nan'))
    assert (run.valid_at, run.wind_ms) == ((T0 + 3600,), (7,))


def test_a_sources_name_has_one_spelling():
    assert winds(PLAIN | {"source": " ECMWF"}) == {"ecmwf": 7.5}
