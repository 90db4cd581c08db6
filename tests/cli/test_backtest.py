import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from streamcast.cli.main import COMMANDS, main
from streamcast.times import format_time
from tests.support import farm

CAPACITY = ("--capacity-kw", "8200")


@pytest.fixture
def history(tmp_path):
    def write(days, values=None):
        values = farm.power_kw(days) if values is None else values
        rows = (
            f"{format_time(farm.START + farm.STEP * n)},{power},{wind}\n"
            for n, (power, wind) in enumerate(zip(values, farm.wind_ms(days), strict=True))
        )
        path = tmp_path / "history.csv"
        path.write_text("timestamp,power_kw,wind\n" + "".join(rows))
        return str(path)

    return write


def backtest_json(capsys, *arguments):
    assert main(["backtest", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_the_scores_follow_from_the_written_forecasts(history, tmp_path, capsys):
    out = tmp_path / "forecasts.csv"
    summary = backtest_json(capsys, history(9), *CAPACITY, "--forecasts", str(out))
    assert out.read_text().startswith("issued_at,start,mean,p05,p10,p25,p50,p75,p90,p95\n")
    means = np.loadtxt(out, delimiter=",", skiprows=1, usecols=2).reshape(-1, 24)
    power, week = farm.power_kw(9), 7 * farm.STEPS_PER_DAY
    outcomes = power[week + 6 :]
    errors, naive = means[week:-6, 5] - outcomes, power[week:-6] - outcomes
    rmse, sizeable = np.sqrt(np.mean(errors**2)), outcomes >= 410
    expected = {
        "lead_seconds": 3600,
        "samples": len(errors),
        "rmse": rmse,
        "mae": np.abs(errors).mean(),
        "mape_percent": 100 * np.abs(errors / outcomes)[sizeable].mean(),
        "mase": np.abs(errors).mean() / np.abs(np.diff(power[week:])).mean(),
        "nrmse_percent": rmse / 82,
        "bias": errors.mean(),
        "skill_percent": 100 * (1 - rmse / np.sqrt(np.mean(naive**2))),
    }
    assert {key: summary["leads"][5][key] for key in expected} == pytest.approx(expected, abs=1e-3)


def test_a_short_history_is_scored_with_its_warm_up_and_says_so(history, capsys):
    assert main(["backtest", history(1), *CAPACITY]) == 0
    table = capsys.readouterr().out
    assert all(word in table for word in ("RMSE", "MAPE", "MASE", "skill", "include the warm-up"))


def test_a_warm_up_that_leaves_nothing_to_score_is_named(history, capsys):
    assert main(["backtest", history(1), *CAPACITY, "--warm-up", "400d"]) == 0
    text = capsys.readouterr().out
    assert "from 2014-01-02T00:00:00Z to 2014-01-02T00:00:00Z\nNothing was scored." in text
    assert "a shorter warm-up" in text


def test_a_history_of_zeros_has_no_skill_rather_than_an_error(history, capsys):
    summary = backtest_json(capsys, history(1, np.zeros(144)), *CAPACITY, "--model", "persistence")
    assert (summary["overall"]["rmse"], summary["overall"]["skill_percent"]) == (0, None)


def test_a_coarser_step_is_also_scored_against_the_last_reading(history, capsys):
    summary = backtest_json(capsys, history(3), *CAPACITY, "--step", "30min")
    assert len(summary["leads"]) == 8
    assert "samples" in summary["inputs"]
    assert summary["leads"][0]["skill_over_last_reading_percent"] is not None


def test_a_weather_column_is_said_to_be_assumed_known(history, capsys):
    summary = backtest_json(capsys, history(2), *CAPACITY, "--weather-column", "wind")
    assert "weather" in summary["inputs"]
    assert "in advance" in summary["notes"][0]


def test_wind_speed_is_forecast_in_metres_a_second(history, capsys):
    summary = backtest_json(
        capsys, history(1), "--quantity", "wind_speed", "--power-column", "wind"
    )
    assert summary["unit"] == "m/s"
    assert 0.1 < summary["leads"][0]["rmse"] < 1


def test_every_output_of_the_published_protocol_says_that_it_uses_the_future(
    history, tmp_path, capsys
):
    out, report = tmp_path / "out.csv", tmp_path / "out.html"
    arguments = [history(9), *CAPACITY, "--model", "wd-elm", "--protocol", "published"]
    assert backtest_json(capsys, *arguments)["uses_future"]
    assert main(["backtest", *arguments, "--forecasts", str(out), "--report", str(report)]) == 0
    assert "uses the future" in capsys.readouterr().out
    assert "uses the future" in report.read_text()
    with out.open() as file:
        assert {row["protocol"] for row in csv.DictReader(file)} == {"published: uses the future"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--capacity-kw is required"),
        (["--capacity-kw", "-1"], "--capacity-kw"),
        (["--capacity-kw", "nan"], "--capacity-kw"),
        ([*CAPACITY, "--model", "onlin"], "did you mean 'online'"),
        ([*CAPACITY, "--step", "15min"], "multiple of the file's step"),
        ([*CAPACITY, "--horizon", "soon"], "--horizon: 'soon' is not a duration"),
        ([*CAPACITY, "--protocol", "published", "--warm-up", "1h"], "leave out --warm-up"),
        ([*CAPACITY, "--site", "north"], "--site needs --config"),
        ([*CAPACITY, "--forecasts", "nowhere/out.csv"], "there is no folder"),
        ([*CAPACITY, "--forecasts", "history.csv"], "already uses that file"),
    ],
)
def test_mistakes_exit_2_and_name_the_cause(
    history, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    assert main(["backtest", history(1), *arguments]) == 2
    assert message in capsys.readouterr().err


def test_help_loads_no_compiled_code():
    script = f"""
import contextlib, sys
from streamcast.cli.main import main
for command in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
sys.exit(any(name in sys.modules for name in ("numba", "scipy")))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("usage: streamcast") == 1 + len(COMMANDS)


def test_times_with_no_zone_are_in_the_sites_zone_as_for_import(history, tmp_path, capsys):
    path, config = Path(history(3)), tmp_path / "config.toml"
    config.write_text('[[sites]]\nid = "north"\ncapacity_kw = 8200\ntimezone = "Europe/Paris"\n')
    path.write_text(path.read_text().replace("Z,", ","))
    arguments = (str(path), "--config", str(config), "--site", "north", "--model", "persistence")
    assert backtest_json(capsys, *arguments)["scored_from"] == "2013-12-31T23:10:00Z"
    in_utc = backtest_json(capsys, *arguments, "--timezone", "UTC")
    assert in_utc["scored_from"] == "2014-01-01T00:10:00Z"


def test_min_reporting_comes_from_the_site_unless_the_flag_is_given(tmp_path, capsys):
    """For the last 30 steps, only one of four turbines reports."""
    rows = (
        f"{format_time(farm.START + farm.STEP * n)},{turbine},{kw / 4}\n"
        for n, kw in enumerate(farm.power_kw(1))
        for turbine in ("ABCD" if n < 114 else "A")
    )
    (folder := tmp_path / "farms").mkdir()
    (path := folder / "north.csv").write_text("timestamp,turbine,power_kw\n" + "".join(rows))
    config = tmp_path / "config.toml"
    config.write_text('[[sites]]\nid = "north"\ncapacity_kw = 8200\nmin_reporting = 0.2\n')

    def stale(*flags):
        shared = "--config", str(config), "--turbine-column", "turbine", *flags
        one = backtest_json(capsys, str(path), "--site", "north", *shared)
        fleet = backtest_json(capsys, str(folder), "--out", str(tmp_path / "out"), *shared)
        return ["stale" in summary["statuses"] for summary in (one, fleet["north"])]

    assert stale() == [False, False]
    assert stale("--min-reporting", "0.5") == [True, True]
