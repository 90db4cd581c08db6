import json

import pytest

from streamcast.cli.main import main
from streamcast.settings.config import load_settings
from tests.support.history_files import write, write_farm

SITE = """
[[sites]]
id = "north"
capacity_kw = 8200
step = "1h"
horizon = "2h"
{keys}
[[sites.inputs]]
topic = "power"
"""
QUICK = ["--capacity-kw", "8200", "--step", "1h", "--horizon", "2h", "--window", "2d"]


@pytest.fixture
def history(tmp_path):
    return str(write_farm(tmp_path / "farm.csv", days=8))


def test_pasted_settings_of_online_load(history, tmp_path, capsys):
    assert main(["tune", history, *QUICK, "--budget", "1", "--jobs", "1", "--refit", "12h"]) == 0
    printed = capsys.readouterr().out
    assert "do not beat the defaults" in printed  # A budget of one tries only those.
    site = load_settings(write(tmp_path / "config.toml", SITE.format(keys=printed))).sites[0]
    assert (site.refit_seconds, site.window_seconds) == (12 * 3600, 2 * 86400)


def test_a_pasted_recipe_scores_what_tune_said(history, tmp_path, capsys):
    flags = ["--model", "rvfl", "--budget", "5", "--jobs", "2", "--json"]
    assert main(["tune", history, *QUICK, *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    config = write(tmp_path / "config.toml", SITE.format(keys="") + result["toml"])
    searched = write_farm(tmp_path / "searched.csv", days=6.5)
    assert result["validation"]["to"] == "2014-01-07T12:00:00Z"
    flags = ["--config", str(config), "--model", "rvfl-tuned", "--json"]
    assert main(["backtest", str(searched), *QUICK, *flags]) == 0
    backtest = json.loads(capsys.readouterr().out)
    assert result["validation"]["scored_forecasts"] == backtest["scored_forecasts"]
    skill = backtest["overall"]["skill_percent"]
    assert skill == pytest.approx(result["validation"]["skill_percent"]["tuned"], abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "persistence"], "no parameters to tune"),
        (["--last", "3d"], "too short"),
        (["--final-share", "1"], "--final-share"),
    ],
)
def test_refusals(history, capsys, flags, message):
    assert main(["tune", history, *QUICK, *flags]) == 2
    assert message in capsys.readouterr().err
