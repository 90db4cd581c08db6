"""A Forecaster gives a backtest's forecasts, and says plainly what it cannot take."""

import subprocess
import sys
from dataclasses import astuple
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

import streamcast
from streamcast import Forecaster, InputError, backtest
from streamcast.engine.events import Interval
from streamcast.ingest.series import intervals
from streamcast.library.history import checked, series_of
from streamcast.library.site import PowerGauge, site_from
from tests.support import frames
from tests.support.frames import HOUR, SITE, T0


def quick(**keys):
    return Forecaster(capacity_kw=8200, step="1h", model="persistence", **keys)


def test_updates_give_the_backtests_forecasts_and_schedules():
    power, weather, outages = frames.faulty_power(), frames.weather(), frames.outages()
    result = backtest(power, weather=weather, outages=outages, **SITE)
    farm = Forecaster(**SITE)
    farm.add_weather(weather)
    farm.set_outages(outages)
    forecasts = [farm.update(start, kw) for start, kw in power.items()]

    expected = result.forecasts.to_pandas()
    answered = expected[expected.issued_at.isin(power.index + HOUR)].reset_index(drop=True)
    assert_frame_equal(pd.concat([f.to_pandas() for f in forecasts], ignore_index=True), answered)
    assert {f.status for f in forecasts} == {"warming_up", "ok", "degraded"}
    assert any("no_feed" in f.reasons for f in forecasts)
    assert {name for f in forecasts for name in f.inputs} == {"power", "weather", "outages"}
    filed = [f.schedules["day-ahead"].to_pandas() for f in forecasts if f.schedules]
    assert len(filed) > 3
    assert_frame_equal(
        pd.concat(filed, ignore_index=True), result.schedules["day-ahead"].to_pandas()
    )
    assert_frame_equal(farm.schedules["day-ahead"].to_pandas(), filed[-1])

    in_bulk = Forecaster(**SITE)
    in_bulk.add_weather(weather)
    in_bulk.set_outages(outages)
    in_bulk.learn(power[:50])
    assert in_bulk.learn(power[50:]).message == forecasts[-1].message


def test_single_readings_are_judged_as_those_of_a_history():
    chance, site = np.random.default_rng(0), site_from({"capacity_kw": 8200, "step": "1h"})
    odd = [np.nan, np.inf, -9999, 65535, 99999, 6553.5, 3276.7, 20000, -900]

    def sometimes(values, others, share):
        return np.where(chance.random(2000) < share, chance.choice(others, 2000), values)

    columns = {
        "power_kw": sometimes(chance.uniform(3000, 7000, 2000), odd, 0.06),
        "wind_speed_ms": sometimes(chance.uniform(0, 20, 2000), [np.nan, -1, 999], 0.1),
        "available_kw": sometimes(np.nan, [8200, 4100, 0], 0.05),
        "curtailed": sometimes(np.nan, [0, 1], 0.05),
    }
    frame = pd.DataFrame(columns, index=pd.date_range(T0, periods=2000, freq="h"))
    meter = PowerGauge(site)
    expected = intervals(checked(series_of(frame, "power"), site), 3600, 8200)
    for row, interval in zip(frame.to_numpy().tolist(), expected, strict=True):
        own: Interval = meter.interval(interval.start, *row)
        meter.note(own)
        np.testing.assert_equal(astuple(own), astuple(interval))


def test_a_gap_of_days_is_as_if_each_of_its_steps_were_missing():
    power = frames.power()
    power.iloc[40:110] = np.nan
    every, skipping = Forecaster(**SITE), Forecaster(**SITE)
    every.learn(power)
    for start, kw in power.dropna().items():
        skipping.update(start, kw)
    assert skipping.forecast.message == every.forecast.message


