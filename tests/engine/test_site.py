import json

import numpy as np
import pytest
from pydantic import ValidationError

from streamcast.engine.events import Interval
from streamcast.engine.forecast import Reason, Status
from streamcast.errors import InputError, NumericalError
from streamcast.times import DAY, format_time
from tests.support import farm
from tests.support.engines import (
    answer,
    as_intervals,
    as_messages,
    feed,
    new_engine,
    site_settings,
    sound_starts,
)

DAYS = 3
NEXT = DAYS * farm.STEPS_PER_DAY


@pytest.fixture(scope="module")
def trained_state():
    engine = new_engine()
    feed(engine, as_intervals(farm.power_kw(DAYS)))
    return engine.state()


@pytest.fixture
def trained(trained_state):
    def restored():
        engine = new_engine()
        engine.restore(trained_state)
        return engine

    return restored


def upcoming(values, **fields):
    return as_intervals(values, first=NEXT, **fields)


def test_a_baseline_answers_from_the_first_interval():
    [message] = as_messages(new_engine(), as_intervals([1500]))
    assert message["status"] == "warming_up"
    assert message["issued_at"] == message["points"][0]["start"] == format_time(farm.START + 600)
    assert len(message["points"]) == 24
    first = message["points"][0]
    assert first["mean"] == pytest.approx(1500, rel=0.02)
    assert first["p05"] < 1300 < 1700 < first["p95"]


def test_warm_up_ends_after_two_days_and_for_good():
    statuses = [f.status for f in feed(new_engine(), as_intervals(farm.power_kw(DAYS)))]
    assert statuses == [Status.WARMING_UP] * 287 + [Status.OK] * (NEXT - 287)


def test_nothing_but_missing_values_is_stale_at_any_setting():
    forecasts = feed(new_engine(window="2d", stale_after="1d"), as_intervals([np.nan] * 3))
    assert {forecast.status for forecast in forecasts} == {Status.STALE}


def test_silence_degrades_then_goes_stale_then_recovers(trained):
    messages = as_messages(trained(), upcoming([np.nan] * 24 + [900]))
    assert [m["status"] for m in messages] == ["degraded"] * 6 + ["stale"] * 18 + ["ok"]
    assert messages[0]["reasons"] == ["input_filled"]
    assert messages[6]["points"] == []
    json.dumps(messages, allow_nan=False)


def test_a_gap_longer_than_the_window_loses_nothing_that_was_learned(trained):
    engine = trained()
    [forecast] = feed(engine, as_intervals([4000], first=NEXT + 400 * farm.STEPS_PER_DAY))
    assert forecast.status is Status.OK
    assert forecast.mean[0] == pytest.approx(4000, rel=0.15)


def test_a_late_interval_repairs_the_window_and_is_scored_once(trained):
    events = upcoming([3000, 6000, 3100, 3200])
    repaired, unrepaired = trained(), trained()
    for engine in (repaired, unrepaired):
        feed(engine, [events[0], events[2]])
    assert feed(repaired, [events[1], events[1]]) == []
    forecast = answer(repaired, events[3])
    assert sound_starts([forecast]) == [events[1].start, events[3].start]
    assert repaired.snapshot().recent[-3] == pytest.approx(6000)
    assert forecast.mean[0] > answer(unrepaired, events[3]).mean[0]


@pytest.mark.parametrize(
    ("fields", "reason"),
    [({"curtailed": True}, Reason.CURTAILED), ({"reporting": 0.75}, Reason.INPUT_PARTIAL)],
)
def test_curtailed_and_estimated_values_are_not_scored_or_learned(trained, fields, reason):
    engines = trained(), trained()
    for engine, level in zip(engines, (500, 7000), strict=True):
        forecasts = feed(engine, upcoming(level + 100 * np.sin(np.arange(80)), **fields))
        assert {(f.status, f.reasons) for f in forecasts} == {(Status.DEGRADED, (reason,))}
        assert not sound_starts(forecasts)
    low, high = (engine.state() for engine in engines)
    learned = [key for key in low if key.endswith(("heads", "coefficients", "weights"))]
    assert len(learned) > 10
    for key in learned:
        np.testing.assert_array_equal(low[key], high[key])


def test_a_large_farm_with_one_silent_turbine_is_still_scored(trained):
    engine = trained()
    [forecast] = feed(engine, upcoming([3000], reporting=0.98))
    assert (forecast.status, forecast.reporting) == (Status.DEGRADED, 0.98)
    assert len(sound_starts([forecast])) == 1


