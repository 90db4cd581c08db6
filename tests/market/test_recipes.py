"""The manual's recipes, run as they are written: from a farm's export to the upload file."""

import os
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from tests.manual.pages import Page
from tests.support import farm

PAGE = Page("docs/schedules.md")
DAYS, MIDNIGHT = 9, datetime.fromisoformat("2026-01-01")
TIMES = pd.date_range(MIDNIGHT, periods=96 * DAYS, freq="15min")


def quarter_hours(ten_minutes):
    return np.nan_to_num(ten_minutes).repeat(2).reshape(-1, 3).mean(axis=1)


def write_export(path, capacity_kw):
    """In MW and local time, as a SCADA system writes it."""
    power_mw = quarter_hours(farm.power_kw(DAYS)) / farm.CAPACITY_KW * capacity_kw / 1000
    table = {"Date Time": TIMES.strftime("%d.%m.%Y %H:%M"), "Active Power (MW)": power_mw.round(4)}
    pd.DataFrame(table).to_csv(path, index=False)


def follow_recipe(site, folder):
    [settings] = (text for text in PAGE.texts("toml") if f'id = "{site}"' in text)
    [commands] = (b.text for b in PAGE.indented_blocks() if f"{site}-export.csv" in b.text)
    (folder / "config.toml").write_text(settings)
    script = f'streamcast() {{ "{sys.executable}" -m streamcast "$@"; }}\n{commands}'
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def upload_file(folder, name):
    assert f"`results/{name}`" in PAGE.text
    return pd.read_csv(folder / "results" / name)


def test_india(tmp_path):
    write_export(tmp_path / "kutch-export.csv", 250000)
    write_export(tmp_path / "bhuj-export.csv", 300000)
    assert "intraday" in follow_recipe("kutch", tmp_path)
    upload = upload_file(tmp_path, "kutch.intraday.upload.csv")
    assert upload.block.tolist() == [*range(1, 97)]
    assert upload.start[0] == (MIDNIGHT + timedelta(DAYS)).isoformat() + "+05:30"
    assert upload.revision.tolist() == [1] * 6 + [2] * 6 + [0] * 84
    assert upload.value_mw.between(0, upload.available_mw).all()


def test_europe(tmp_path):
    write_export(tmp_path / "north-export.csv", farm.CAPACITY_KW)
    times = TIMES.tz_localize("Europe/Paris")
    wind = pd.Series(quarter_hours(farm.wind_ms(DAYS + 3))[::4])
    hours = pd.date_range(times[0], periods=len(wind), freq="1h")
    runs = [
        pd.DataFrame({"issued_at": hours[n], "valid_at": hours, "wind_ms": wind})[n : n + 72]
        for n in range(0, 24 * DAYS, 24)
    ]
    pd.concat(runs).to_csv(tmp_path / "weather.csv", index=False)
    prices = {"start": times, "price": 80, "surplus_price": 78, "shortfall_price": 120}
    pd.DataFrame(prices).to_csv(tmp_path / "prices.csv", index=False)

    assert "earned" in follow_recipe("north", tmp_path).lower()
    upload = upload_file(tmp_path, "north.day-ahead.upload.csv")
    assert upload.start[0] == (MIDNIGHT + timedelta(DAYS)).isoformat() + "+01:00"
    last_day = pd.read_csv(tmp_path / "results/north.day-ahead.csv")[-96:]
    np.testing.assert_allclose(upload.value_mw * 1000, last_day.value)
    np.testing.assert_allclose(last_day.value, last_day.p25)