@pytest.mark.parametrize(
    "start",
    [
        datetime(2014, 1, 1, 1, tzinfo=ZoneInfo("Europe/Paris")),
        pd.Timestamp("2014-01-01 05:30+05:30").as_unit("s"),
        "2014-01-01T00:00:00Z",
    ],
)
def test_a_time_in_any_zone_gives_a_forecast_in_utc(start):
    forecast = quick().update(start, np.float32(1000))
    assert forecast.issued_at == datetime(2014, 1, 1, 1, tzinfo=UTC)
    assert (type(forecast.status), forecast.mean.tolist()) == (str, [1000] * 4)
    assert forecast.quantiles["p10"].shape == (4,)


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, np.inf, -9999])
def test_a_missing_value_is_never_forecast(missing):
    farm = quick()
    farm.update(T0, 1000)
    forecast = farm.update(T0 + HOUR, missing)
    assert (forecast.mean[0], forecast.reasons[0]) == (1000, "input_filled")


def test_an_impossible_value_makes_the_feed_suspect_and_is_not_forecast():
    farm = quick()
    farm.update(T0, 1000)
    forecast = farm.update(T0 + HOUR, 1e6)
    assert "suspect_feed" in forecast.reasons
    assert forecast.mean[0] == pytest.approx(1000, abs=500)


@pytest.mark.parametrize(
    ("start", "value", "cause"),
    [
        (datetime.fromisoformat("2014-01-01 01:00"), 1, "start has no time zone"),
        (pd.Timestamp("2014-01-01 01:00"), 1, "no time zone"),
        (np.datetime64("2014-01-01T01:00"), 1, "no time zone"),
        (pd.NaT, 1, "must be a datetime"),
        (1388538000, 1, "must be a datetime"),
        (T0, 1, "has its value already"),
        (T0 + 1.5 * HOUR, 1, "not the start of a step of 1h"),
        (T0 + HOUR + timedelta(milliseconds=1), 1, "not the start of a step"),
        (T0 + 3 * HOUR, "1500", "power_kw must be a number"),
    ],
)
def test_a_bad_update_names_its_cause_and_changes_nothing(start, value, cause):
    farm = quick()
    farm.update(T0, 1000)
    with pytest.raises(InputError, match=cause):
        farm.update(start, value)
    assert farm.update(T0 + HOUR, 2000).mean[0] == 2000


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"capacity_kw": None}, "capacity_kw is required"),
        ({"capacity_kw": -1}, "capacity_kw: must be greater than 0"),
        ({"horizont": "2h"}, "unknown key 'horizont'; did you mean 'horizon'"),
        ({"step": 10}, "step: '10' is not a duration"),
        ({"model": "onlin"}, "online"),
        ({"neighbours": ["south"]}, "one site alone"),
        ({"schedules": [{"id": "a", "interval": "1h", "gate": "09:00"}]}, "Set horizon"),
    ],
)
def test_bad_settings_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        Forecaster(**{"capacity_kw": 8200} | keys)


def test_a_whole_table_of_the_settings_file_is_taken_and_no_secret_is_kept():
    weather = {"open_meteo": {"latitude": 48, "longitude": 5, "api_key": "secret"}}
    farm = quick(id="north", inputs=[{"topic": "a"}], weather=weather, horizon=timedelta(hours=2))
    assert farm.update(T0, 1).message["site"] == "north"
    assert farm.settings["horizon"] == "2h"
    assert "weather" not in farm.settings


@pytest.mark.parametrize("form", [lambda rows: rows, dict, lambda rows: "rows.csv"])
def test_data_that_is_given_as_a_setting_is_not_ignored(form):
    with pytest.raises(InputError, match="call add_weather"):
        quick(weather=form(frames.weather()))
    with pytest.raises(InputError, match="call set_outages"):
        quick(outages=form(frames.outages()))


def test_a_zone_may_be_that_of_a_datetime_or_an_index():
    for name in ("UTC", "Europe/Paris"):
        for zone in (ZoneInfo(name), frames.power().tz_convert(name).index.tz):
            assert quick(timezone=zone).settings["timezone"] == name


def test_a_site_may_forecast_wind_speed():
    farm = Forecaster(quantity="wind_speed", model="persistence")
    assert farm.update(T0, 7.5).mean[0] == 7.5
    with pytest.raises(InputError, match="no outages"):
        farm.set_outages([])


