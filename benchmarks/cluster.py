"""`backtest FOLDER --scheduler`: two Dask workers against one, and the client's memory by fleet."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median_high

import pandas as pd

from streamcast.decompose.compilation import precompile
from tests.support import farm
from tests.support.cluster import cluster

SITE = '[[sites]]\nid = "site-{}"\ncapacity_kw = 8200\n'


def write_fleet(folder, sites, days):
    power = farm.power_kw(days)
    index = pd.date_range("2014-01-01", periods=len(power), freq="10min", tz="UTC")
    text = pd.Series(power, index, name="power_kw").to_csv(index_label="timestamp")
    for number in range(sites):
        (folder / f"site-{number}.csv").write_text(text)


def measure(folder, sites, address):
    """Seconds on the clock, and the client's peak of memory in MB."""
    (folder / "fleet.toml").write_text("".join(map(SITE.format, range(sites))))
    flags = ["--config", "fleet.toml", "--out", "results", "--scheduler", address]
    command, start = [sys.executable, "-m", "streamcast", "backtest", ".", *flags], time.monotonic()
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit((folder / "log").read_text())
    return time.monotonic() - start, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=int, nargs="?", default=24)
    parser.add_argument("--days", type=int, default=42)
    parser.add_argument("--repeats", type=int, default=3, help="the median run counts")
    args = parser.parse_args()
    precompile()
    with tempfile.TemporaryDirectory() as name, cluster(folder := Path(name)) as dask:
        write_fleet(folder, args.sites, args.days)
        seconds = []
        print("| workers | sites | s | client's peak, MB |\n| ---: | ---: | ---: | ---: |")
        for workers in (1, 2):
            dask.add_worker()
            dask.wait_for_workers(workers)
            # The small fleet also has each new worker load its code.
            for sites, repeats in ((2 * workers, 1), (args.sites, args.repeats)):
                runs = [measure(folder, sites, dask.address) for _ in range(repeats)]
                taken, megabytes = median_high(runs)
                print(f"| {workers} | {sites} | {taken:.1f} | {megabytes:.0f} |", flush=True)
            seconds.append(taken)
    print(f"\nTwo workers are {seconds[0] / seconds[1]:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