def test_a_turbine_that_stays_silent_ends_scoring_for_a_day_only(trained):
    engine = trained()
    values = farm.power_kw(2)
    values[50:60] = np.nan
    forecasts = feed(engine, upcoming(values, reporting=0.75))
    assert forecasts[-1].reasons == (Reason.INPUT_PARTIAL,)
    assert len(sound_starts(forecasts)) == farm.STEPS_PER_DAY + 1


def test_available_capacity_caps_the_first_leads_until_it_is_lifted(trained):
    engine = trained()
    capped, silent, lifted = feed(
        engine, [*upcoming([4000], available=4100), *as_intervals([np.nan, 4000], first=NEXT + 1)]
    )
    assert capped.potential.ceiling[0] == silent.potential.ceiling[0] == 4100
    assert max(capped.quantiles[0, -1], silent.quantiles[0, -1]) <= 4100
    assert lifted.quantiles[:2].max() > 4100


@pytest.mark.parametrize("fault", ["refit", "predict", "nan"])
def test_a_failing_member_is_left_out_and_counted(trained, monkeypatch, fault):
    def fail(_, ends=None):
        if fault != "nan":
            raise NumericalError("no answer")
        ends[:] = np.nan

    engine = trained()
    values = farm.power_kw(DAYS + 1)[NEXT:]
    with monkeypatch.context() as patch:
        networks = engine.model.power.networks
        components = networks.components[networks.names.index("vmd")]
        patch.setattr(components, "refit" if fault == "refit" else "fill", fail)
        failing = feed(engine, upcoming(values[:40]))[-1]
    assert (failing.status, failing.reasons) == (Status.DEGRADED, (Reason.MEMBER_FAILED,))
    np.testing.assert_allclose(
        failing.mean, feed(trained(), upcoming(values[:40]))[-1].mean, atol=80
    )
    assert [name for name, count in engine.snapshot().failures.items() if count] == ["vmd"]
    assert feed(engine, as_intervals(values[40:], first=NEXT + 40))[-1].status is Status.OK


def test_refits_fall_on_data_time():
    forecasts = feed(new_engine(model="persistence"), as_intervals(range(100), first=5))
    refits = [f.issued_at % DAY / 3600 for f in forecasts if f.refitted]
    assert refits == [1, 6, 12]


@pytest.mark.parametrize("step", ["1min", "5min", "15min", "1h"])
def test_any_step_trains(step):
    engine = new_engine(step=step, horizon="1h", window="2d")
    seconds = engine.settings.step_seconds
    values = np.interp(np.arange(0, 2 * DAY, seconds), 600 * np.arange(288), farm.power_kw(2))
    forecast = feed(engine, as_intervals(values, step=seconds))[-1]
    assert (forecast.status, len(forecast.mean)) == (Status.OK, 3600 // seconds)


def test_a_feed_that_drops_many_intervals_still_trains():
    values = farm.power_kw(4)
    values[::4] = np.nan
    assert feed(new_engine(), as_intervals(values))[-1].status is Status.OK


def test_wind_speed_needs_no_capacity():
    engine = new_engine(quantity="wind_speed", capacity_kw=None)
    [message] = as_messages(engine, [Interval(farm.START, 7.25)])
    assert (message["quantity"], message["unit"]) == ("wind_speed", "m/s")
    assert message["points"][0]["mean"] == pytest.approx(7.25, abs=0.2)


def test_only_settings_that_shape_the_state_change_the_fingerprint():
    usual = new_engine().fingerprint
    assert new_engine(stale_after="2h").fingerprint == usual
    for change in ({"horizon": "2h"}, {"model": "elm"}, {"capacity_kw": 9000}, {"seed": 1}):
        assert new_engine(**change).fingerprint != usual


def test_an_unknown_model_names_the_nearest():
    with pytest.raises(InputError, match="did you mean 'ednnrw'"):
        new_engine(model="ednrw")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step": "30s"}, "step must be from 1min to 1h"),
        ({"step": "7min"}, "divide a day"),
        ({"step": 600}, "not a duration"),
        ({"horizon": "16d"}, "horizon must be from 10min to 15d"),
        ({"horizon": "25min"}, "whole number of steps"),
        ({"step": "1min", "horizon": "2d"}, "at most 576 steps"),
        ({"capacity_kw": None}, "capacity_kw is required"),
        ({"horizn": "1h"}, "did you mean 'horizon'"),
    ],
)
def test_bad_settings_say_what_is_wrong(keys, message):
    with pytest.raises(ValidationError, match=message):
        site_settings(**keys)
