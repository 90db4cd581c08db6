import numpy as np
import pytest

from streamcast.engine.events import Interval
from streamcast.engine.forecast import Reason
from tests.support.engines import feed, new_engine, sound_starts
from tests.support.farm import CAPACITY_KW, START, STEP

SUSPECT, OUTAGE, FINE = (Reason.SUSPECT_FEED, Reason.NO_FEED), (Reason.OUTAGE,), ()
NO_WIND, BREEZE, GALE, CALM = [np.nan], [7, 8], [15, 17], [1, 2]

CASES = {
    "frozen for hours": ([1520.5], NO_WIND, 3, SUSPECT),
    "level for a while": ([1520.5], NO_WIND, 1, FINE),
    "a calm week": ([0], NO_WIND, 168, FINE),
    "standby in a calm": ([-12], CALM, 30, FINE),
    "dithering for a day": ([0.01, -0.02], NO_WIND, 24, SUSPECT),
    "dithering in a true calm": ([0.01, -0.02], CALM, 24, FINE),
    "idle in good wind": ([-12], BREEZE, 1, OUTAGE),
    "full power": ([CAPACITY_KW], NO_WIND, 6, FINE),
    "full power in a gale": ([CAPACITY_KW], GALE, 6, FINE),
    "full power in a breeze": ([CAPACITY_KW], BREEZE, 6, SUSPECT),
    "full power, with the wind frozen too": ([CAPACITY_KW], [15], 6, SUSPECT),
}


def last_forecast(engine, power, wind, hours, **fields):
    events = (
        Interval(START + n * STEP, power[n % len(power)], wind_ms=wind[n % len(wind)], **fields)
        for n in range(6 * hours)
    )
    return feed(engine, events)[-1]


@pytest.mark.parametrize("case", CASES)
def test_what_a_flat_feed_is_taken_for(case):
    *pattern, reasons = CASES[case]
    assert last_forecast(new_engine(model="persistence"), *pattern).reasons == reasons


@pytest.mark.parametrize("available", [0, 4100])
def test_a_farm_at_its_available_capacity_is_rightly_flat(available):
    engine = new_engine(model="persistence")
    assert last_forecast(engine, [available], GALE, 6, available=available).reasons == FINE


def test_a_frozen_feed_stops_being_scored():
    frozen = (Interval(START + n * STEP, 1520.5) for n in range(120))
    assert 0 < len(sound_starts(feed(new_engine(model="persistence"), frozen))) < 12


def counter_stops_at(kw, wind_ms=np.nan, hours=12):
    """The reasons of each forecast while an energy counter stands still."""
    engine = new_engine(model="persistence")
    values = [*np.linspace(3000, kw, 12), *[0] * 6 * hours]
    events = [
        Interval(
            START + n * STEP, value, wind_ms=wind_ms + n % 2 / 9 if n > 11 else np.nan, counted=True
        )
        for n, value in enumerate(values)
    ]
    return [forecast.reasons for forecast in feed(engine, events)[12:]]


@pytest.mark.parametrize(("kw", "wind_ms"), [(3000, np.nan), (50, 10)])
def test_a_counter_that_freezes_is_suspect_once_a_calm_is_unlikely(kw, wind_ms):
    assert set(counter_stops_at(kw, wind_ms)[18:]) == {SUSPECT}


def test_a_counter_that_comes_to_rest_is_a_calm_for_a_day():
    assert set(counter_stops_at(50, wind_ms=2, hours=40)) == {FINE}
    reasons = counter_stops_at(50, hours=40)
    assert (set(reasons[:144]), reasons[-1]) == ({FINE}, SUSPECT)
