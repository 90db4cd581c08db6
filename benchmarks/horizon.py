"""What a horizon of 15 days costs against one of 38 hours: `streamcast backtest` at 15 min."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from streamcast.decompose.compilation import precompile
from tests.support import farm

HORIZONS = ("38h", "15d")
BUNDLED_DAYS = 56


def write_files(folder, days):
    """The bundled weeks over and over, with two daily runs of wind that blur with the lead."""

    def series(values):
        index = pd.date_range("2014-01-01", periods=(days + 17) * 144, freq="10min", tz="UTC")
        return pd.Series(np.resize(values, len(index)), index)

    power = series(farm.power_kw(BUNDLED_DAYS)).resample("15min").mean()[: days * 96]
    power.rename("power_kw").round(1).to_csv(folder / "farm.csv", index_label="timestamp")
    wind, chance = series(farm.wind_ms(BUNDLED_DAYS)).resample("h").mean(), np.random.default_rng(0)
    runs = []
    for first in range(0, days * 24, 12):
        true = wind[first : first + 16 * 24]
        blurred = np.abs(true + chance.normal(0, 0.1, len(true)).cumsum()).round(1)
        runs.append(pd.DataFrame({"issued_at": true.index[0], "wind_ms": blurred}))
    pd.concat(runs).to_csv(folder / "weather.csv", index_label="valid_at")


def measure(folder, horizon):
    """Processor seconds, and the peak of memory in MB."""
    flags = ["--weather", "weather.csv", "--capacity-kw", "8200", "--horizon", horizon]
    command = [sys.executable, "-m", "streamcast", "backtest", "farm.csv", *flags]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit((folder / "log").read_text())
    return np.array([usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("days", type=int, nargs="?", default=120)
    days = parser.parse_args().days
    precompile()
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), days)
        short, long = costs = [measure(Path(folder), horizon) for horizon in HORIZONS]
    print(f"| {days} days | processor s | peak MB |\n| --- | ---: | ---: |")
    for horizon, (seconds, megabytes) in zip(HORIZONS, costs, strict=True):
        print(f"| {horizon} | {seconds:.1f} | {megabytes:.0f} |")
    print("| ratio | {:.2f} | {:.2f} |".format(*long / short))


if __name__ == "__main__":
    main()
