"""docs/python.md: its examples run in order, and it lists the public names."""

import re
from pathlib import Path

import pandas as pd

import streamcast
from tests.support import farm, frames

PAGE = (Path(__file__).parents[2] / "docs/python.md").read_text()


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    power_kw = farm.power_kw(days=3)
    index = pd.date_range(frames.T0, periods=len(power_kw), freq="10min", name="timestamp")
    pd.Series(power_kw, index, name="power_kw").to_csv("export.csv")
    frames.weather().to_csv("weather.csv", index=False)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(example, names)
    assert len(names["forecasts"]) == 24 * len(power_kw)
    assert len(names["schedule"]) == 24
    assert "outages" in names["farm"].forecast.inputs


def test_it_lists_the_public_names():
    listed = PAGE.partition("## Public names")[2].split("\n\n")[2]
    assert sorted(re.findall(r"`(\w+)`", listed)) == sorted(streamcast.__all__)
