"""Forecasts need no live feed: late readings, providers and prices, whole and by steps."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from streamcast import Forecaster, InputError, backtest
from streamcast.library import forecaster
from tests.support import frames
from tests.support.frames import HOUR, SITE, T0

DELAY = 30 * HOUR


def providers():
    """A daily run that is a little off what then happened."""
    power, chance = frames.power(), np.random.default_rng(0)
    rows = [
        (issued_at, start, "acme", max(kw + 300 * chance.normal(), 0))
        for issued_at in power.index[::24]
        for start, kw in power[issued_at : issued_at + 60 * HOUR].items()
    ]
    return pd.DataFrame(rows, columns=["issued_at", "start", "source", "power_kw"])


def prices():
    starts = frames.power().index
    return pd.DataFrame({"start": starts, "price": 50.0, "imbalance_price": starts.hour * 5.0})


@pytest.fixture(scope="module")
def late():
    inputs = {"weather": frames.weather(), "providers": providers(), "prices": prices()}
    return backtest(frames.power(), feed_delay=DELAY, **inputs, **SITE)


def test_a_late_feed_is_forecast_without_and_all_of_its_outcomes_are_scored(late):
    forecasts, power = late.forecasts.to_pandas(), frames.power()
    assert forecasts.issued_at.unique().tolist() == (power.index + HOUR).tolist()
    first = forecasts[forecasts.start == forecasts.issued_at].set_index("start")["mean"]
    errors = (first - power)[late.scores["scored_from"] :].dropna()
    assert errors.index[-1] == power.index[-1]
    lead = late.scores["leads"][0]
    assert (lead["samples"], lead["skill_percent"]) == (len(errors), None)
    assert lead["rmse"] == pytest.approx(np.sqrt((errors**2).mean()), abs=0.001)


def test_the_league_table_and_the_money_are_in_the_scores(late):
    forecasts = late.forecasts.to_pandas().query("start == issued_at")
    theirs = pd.merge_asof(
        forecasts.astype({"issued_at": "datetime64[s, UTC]", "start": "datetime64[s, UTC]"}),
        providers().astype({"issued_at": "datetime64[s, UTC]", "start": "datetime64[s, UTC]"}),
        on="issued_at",
        by="start",
    ).set_index("start")["power_kw"]
    errors = (theirs - frames.power())[late.scores["scored_from"] :].dropna()
    row = late.scores["providers"][0]
    assert (row["provider"], row["to_seconds"], row["samples"]) == ("acme", 3600, len(errors))
    assert row["provider_nrmse_percent"] == pytest.approx(
        np.sqrt((errors**2).mean()) / 82, abs=0.01
    )
    assert set(late.scores["schedules"]["day-ahead"]["money"]) == {
        "streamcast",
        "mean",
        "provider:acme",
    }
    assert np.isfinite(late.schedules["day-ahead"]["earned"]).sum() > 40
    assert all(title in str(late) for title in ("Providers", "Money", "12h to 28h"))


def test_nothing_that_is_known_later_changes_a_forecast(late):
    moment, power, runs = T0 + 90 * HOUR, frames.power(), providers()
    power[moment - DELAY :] /= 2
    runs.loc[runs.issued_at > moment, "power_kw"] /= 2
    inputs = {"weather": frames.weather(), "providers": runs, "prices": prices()}
    other = backtest(power, feed_delay=DELAY, **inputs, **SITE).forecasts.to_pandas()
    own = late.forecasts.to_pandas()
    assert_frame_equal(other[other.issued_at <= moment], own[own.issued_at <= moment])
    assert not other.equals(own)


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_late_updates_give_the_backtests_forecasts_across_a_save(
    late, tmp_path, monkeypatch, is_upgraded
):
    farm, power, forecasts = Forecaster(**SITE), frames.power(), []
    farm.add_weather(frames.weather())
    farm.add_providers(providers())
    farm.add_prices(prices())
    for now in power.index + HOUR:
        if (start := now - HOUR - DELAY) in power.index:
            assert farm.update(start, power[start]).issued_at == now - HOUR
        if now == T0 + 60 * HOUR:
            farm.save(tmp_path / "farm")
            if is_upgraded:
                monkeypatch.setattr(forecaster, "fingerprint_of", lambda engine: "other code")
            farm = Forecaster.load(tmp_path / "farm")
        forecasts.append(farm.issue(now + HOUR / 3).to_pandas())
    assert_frame_equal(pd.concat(forecasts, ignore_index=True), late.forecasts.to_pandas())


def test_with_no_power_at_all_there_are_scenarios_energy_and_a_calmest_window():
    farm = Forecaster(**SITE)
    assert farm.issue(T0).status == "stale"
    farm.add_weather(frames.weather().query("issued_at == @T0").drop(columns="issued_at"))
    forecast = farm.issue(T0 + 3 * HOUR)
    assert "no_feed" in forecast.reasons
    assert (forecast.ends - forecast.starts).tolist() == [HOUR] * 28
    assert forecast.warnings == []
    paths = forecast.scenarios(200)
    assert paths.shape == (200, 28)
    np.testing.assert_array_equal(paths, farm.forecast.scenarios(200))
    energy = forecast.energy(T0 + 4 * HOUR, T0 + 10 * HOUR)
    assert energy["mean"] == pytest.approx(forecast.mean[1:7].sum() / 1000, rel=0.01)
    least = np.convolve(forecast.mean, np.ones(4), "valid").min() / 1000
    assert forecast.calmest_window("4h")["mean"] == pytest.approx(least, rel=0.01)
    assert farm.issue(T0 + 3.5 * HOUR).message == forecast.message
    with pytest.raises(InputError, match="before the newest forecast"):
        farm.issue(T0)


def test_a_storm_is_warned_of():
    farm = Forecaster(8200, step="1h")
    farm.add_weather([{"valid_at": T0 + n * HOUR, "wind_ms": 36} for n in range(9)])
    assert [warning["kind"] for warning in farm.issue(T0).warnings] == ["storm"]


def test_points_past_two_days_are_hourly_and_scored_on_their_hours():
    power = frames.power().resample("30min").interpolate()
    result = backtest(power, 8200, model="persistence", horizon="50h", warm_up="0s")
    assert result.leads["lead_seconds"][-3:].tolist() == [48 * 3600, 49 * 3600, 50 * 3600]
    last = result.forecasts.to_pandas().groupby("issued_at").last()
    assert (last.start - last.index == 49 * HOUR).all()
    errors = (last.set_index("start")["mean"] - (power + power.shift(-1)) / 2).dropna()
    assert result.leads["rmse"][-1] == pytest.approx(np.sqrt((errors**2).mean()), rel=0.001)
    assert len(str(result).splitlines()) < 24


def test_learn_asks_when_a_weather_column_was_known_as_a_backtest_does():
    history = frames.power()[:24].to_frame("power_kw").assign(forecast_wind_ms=np.arange(24) / 2)
    farm = Forecaster(8200, step="1h", horizon="12h")
    with pytest.raises(InputError, match="weather_known_ahead"):
        farm.learn(history)
    assert farm.forecast is None
    assert farm.learn(history, weather_known_ahead="12h").issued_at == T0 + 24 * HOUR


def test_the_longest_feed_delay_still_scores_every_interval():
    inputs = {"weather": frames.weather(), "capacity_kw": 8200, "warm_up": "0s"}
    result = backtest(frames.power()[:60], feed_delay="69d", **inputs)
    assert result.leads["samples"][0] == 59
    with pytest.raises(InputError, match="feed_delay can be at most 69d"):
        backtest(frames.power(), feed_delay="70d", **inputs)


def test_tables_follow_the_rules_of_provider_and_price_files():
    in_kw, in_mw, runs = Forecaster(**SITE), Forecaster(**SITE), providers()
    in_kw.add_providers(runs)
    in_mw.add_providers(runs.assign(power_mw=runs.power_kw / 1000).drop(columns="power_kw"))
    np.testing.assert_allclose(in_mw.issue(T0).mean, in_kw.issue(T0).mean, atol=0.1)
    assert in_mw.forecast.inputs == ("providers",)
    with pytest.raises(InputError, match="surplus_price alone"):
        in_kw.add_prices([{"start": T0, "price": 50, "surplus_price": 40}])
