import json

import numpy as np
import pytest

from streamcast.cli.main import main
from streamcast.engine.events import Outage
from streamcast.times import format_time
from tests.support import fleet
from tests.support.fleet import hour


def backtest(folder, *flags, out=None):
    out = out or folder.with_name(folder.name + "-results")
    paths = (folder, "--config", folder / "fleet.toml", "--out", out)
    return main(["backtest", *map(str, paths), *flags]), out


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    status, out = backtest(
        fleet.write_folder(tmp_path_factory.mktemp("f") / "farms"), "--jobs", "1"
    )
    assert status == 0
    return out


def test_it_writes_each_file_and_a_report_that_leads_with_the_costs(results):
    kinds = [".csv", *(f".{s}{u}.csv" for s in ("day-ahead", "intraday") for u in ("", ".upload"))]
    names = [site + kind for site in ("coast", "north", "south") for kind in kinds]
    assert sorted(path.name for path in results.iterdir()) == sorted([*names, "report.html"])
    page = (results / "report.html").read_text()
    assert page.index("Schedule intraday") < page.index("As filed") < page.index("<h2>Forecasts")
    stop = [
        row for row in fleet.read_results(results)["north"] if row["start"] == format_time(hour(97))
    ]
    assert [row["mean"] == "0" for row in stop] == [False] * 25 + [True] * 3


def test_a_portfolios_blocks_have_a_column_for_each_sites_part(results):
    written = fleet.read_results(results)
    keys = "value", "part_north", "part_south"
    value, *parts = np.array(
        [[row[key] for row in written["coast.intraday"]] for key in keys], float
    )
    np.testing.assert_allclose(np.sum(parts, axis=0), value)
    assert "part_north" not in written["north.intraday"][0]


def test_nothing_that_comes_later_changes_an_earlier_forecast_or_block(results, tmp_path):
    """From hour 78 on the readings differ, and a stop is announced a second after it."""
    power = {site: np.r_[kw[:78], 8000 - kw[78:]] for site, kw in fleet.power_kw().items()}
    announced = fleet.ANNOUNCED | {hour(78) + 1: Outage(hour(70), hour(110), available_kw=0)}
    _, other = backtest(fleet.write_folder(tmp_path / "farms", power, announced), "--jobs", "1")
    changed = fleet.read_results(other)
    for name, rows in fleet.read_results(results).items():
        earlier = sum(row["issued_at"] <= format_time(hour(78)) for row in rows)
        assert 0 < earlier < len(rows)
        assert changed[name][:earlier] == rows[:earlier], name
        assert changed[name][earlier] != rows[earlier], name


def test_the_costs_follow_from_the_files_in_any_number_of_processes(results, tmp_path, capsys):
    _, out = backtest(
        fleet.write_folder(tmp_path / "farms"), "--json", "--warm-up", "2d", "--jobs", "2"
    )
    assert fleet.read_results(out) == fleet.read_results(results)
    scored = json.loads(capsys.readouterr().out)["south"]["schedules"]["intraday"]
    power = {
        format_time(hour(n / 4)): kw for n, kw in enumerate(fleet.power_kw()["south"].repeat(4))
    }
    rows = [
        (power[row["start"]], float(row["value"]), 3000)
        for row in fleet.read_results(out)["south.intraday"]
        if row["issued_at"] > format_time(hour(48)) and row["start"] in power
    ]
    output, *values = np.transpose(rows)
    deviation = np.abs(output - values)
    costs = (0.1 * (deviation - 820).clip(0, 410) + (deviation - 1230).clip(0)).sum(axis=1) / 4
    assert scored["blocks"] == len(rows)
    assert [scored["cost"]["streamcast"], scored["cost"]["filed"]] == pytest.approx(costs)


def test_mistakes_are_refused_before_anything_is_written(tmp_path, capsys):
    folder = fleet.write_folder(tmp_path / "farms")
    before = (folder / "north.csv").read_text()
    assert backtest(folder, out=folder)[0] == backtest(folder, "--horizon", "2h")[0] == 2
    assert main(["backtest", str(folder)]) == backtest(tmp_path / "frams")[0] == 2
    (folder / "south.csv").unlink()
    assert backtest(folder)[0] == 2
    assert (folder / "north.csv").read_text() == before
    errors = capsys.readouterr().err
    for cause in (
        "another folder",
        "--horizon is for one file",
        "needs its settings",
        "there is no folder",
        "no south.csv",
    ):
        assert cause in errors


def test_one_file_takes_a_sites_settings_without_its_schedules_or_zone(tmp_path, capsys):
    folder = fleet.write_folder(tmp_path / "farms")
    site = ["--config", str(folder / "fleet.toml"), "--site", "south", "--model", "persistence"]
    flags = ["--horizon", "2h", "--timezone", "+08:00"]
    assert main(["backtest", str(folder / "south.csv"), *site, *flags]) == 0
    assert "neighbours and schedules are left out" in capsys.readouterr().err


def test_a_mast_has_no_outages(tmp_path, capsys):
    folder = fleet.write_folder(tmp_path / "farms")
    (folder / "fleet.toml").write_text('[[sites]]\nid = "north"\nquantity = "wind_speed"\n')
    assert backtest(folder, "--jobs", "1")[0] == 2
    assert "north_outages.csv is about power" in capsys.readouterr().err
