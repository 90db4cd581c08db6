import numpy as np
import pytest

from streamcast.engine.diagnosis import diagnose
from streamcast.engine.events import Interval
from streamcast.engine.forecast import Reason
from tests.support.engines import feed, new_engine
from tests.support.farm import CAPACITY_KW, START, STEP

SUSPECT, OUTAGE, FINE = (Reason.SUSPECT_FEED,), (Reason.OUTAGE,), ()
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
    early, late = new_engine(model="persistence"), new_engine(model="persistence")
    last_forecast(early, [1520.5], NO_WIND, 2)
    last_forecast(late, [1520.5], NO_WIND, 20)
    assert late.view().total.count.sum() == early.view().total.count.sum() > 0


def test_a_window_can_be_judged_alone():
    engine = new_engine(model="persistence")
    last_forecast(engine, [1520.5], NO_WIND, 3)
    assert diagnose(engine.history, engine.grid) is Reason.SUSPECT_FEED
