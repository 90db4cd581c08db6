"""`backtest` and `read_history` give what the commands give."""

import io
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from streamcast import Forecaster, InputError, backtest, read_history
from streamcast.cli.main import main
from tests.support import farm, frames
from tests.support.daemon import write_config
from tests.support.frames import HOUR, SITE


def written(path):
    table = pd.read_csv(path, parse_dates=["issued_at", "start"])
    table = table.drop(columns="warm_up", errors="ignore")
    return table.astype(dict.fromkeys(table.columns[2:], float))


def quick(series, **keys):
    return backtest(series, capacity_kw=8200, model="persistence", **keys)


def test_a_series_and_its_file_give_the_commands_forecasts_and_scores(tmp_path, capsys):
    power, file, out = frames.faulty_power(), tmp_path / "north.csv", tmp_path / "out.csv"
    power.rename("power_kw").to_csv(file, index_label="timestamp")
    flags = ["--capacity-kw", "8200", "--forecasts", str(out), "--json"]
    assert main(["backtest", str(file), *flags]) == 0
    scores = json.loads(capsys.readouterr().out) | {"schedules": {}}
    for history in (power, read_history(file)):
        result = backtest(history, capacity_kw=8200)
        assert_frame_equal(result.forecasts.to_pandas(), written(out), check_dtype=False)
        assert result.scores == scores
    assert "include the warm-up" in str(result)
    assert result.leads["skill_percent"].tolist() == [r["skill_percent"] for r in scores["leads"]]
    result.write_report(tmp_path / "report.html")
    assert "Forecast against measurement" in (tmp_path / "report.html").read_text()


def test_weather_outages_and_schedules_are_those_of_a_fleet_backtest(tmp_path, capsys):
    power, weather, outages = frames.power(), frames.weather(), frames.outages()
    folder, out = tmp_path / "farms", tmp_path / "out"
    folder.mkdir()
    power.rename("power_kw").to_csv(folder / "north.csv", index_label="timestamp")
    weather.to_csv(weather_file := folder / "north_weather.csv", index=False)
    outages.to_csv(outages_file := folder / "north_outages.csv", index=False)
    config = write_config(tmp_path / "fleet.toml", {"sites": [SITE]})
    flags = ["--config", config, "--out", out, "--jobs", 1, "--weather-delay", "2h", "--json"]
    assert main(["backtest", str(folder), *map(str, flags)]) == 0
    scores = json.loads(capsys.readouterr().out)["north"]
    for inputs in (
        {"weather": weather.set_index(["issued_at", "valid_at"]), "outages": outages},
        {"weather": [weather_file], "outages": str(outages_file)},
    ):
        result = backtest(power, weather_delay=2 * HOUR, **inputs, **SITE)
        tables = {"north": result.forecasts, "north.day-ahead": result.schedules["day-ahead"]}
        for name, table in tables.items():
            assert_frame_equal(table.to_pandas(), written(out / f"{name}.csv"), check_dtype=False)
        assert result.scores == scores


@pytest.mark.parametrize(
    "change",
    [
        *(lambda s, u=unit: s.set_axis(s.index.as_unit(u)) for unit in ("s", "ms", "us", "ns")),
        lambda s: s.tz_convert("Asia/Kolkata"),
        lambda s: s.astype("Float64"),
        lambda s: s.dropna(),
        lambda s: s.to_frame("power_kw"),
        lambda s: s.rename_axis("timestamp").reset_index(name="power_kw"),
    ],
)
def test_the_form_of_a_series_does_not_matter(change):
    power = frames.faulty_power()[:40]
    assert_frame_equal(*(quick(s).forecasts.to_pandas() for s in (change(power), power)))


def test_forecasts_take_no_memory_until_they_are_asked_for():
    index = pd.date_range(frames.T0, periods=30 * farm.STEPS_PER_DAY, freq="10min")
    power = pd.Series(farm.power_kw(30), index)
    quick(power[:9])  # which loads the compiled code
    tracemalloc.start()
    result = quick(power, horizon="24h")
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept_bytes < sum(result.forecasts[name].nbytes for name in result.forecasts) / 10
    assert len(result.forecasts) == len(power) * 144


def test_a_result_can_be_sent_to_another_process():
    result = quick(frames.power()[:40])
    sent = pickle.loads(pickle.dumps(result))
    assert_frame_equal(sent.forecasts.to_pandas(), result.forecasts.to_pandas())


def test_finer_readings_are_averaged_and_undated_weather_is_said_to_be_assumed():
    power = frames.power()[:48]
    weather = pd.DataFrame({"wind_ms": 8.0}, index=power.index)
    result = quick(power.resample("30min").ffill()[:-1], step="1h", weather=weather)
    np.testing.assert_array_equal(result.forecasts["mean"][::4], power[:-1].clip(lower=0))
    assert "no issue times" in str(result)


