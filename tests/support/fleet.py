"""A small hourly fleet with every input of a plan: outages, neighbours, schedules, a portfolio."""

import csv

import numpy as np

from streamcast.engine.events import Outage
from streamcast.times import HOUR, format_time
from tests.support import farm

HOURS = 120
SCHEDULES = """
[[{table}.schedules]]
id = "intraday"
interval = "15min"
notice = "105min"
surplus = [[0.10, 0.1], [0.15, 1.0]]
shortfall = [[0.10, 0.1], [0.15, 1.0]]

[[{table}.schedules]]
id = "day-ahead"
interval = "2h"
gate = "21:00"
"""
SITE = """
[[sites]]
id = "{site}"
capacity_kw = 8200
step = "1h"
horizon = "28h"
window = "3d"
timezone = "Europe/Paris"
neighbours = ["{neighbour}"]
{feed}
"""
FEED = '[[sites.inputs]]\ntopic = "scada/{site}"\n[sites.outages]\ntopic = "plan/{site}"'
PORTFOLIO = '[[portfolios]]\nid = "coast"\nsites = ["north", "south"]\n'


def hour(number):
    return farm.START + round(number * HOUR)


ANNOUNCED = {
    hour(50): Outage(hour(60), hour(66.5), available_kw=4100),
    hour(70): Outage(hour(80), hour(90), limit_kw=1500),
    hour(95): Outage(hour(96), hour(99), available_kw=0),
}
"""North's outages, by when each is announced."""


def settings_text(live=False):
    sites = (
        SITE.format(site=site, neighbour=neighbour, feed=FEED.format(site=site) * live)
        + SCHEDULES.format(table="sites")
        for site, neighbour in (("north", "south"), ("south", "north"))
    )
    return "".join(sites) + PORTFOLIO + SCHEDULES.format(table="portfolios")


def power_kw():
    """The wind reaches the south an hour before the north."""
    hourly = farm.power_kw(6).reshape(-1, 6).mean(axis=1).round(1)
    north, south = hourly[:HOURS].copy(), hourly[1 : HOURS + 1].copy()
    north[60:67] *= [0.5] * 6 + [0.75]
    north[80:90] = np.minimum(north[80:90], 1500)
    north[96:99] = 0
    return {"north": north, "south": south}


def write_folder(folder, power=None, announced=ANNOUNCED):
    folder.mkdir()
    for site, values in (power or power_kw()).items():
        rows = (f"{format_time(hour(n))},{kw},3000\n" for n, kw in enumerate(values.tolist()))
        (folder / f"{site}.csv").write_text("timestamp,power_kw,schedule_kw\n" + "".join(rows))
    with (folder / "north_outages.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["announced_at", "start", "end", "available_kw", "limit_kw"])
        for time, outage in announced.items():
            writer.writerow([*map(format_time, (time, outage.start, outage.end)), *outage[2:]])
    (folder / "fleet.toml").write_text(settings_text())
    return folder


def read_results(out):
    """The rows of each file of results, by its stem, without the warm-up's mark."""

    def rows(path):
        records = csv.DictReader(path.read_text().splitlines())
        return [{key: cell for key, cell in row.items() if key != "warm_up"} for row in records]

    return {path.stem: rows(path) for path in out.glob("*.csv") if ".upload" not in path.suffixes}
