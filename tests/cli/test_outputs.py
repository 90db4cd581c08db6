"""A backtest replaces only its own earlier outputs, aloud, and its files agree with its report."""

import csv
import json
import os
import sqlite3
import subprocess
import sys

import pandas as pd
import pytest

from streamcast.cli.main import main
from streamcast.times import format_time
from tests.support import fleet
from tests.support.fleet import hour

SCHEDULE = """
id = "intraday"
interval = "1h"
notice = "1h"
surplus = [[0.0, 1.0]]
shortfall = [[0.0, 1.0]]
"""
SITE = f"""
[[sites]]
id = "{{}}"
capacity_kw = 8200
step = "1h"
window = "2d"
model = "persistence"
[[sites.schedules]]{SCHEDULE}"""
POOL = f"{fleet.PORTFOLIO}[[portfolios.schedules]]{SCHEDULE}"
QUICK = ("--capacity-kw", "8200", "--window", "2d")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return fleet.write_folder(tmp_path / "farms", announced={})


def backtest_folder(folder, *sites, more="", flags=()):
    (folder / "fleet.toml").write_text("".join(map(SITE.format, sites)) + more)
    paths = ("farms", "--config", "farms/fleet.toml", "--out", "out")
    return main(["backtest", *paths, "--jobs", "1", *flags])


def everything(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [("backtest", "--forecasts"), ("backtest", "--report"), ("compare", "--report")],
)
def test_a_file_that_is_not_its_own_is_refused(folder, tmp_path, capsys, command):
    sqlite3.connect("state.db").executescript("CREATE TABLE t (x)").connection.close()
    (tmp_path / "notes.html").write_text("<!doctype html><p>mine")
    (tmp_path / "link").symlink_to("state.db")
    (tmp_path / "hard").hardlink_to(folder / "north.csv")
    before = everything(tmp_path)
    for target in ("state.db", "notes.html", "link", "hard", "farms/south.csv", "farms/north.csv"):
        assert main([command[0], "farms/north.csv", *QUICK, command[1], target]) == 2
        assert target in capsys.readouterr().err
    assert everything(tmp_path) == before


def test_its_own_files_are_replaced_aloud_and_only_by_a_run_that_succeeds(folder, tmp_path, capsys):
    command = ["backtest", "farms/north.csv", *QUICK, "--forecasts", "f.csv", "--report", "r.html"]
    for _ in range(2):
        assert main([*command, "--model", "persistence"]) == 0
    errors = capsys.readouterr().err
    assert errors.count("Replaced the earlier f.csv") == errors.count("earlier r.html") == 1
    before = everything(tmp_path)
    failing = ["--model", "rvfl", "--protocol", "published", "--extra-member", "elm"]
    assert main([*command, *failing]) == 2
    assert everything(tmp_path) == before


def test_a_folder_loses_the_stale_files_of_an_earlier_run_and_no_others(folder, tmp_path, capsys):
    out = tmp_path / "out"
    assert backtest_folder(folder, "north", "south") == 0
    (out / "my copy.csv").write_bytes((out / "south.csv").read_bytes())
    (out / "south.intraday.csv").write_text("my notes")
    assert backtest_folder(folder, "north") == 0
    own = {"report.html", "north.csv", "north.intraday.csv", "north.intraday.upload.csv"}
    assert {path.name for path in out.iterdir()} == own | {"my copy.csv", "south.intraday.csv"}
    errors = capsys.readouterr().err
    for said in ("Replaced 4 files", "Removed out/south.csv", "my copy.csv is not of this run"):
        assert said in errors
    before = everything(tmp_path / "out")
    assert backtest_folder(folder, "north", "south") == 2
    assert "south.intraday.csv exists, and is not" in capsys.readouterr().err
    assert everything(tmp_path / "out") == before


def test_as_filed_stays_for_the_farms_that_have_it(folder, tmp_path, capsys):
    pd.read_csv("farms/south.csv").iloc[:, :2].to_csv("farms/south.csv", index=False)
    assert backtest_folder(folder, "north", "south") == 0
    rows = {
        line[:24].split("  ")[0]: line.split() for line in capsys.readouterr().out.split("\n")[:10]
    }
    assert rows["Mean of the 1 that filed"][6:] == rows["north"][1:5]
    assert "As filed, at the 1 of 2 sites" in (tmp_path / "out/report.html").read_text()


def test_the_money_follows_from_the_rows_after_the_warm_up(folder, tmp_path, capsys):
    prices = {format_time(hour(n)): (40 - n % 50, 10 - n % 30, 90 + n) for n in range(fleet.HOURS)}
    for name in ("north", "coast"):
        with (folder / f"{name}_prices.csv").open("w", newline="") as file:
            rows = ((start, *figures) for start, figures in prices.items())
            csv.writer(file).writerows(
                [("start", "price", "surplus_price", "shortfall_price"), *rows]
            )
    assert backtest_folder(folder, "north", "south", more=POOL, flags=["--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    actual = {format_time(hour(n)): kw for n, kw in enumerate(fleet.power_kw()["north"])}

    def earned(start, value):
        price, surplus, shortfall = prices[start]
        deviation = actual[start] - value
        return (value * price + deviation * (surplus if deviation > 0 else shortfall)) / 1000

    blocks = pd.read_csv(tmp_path / "out/north.intraday.csv").dropna(subset="earned")
    assert len(blocks) > 100
    assert blocks.earned.tolist() == pytest.approx([*map(earned, blocks.start, blocks.value)])
    scored, money = blocks[blocks.warm_up == 0], scores["north"]["schedules"]["intraday"]["money"]
    assert 0 < len(scored) == money["streamcast"]["blocks"] < len(blocks)
    assert money["streamcast"]["earned"] == pytest.approx(scored.earned.sum(), abs=0.01)
    as_filed = sum(earned(start, 3000) for start in scored.start)
    assert money["filed"]["earned"] == pytest.approx(as_filed, abs=0.01)
    forecasts = pd.read_csv(tmp_path / "out/north.csv")
    assert forecasts[forecasts.warm_up == 0].issued_at.min() == scores["north"]["scored_from"]

    pool = scores["coast"]["schedules"]["intraday"]
    assert sum(pool["split"]["cost"].values()) == pytest.approx(pool["cost"]["streamcast"])
    imbalance_cost = pool["money"]["streamcast"]["imbalance_cost"]
    assert sum(pool["split"]["imbalance_cost"].values()) == pytest.approx(imbalance_cost, abs=0.01)
    assert "Cost of imbalance" in (tmp_path / "out/report.html").read_text()
    upload = pd.read_csv(tmp_path / "out/north.intraday.upload.csv")
    assert upload.block.tolist() == [*range(1, 25)]
    assert (1000 * upload.value_mw).tolist() == pytest.approx(blocks.value[-24:].tolist())


def test_a_name_that_the_locale_cannot_write_reaches_the_report(folder, tmp_path):
    (folder / "north.csv").rename("Süd.csv")
    flags = [*QUICK, "--model", "persistence", "--report", "r.html"]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "streamcast", "backtest", "Süd.csv", *flags]
    subprocess.run(command, env=ascii_only, check=True, capture_output=True)
    assert "Backtest of Süd.csv" in (tmp_path / "r.html").read_text("utf-8")