@pytest.mark.parametrize(
    ("change", "keys", "cause"),
    [
        (lambda s: s.tz_localize(None), {}, "no time zone.*tz_localize"),
        (lambda s: s.reset_index(drop=True), {}, "timestamp must be a datetime"),
        (lambda s: s[::-1], {}, "out of order.*sort_index"),
        (lambda s: pd.concat([s, s[-1:]]), {}, "out of order"),
        (lambda s: s.rename({s.index[5]: s.index[5] + HOUR / 7}), {}, "between those steps"),
        (lambda s: s[:1], {}, "at least two rows"),
        (lambda s: s * np.nan, {}, "every value"),
        (lambda s: s / 1000, {}, "that the power is in kW"),
        (lambda s: s.to_frame("power"), {}, "did you mean 'power_kw'"),
        (lambda s: s.to_frame("power_kw").assign(humidity=1), {}, "'humidity'; rename it or leave"),
        (lambda s: s, {"progress": True}, "progress must be a function"),
        (lambda s: s.tolist(), {}, "must be a pandas Series"),
        (lambda s: s, {"step": "10min"}, "not a multiple of the history's step of 1h"),
        (lambda s: s, {"outages": frames.outages().iloc[:, 1:]}, "need a column announced_at"),
    ],
)
def test_a_bad_history_is_named(change, keys, cause):
    with pytest.raises(InputError, match=cause):
        quick(change(frames.power()), **keys)


def test_read_history_takes_several_files_and_the_flags_as_keywords(tmp_path, caplog):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for day, path in enumerate(paths, 1):
        rows = (f"2026-01-0{day} {h:02}:00,{n},{h},{h or -77}\n" for h in range(24) for n in "AB")
        path.write_text("time,farm,x,y\n" + "".join(rows))
    flags = {"power_column": 4, "unit": "MW", "where": {"farm": "A"}, "missing": -77}
    read_history(paths, **flags)
    assert "taken as UTC; if not, give timezone" in caplog.text
    history = read_history(iter(paths), timezone="Europe/Berlin", **flags)
    power = history.to_pandas()["power_kw"]
    assert (len(history), power["2026-01-01 01:00Z"], power.isna().sum()) == (48, 2000, 2)
    assert "48 intervals of 1h" in history.notes[-1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"time_zone": "UTC"}, "did you mean 'timezone'"),
        ({"stamped": "middle"}, "stamped must be 'start' or 'end'"),
        ({"flip_sign": "no"}, "True or False"),
        ({"min_reporting": 2}, "^min_reporting must be"),
        ({}, "absent.csv"),
    ],
)
def test_a_bad_keyword_is_named(flags, cause):
    with pytest.raises(InputError, match=cause):
        read_history("absent.csv", **flags)


def test_the_lines_of_an_open_file_are_not_taken_for_paths():
    with pytest.raises(InputError, match="needs the path of a file"):
        read_history(io.StringIO("timestamp,power_kw\n"))


@pytest.mark.parametrize(
    ("rows", "remedy"),
    [
        (["01/02/2014 00:00Z;5", "01/02/2014 01:00Z;6"], "write the dates as 2026-01-31"),
        (["2014-01-01 00:00Z;1,234", "2014-01-01 01:00Z;1,250"], "write the numbers as 1234.5"),
        (["2014-01-01 00:00 IST;5", "2014-01-01 01:00 IST;6"], "write each time with its offset"),
        ([f"2014-01-01 0{hour}:00Z;tbd" for hour in range(5)], "leave a cell empty"),
    ],
)
def test_advice_on_another_file_names_no_keyword_of_read_history(tmp_path, rows, remedy):
    (path := tmp_path / "prices.csv").write_text("\n".join(["start;price", *rows]))
    with pytest.raises(InputError, match=f"prices.csv: [^;]*; {remedy}[^;]*$"):
        quick(frames.power(), prices=path)


def test_advice_on_a_series_names_no_keyword_that_leaves_it_alone():
    starts = pd.date_range("2014-01-01", periods=48, freq="h", tz="Asia/Kolkata")
    with pytest.raises(InputError, match="check the zone of its times"):
        quick(pd.Series(1000.0, starts))


@pytest.mark.parametrize("dropped", [[], ["issued_at"]], ids=["dated", "undated"])
def test_a_weather_column_and_a_file_named_weather_are_two_sources(tmp_path, dropped):
    power = frames.power()[: 5 * 24]
    history = pd.DataFrame({"power_kw": power, "forecast_wind_ms": 3 + power / 1000})
    valid_at = power.index
    runs = pd.DataFrame({"issued_at": valid_at.floor("D") - HOUR, "valid_at": valid_at})
    runs = runs.assign(wind_ms=5 + valid_at.hour / 4).drop(columns=dropped)
    means = []
    for name in ("weather", "vendor"):
        runs.to_csv(path := tmp_path / f"{name}.csv", index=False)
        result = backtest(history, 8200, weather=path, window="2d")
        means.append(result.forecasts["mean"])
    np.testing.assert_allclose(*means, atol=1)
    if not dropped:
        live = Forecaster(8200, step="1h", window="2d")
        live.add_weather(tmp_path / "weather.csv")
        np.testing.assert_allclose(live.learn(history).mean, means[0][-4:], atol=0.1)


def test_a_history_with_schedule_kw_is_compared_with_what_was_filed(tmp_path):
    frame = pd.DataFrame({"power_kw": frames.power(), "schedule_kw": frames.power() + 100})
    frame.to_csv(file := tmp_path / "north.csv", index_label="timestamp")
    histories = frame, read_history(file), read_history(file).to_pandas()
    first, *others = (backtest(one, model="persistence", **SITE) for one in histories)
    assert "As filed" in str(first)
    assert [result.scores for result in others] == [first.scores] * 2
