"""`--weather` on the commands that judge models."""

import json

import pytest

from streamcast.cli.file_options import warn_of_sources_not_live
from streamcast.cli.main import main
from streamcast.engine.events import WeatherRun
from streamcast.ingest.settings import WeatherSettings
from streamcast.ingest.weather.archive import WeatherArchive
from streamcast.times import DAY, HOUR, format_time
from tests.support import farm
from tests.support.daemon import write_config
from tests.support.weather_runs import hourly_power_kw, messages, write_power, write_runs

DAYS = 12
CUT = farm.START + 11 * DAY
"""A run of the source "fine" is issued at exactly this time."""


@pytest.fixture
def run(tmp_path, capsys):
    power = write_power(tmp_path / "power.csv", hourly_power_kw(DAYS))

    def run(command, *flags):
        site = ("--capacity-kw", "8200", "--horizon", "12h", "--window", "3d")
        assert main([command, power, *site, "--json", *map(str, flags)]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def first_difference(run, tmp_path, files, *flags):
    """The issue time of the first forecast that the two weather files disagree on."""
    outputs = []
    for file in files:
        run("backtest", "--weather", file, "--forecasts", tmp_path / "out.csv", *flags)
        outputs.append((tmp_path / "out.csv").read_text().splitlines())
    return next(one for one, other in zip(*outputs, strict=True) if one != other).split(",")[0]


@pytest.mark.parametrize(("delay", "first_hour"), [("0s", 0), ("1s", 1), ("5h", 5)])
def test_changed_runs_change_the_first_forecast_that_may_use_them_and_none_before(
    run, tmp_path, delay, first_hour
):
    runs = messages(DAYS)
    changed = [
        one | {"wind_ms": [wind + 4 for wind in one["wind_ms"]]} if one["issued_at"] >= CUT else one
        for one in runs
    ]
    files = write_runs(tmp_path / "a.csv", runs), write_runs(tmp_path / "b.csv", changed)
    first = first_difference(run, tmp_path, files, "--weather-delay", delay)
    assert first == format_time(CUT + first_hour * HOUR)


def write_undated(path, extra_ms=0):
    winds = enumerate(farm.wind_ms(DAYS + 1)[::6])
    timed = ((farm.START + hour * HOUR, wind) for hour, wind in winds)
    rows = (f"{format_time(time)},a,{wind + extra_ms * (time >= CUT)}\n" for time, wind in timed)
    path.write_text("valid_at,source,wind_ms\n" + "".join(rows))
    return path


@pytest.mark.parametrize(("stated", "hours"), [("3h", 3), ("2d", 12)])
def test_a_value_without_an_issue_time_counts_from_when_it_is_said_to_be_known(
    run, tmp_path, stated, hours
):
    files = write_undated(tmp_path / "a.csv"), write_undated(tmp_path / "b.csv", extra_ms=6)
    first = first_difference(run, tmp_path, files, "--weather-known-ahead", stated)
    assert first == format_time(CUT - hours * HOUR)


@pytest.mark.parametrize(
    "command",
    [
        ("backtest",),
        ("compare", "--jobs", 1, "--models", "online,persistence"),
        ("tune", "--jobs", 1, "--budget", 1),
    ],
    ids=lambda command: command[0],
)
def test_every_command_asks_how_far_ahead_undated_weather_was_known(run, tmp_path, capsys, command):
    flags = (*command[1:], "--weather", write_undated(tmp_path / "a.csv"))
    site = (tmp_path / "power.csv", "--capacity-kw", 8200, "--horizon", "7h")
    assert main([command[0], *map(str, site + flags)]) == 2
    assert "--weather-known-ahead" in capsys.readouterr().err
    summary = run(command[0], *flags, "--weather-known-ahead", "9h")
    assert "known 9h in advance" in summary["notes"][0]


def test_weather_raises_the_skill_and_is_drawn_in_the_report(run, tmp_path):
    weather, report = write_runs(tmp_path / "runs.csv", messages(DAYS)), tmp_path / "report.html"
    summary = run("backtest", "--weather", weather, "--report", report)
    assert summary["overall"]["skill_percent"] > run("backtest")["overall"]["skill_percent"] + 10
    assert (summary["notes"], summary["scored_forecasts"]) == ([], 9 * 24 - 1)
    for text in ("The scores rest on 215 forecasts.", "Forecast wind", "Learned power curve"):
        assert text in report.read_text()


def test_a_source_of_another_period_is_said_to_be_unused(run, tmp_path):
    old = tmp_path / "old.csv"
    old.write_text("issued_at,valid_at,wind_ms\n2001-01-01T00:00Z,2001-01-01T01:00Z,5\n")
    summary = run("backtest", "--weather", old, "--model", "persistence")
    assert "'old' is not used" in summary["notes"][0]


FETCHED = WeatherSettings(open_meteo={"latitude": 48, "longitude": 5})


@pytest.mark.parametrize(
    ("source", "live", "advice"),
    [
        ("runs", None, "no live weather"),
        ("runs", WeatherSettings(topic="w"), 'the same "source"'),
        ("weather", WeatherSettings(topic="w"), None),
        ("runs", FETCHED, "learned from the start"),
        ("ecmwf_ifs", FETCHED, None),
    ],
)
def test_an_import_that_would_not_train_the_live_sources_is_warned_of(capsys, source, live, advice):
    warn_of_sources_not_live(WeatherArchive((WeatherRun(CUT, (CUT,), (5,), source),)), live)
    printed = capsys.readouterr().err
    assert advice in printed if advice else not printed


def test_advice_on_a_weather_files_zone_names_the_flag_that_leaves_the_history_alone(
    tmp_path, capsys
):
    power, weather = write_power(tmp_path / "power.csv", hourly_power_kw(1)), tmp_path / "w.csv"
    flags = ["--capacity-kw", "8200", "--model", "persistence", "--weather", str(weather)]
    for header, status in (("valid_at", 0), ("Local time", 2)):
        weather.write_text(f"{header},wind_ms\n2014-01-01 01:00,7\n2014-01-01 02:00,8\n")
        assert main(["backtest", power, *flags]) == status
        assert "--weather-timezone" in capsys.readouterr().err


def test_import_asks_when_undated_weather_was_known_as_a_backtest_does(tmp_path, capsys):
    site = {"id": "north", "capacity_kw": 8200, "step": "1h", "horizon": "12h"}
    config = write_config(tmp_path / "config.toml", {"sites": [site]})
    write_undated(weather := tmp_path / "weather.csv")
    command = ["import", "north", "--weather", str(weather), "--config", str(config)]
    assert main(command) == 2
    assert "--weather-known-ahead 24h" in capsys.readouterr().err
    assert main([*command, "--weather-known-ahead", "12h"]) == 0
