"""Schedules on real farms: India's bands with its real bills, and a day-ahead market.

    python -m benchmarks.schedules --india FOLDER --day-ahead FILE:CAPACITY_KW

FOLDER has a CSV for each farm, of timestamp, power_kw, available_kw, schedule_kw, ppa_inr_mwh,
payable_inr and receivable_inr. FILE has timestamp, power_kw and curtailed, by the half hour.
Both go through `streamcast backtest FOLDER`, and are scored after two weeks.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.farms import Farm, print_heading, print_row
from streamcast.engine.market.cost import CostRule

BANDS = "[[0.10, 0.1], [0.15, 1.0]]"
INTRADAY = (
    f'id = "a"\ninterval = "15min"\nnotice = "105min"\nsurplus = {BANDS}\nshortfall = {BANDS}\n'
)
BILLED_BANDS = ((0.15, 0.1), (0.20, 1.0))
"""The rule of 2024, under which the bills were made."""
MARKET = """step = "30min"
horizon = "40h"
timezone = "Europe/London"
[[sites.schedules]]
id = "day-ahead"
interval = "1h"
gate = "09:00"
surplus = [[0, 0.008]]
shortfall = [[0, 0.020]]
[[sites.schedules]]
id = "intraday"
interval = "30min"
notice = "1h"
surplus = [[0, 0.008]]
shortfall = [[0, 0.020]]
"""


def backtest(folder, settings, warm_up="14d"):
    with TemporaryDirectory() as scratch:
        config = Path(scratch, "fleet.toml")
        config.write_text(settings)
        flags = ["--config", config, "--out", Path(scratch, "out"), "--warm-up", warm_up, "--json"]
        command = [sys.executable, "-m", "streamcast", "backtest", folder, *flags]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def check_bills(tables):
    """A bill settles the deviation at the contract rate, less what the rule takes."""
    print_heading("Bills", "billed, INR", "by the rule, INR", "blocks within 1 INR, %")
    for name, table in tables.items():
        power, filed, available = (
            table[["power_kw", "schedule_kw", "available_kw"]].to_numpy(float).T
        )
        rate, paid, received = (
            table[["ppa_inr_mwh", "payable_inr", "receivable_inr"]].to_numpy(float).T
        )
        if not rate.any():
            print_row(name, "no contract rate in the file", "", "")
            continue
        inr_per_kw = rate / 1000 / 4
        billed = (power - filed) * inr_per_kw - (received - paid)
        rule = CostRule(BILLED_BANDS, BILLED_BANDS)
        ours = rule.hourly_cost(power, filed, available) * inr_per_kw
        agree = 100 * float(np.mean(np.abs(ours - billed) <= 1))
        print_row(name, f"{billed.sum():,.0f}", f"{ours.sum():,.0f}", agree)


def india(folder):
    tables = {
        path.name.partition(".")[0]: pd.read_csv(path) for path in sorted(folder.glob("*.csv*"))
    }
    check_bills(tables)
    for title, has_neighbours in (("Alone", False), ("With neighbours", True)):
        settings = "".join(
            f'[[sites]]\nid = "{name}"\ncapacity_kw = {table["available_kw"].max()}\n'
            f'step = "15min"\nneighbours = {[n for n in tables if n != name and has_neighbours]}\n'
            f"[[sites.schedules]]\n{INTRADAY}"
            for name, table in tables.items()
        )
        settings += f'[[portfolios]]\nid = "all"\nsites = {[*tables]}\n'
        results = backtest(folder, settings + f"[[portfolios.schedules]]\n{INTRADAY}")
        rows = {
            name: [
                *(100 * loss for loss in result["schedules"]["a"]["cost_per_kwh"].values()),
                result["overall"]["skill_percent"],
                result["overall"]["coverage_80_percent"],
            ]
            for name, result in results.items()
        }
        print_heading(
            title, "loss, %", "as filed", "the mean", "persistence", "skill", "in 80% band"
        )
        for name, row in rows.items():
            print_row(name, *row)
        farms = [rows[name] for name in tables]
        print_row("mean of the farms", *np.mean(farms, axis=0).tolist())
        print_row(
            "mean of those not tuned on (every second)", *np.mean(farms[1::2], axis=0).tolist()
        )


def day_ahead(farm, title, warm_up="14d", limit=None):
    site = f'[[sites]]\nid = "{farm.name}"\ncapacity_kw = {farm.capacity_kw}\n'
    with TemporaryDirectory() as folder:
        Path(folder, farm.path.name).symlink_to(farm.path.resolve())
        if limit:
            start, end, kw = limit
            rows = f"announced_at,start,end,limit_kw\n{start},{start},{end},{kw}\n"
            Path(folder, f"{farm.name}_outages.csv").write_text(rows)
        result = backtest(folder, site + MARKET, warm_up)[farm.name]
    print_heading(title, "cost per MWh", "the mean", "persistence", "in 80% band", "blocks")
    for name, schedule in result["schedules"].items():
        costs = (1000 * cost for cost in schedule["cost_per_kwh"].values())
        print_row(name, *costs, schedule["coverage_80_percent"], schedule["blocks"])
    print(f"\nSkill {result['overall']['skill_percent']:.1f}%; statuses {result['statuses']}")
    print(*result["notes"], sep="\n")


def under_a_limit(farm, limit):
    """From the start of a real export limit on, with and without announcing it as it begins."""
    first = pd.read_csv(farm.path, nrows=1)["timestamp"][0]
    seconds = (pd.to_datetime(limit[0], utc=True) - pd.to_datetime(first, utc=True)).total_seconds()
    for title, announced in (("Limit not announced", None), ("Limit announced", limit)):
        day_ahead(farm, title, f"{seconds:.0f}s", announced)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--india", type=Path, metavar="FOLDER")
    parser.add_argument("--day-ahead", type=Farm.parse, metavar="FILE:CAPACITY_KW")
    parser.add_argument("--limit", nargs=3, metavar=("START", "END", "KW"), help="of that farm")
    args = parser.parse_args()
    if not (args.india or args.day_ahead):
        parser.error("give --india, --day-ahead or both")
    if args.india:
        india(args.india)
    if args.day_ahead and args.limit:
        under_a_limit(args.day_ahead, args.limit)
    elif args.day_ahead:
        day_ahead(args.day_ahead, args.day_ahead.name)
