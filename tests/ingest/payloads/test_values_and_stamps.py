from array import array
from math import isnan

import pytest

from tests.support.feed import T0, Feed, decode


@pytest.mark.parametrize(
    ("feed", "raw", "expected"),
    [
        ({"unit": "W"}, 1_520_500, 1520.5),
        ({"unit": "MW", "flip_sign": True}, -1.5, 1500),
        ({"unit": "%"}, 50, 4100),
        ({}, -12.5, -12.5),
        ({}, 8500, 8500),
    ],
)
def test_units_and_real_extremes(feed, raw, expected):
    assert decode(raw, feed)[0][2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("feed", "raw"),
    [
        *(({}, raw) for raw in (-9999, -99.99, 9999, 65535, 20_000, -2000, 3.4e38)),
        ({"unit": "W"}, -9999),
        ({"unit": "W"}, 65535),
        ({"flip_sign": True}, -999),
        ({"sentinels": [-1]}, -1),
        ({"capacity_kw": 2050}, 4000),
        ({"topic": "+", "count": 8}, 4000),
    ],
)
def test_sentinels_and_impossible_values(feed, raw):
    assert decode(raw, feed) == ["implausible"]


def test_a_large_farm_can_produce_9999_kw_but_not_consume_it():
    assert decode(9999, capacity_kw=200_000) == [("", None, 9999)]
    assert decode(-9999, capacity_kw=200_000) == ["implausible"]


@pytest.mark.parametrize(
    ("capacity_kw", "unit", "usual", "limit"),
    [
        (41_000, "kW", 15_000, 32767),
        (8200, "kW", 1500, 6553.5),
        (8200, "kW", 1500, 32767 * 0.1),
        (8200, "kW", 1500, array("f", [3276.7])[0]),
        (8200, "kW", 1500, 3276.699951),
        (8200, "kW", 1500, 4294.967),
        (8200, "kW", 1500, 6553.4),
        (8200, "W", 1_500_000, 2**23 - 1),
        (8200, "kW", 1500, -327.68),
        (8200, "W", 1_500_000, 4294967.295),
        (80_000, "MW", 15, 65.535),
        (8200, "%", 15, 65.535),
    ],
)
def test_a_lone_register_limit_is_refused_at_any_scale(capacity_kw, unit, usual, limit):
    feed = Feed({"topic": "p", "unit": unit}, capacity_kw=capacity_kw, readings="samples")
    for number, sent in enumerate([limit, usual, limit, limit, usual, usual]):
        feed.power(T0 + 120 * number, sent)
    assert (feed.rejected, feed.window[0].spread) == (["implausible"] * 3, 0)


def test_a_farm_may_pass_through_a_register_limit_but_not_stay_there():
    feed = Feed(readings="samples")
    for second, kw in enumerate([6500.1, 6553.5, 6600.2, 6553.5]):
        feed.power(T0 + second, kw)
    assert feed.rejected == []
    feed.power(T0 + 4, 6553.5)
    assert feed.rejected == ["implausible"]


def test_wind_speed_as_the_quantity():
    def read(raw, **feed):
        return decode({"wind_ms": raw}, feed, quantity="wind_speed")

    assert read(36, unit="km/h")[0][2] == pytest.approx(10)
    assert read(-1) == read(99.9) == ["implausible"]


def test_an_integer_beyond_floats():
    assert decode('{"power_kw": 1' + "0" * 400 + "}") == ["no_value"]


def stamped(stamp, feed=None, **options):
    (entry,) = decode({"timestamp": stamp, "power_kw": 1}, feed, **options)
    return entry if isinstance(entry, str) else entry[1]


@pytest.mark.parametrize(
    "stamp",
    [
        *(T0 * scale for scale in (1, 1.0, 10**3, 10**6, 10**9)),
        str(T0 * 1000),
        "2026-01-01T01:00:00+01:00",
        "2025-12-31 19:00:00.0000000-0500",
        "2026-01-01t00:00z",
    ],
)
def test_spellings_of_a_time(stamp):
    assert stamped(stamp) == T0


@pytest.mark.parametrize(
    "stamp",
    [
        *(0, -1, True, 1e300, float("nan"), 10**400, [T0], "", "soon", "01/02/2026 00:00"),
        *("1601-01-01T00:00:00Z", "9999-12-31T23:59:59Z", "0001-01-01T00:00:00", "2026-01-01"),
        20260101001000,
    ],
    ids=lambda stamp: str(stamp)[:24],
)
def test_what_is_no_time(stamp):
    assert stamped(stamp, timezone="Europe/Berlin") == "bad_time"


def test_a_stated_epoch_unit_is_kept_to():
    assert stamped(T0 * 1000, {"time_unit": "ms"}) == T0
    assert stamped(T0, {"time_unit": "ms"}) == "bad_time"


def test_a_zoneless_time_needs_the_sites_zone():
    assert stamped("2026-01-01T01:00:00") == "bad_time"
    assert stamped("2026-01-01T01:00:00", timezone="Europe/Berlin") == T0


def test_a_time_that_the_clocks_skip_is_refused():
    assert stamped("2026-03-29T02:30", timezone="Europe/Berlin") == "bad_time"


@pytest.mark.parametrize(("step", "seconds"), [("10min", 600), ("1h", 3600)])
def test_a_time_that_occurs_twice_is_told_by_its_arrival(step, seconds):
    summer = stamped("2026-10-25T02:00+02:00")

    def read(arrival):
        return stamped("2026-10-25T02:00", timezone="Europe/Berlin", step=step, arrival=arrival)

    assert read(summer + seconds + 5) == summer
    assert read(summer + 3600 + seconds + 5) == summer + 3600
    assert read(summer + 86400) == "bad_time"


def test_a_retained_message_counts_only_with_a_stamp():
    assert decode("5", retained=True) == ["retained"]
    assert stamped(T0, retained=True) == T0


def test_a_bad_value_ends_a_held_one():
    (_, time, value), reason = decode("NaN", {"hold": "forever"}, readings="samples")
    assert (time, isnan(value), reason) == (None, True, "no_value")