def test_each_list_of_outages_replaces_the_one_before():
    farm = quick()
    farm.set_outages([{"start": T0 + 2 * HOUR, "end": T0 + 3 * HOUR, "available_kw": 4100}])
    assert farm.update(T0, 4000).mean.tolist() == [4000, 2000, 4000, 4000]
    later = {"start": T0, "end": T0 + 9 * HOUR, "limit_kw": 500, "announced_at": T0 + 3 * HOUR}
    farm.set_outages(later)
    assert farm.update(T0 + HOUR, 4001).mean.tolist() == [4001] * 4
    assert farm.update(T0 + 2 * HOUR, 4000).mean.max() <= 500
    farm.set_outages([])
    assert "outages" not in farm.update(T0 + 3 * HOUR, 4002).inputs


@pytest.mark.parametrize(
    ("figures", "cause"),
    [
        ({}, "needs available_kw or limit_kw"),
        ({"availble_kw": 1}, "did you mean 'available_kw'"),
        ({"available_kw": 9000}, "outage 1: available_kw is 9,000"),
        ({"limit_kw": 1, "end": T0}, "end must be after its start"),
        ({"limit_kw": 1, "end": T0.tz_localize(None)}, "end has no time zone"),
    ],
)
def test_a_bad_outage_is_named(figures, cause):
    with pytest.raises(InputError, match=cause):
        quick().set_outages([{"start": T0, "end": T0 + HOUR} | figures])


def test_weather_that_is_added_again_or_ahead_of_its_time_changes_no_forecast():
    weather, at_once, as_it_comes = frames.weather(), Forecaster(**SITE), Forecaster(**SITE)
    at_once.add_weather(weather.sample(frac=1, random_state=0))
    for start, kw in frames.power()[:100].items():
        if (start + HOUR).hour % 12 == 0 or start == T0:
            as_it_comes.add_weather(weather[weather.issued_at <= start + HOUR])
        forecast = as_it_comes.update(start, kw)
        assert forecast.message == at_once.update(start, kw).message
    assert "weather" in forecast.inputs


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda w: w.rename(columns={"issued_at": "issued"}), "did you mean 'issued_at'"),
        (lambda w: w.drop(columns="wind_ms"), "no wind speed"),
        (lambda w: w.drop(columns="valid_at"), "valid_at is needed"),
        (lambda w: w.assign(valid_at=w.valid_at.dt.tz_localize(None)), "valid_at has no time zone"),
        (lambda w: w.assign(temperature_c=280), "temperature_c is mostly outside"),
        (lambda w: {"valid_at": [T0, T0 + 999 * HOUR], "wind_ms": 5}, "add a column issued_at"),
        (lambda w: w.wind_ms, "must be a DataFrame"),
    ],
)
def test_bad_weather_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        quick().add_weather(change(frames.weather()))


def test_the_engine_gets_one_blas_thread_and_the_caller_keeps_its_own():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def update_within(_):
        quick().update(T0, 1)
        seen.append(threads())

    seen = []
    with threadpool_limits(2):
        backtest(frames.power()[:2], 8200, model="persistence", progress=update_within)
        assert (seen, threads()) == ([{1}, {1}], {2})


def test_the_import_loads_no_numpy_and_a_forecast_needs_no_pandas():
    script = """if True:
        import sys, streamcast
        assert "numpy" not in sys.modules and "Forecaster" in dir(streamcast)
        sys.modules["pandas"] = None
        farm = streamcast.Forecaster(8200, model="persistence")
        farm.add_weather({"valid_at": ["2014-01-01T00:00Z"], "wind_ms": [5]})
        farm.update("2014-01-01T00:00Z", 1).to_pandas()
    """
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert errors.endswith("ImportError: to_pandas() needs pandas; run: pip install pandas\n")


def test_every_public_name_is_there_and_no_other_is_invented():
    assert all(hasattr(streamcast, name) for name in streamcast.__all__)
    assert not hasattr(streamcast, "Forcaster")
