"""The cost of imbalance at real prices, against that of the schedule that a farm really filed.

    python -m benchmarks.money FILE:CAPACITY_KW --timezone Europe/Istanbul --gate 15:00

FILE is hourly and has schedule_kw. NAME_providers.csv.gz and NAME_prices.csv.gz lie beside it.
The day-ahead schedule states no costs, so it learns them.
"""

import argparse

from benchmarks.farms import Farm, print_heading, print_row
from benchmarks.schedules import backtest

SETTINGS = """[[sites]]
id = "{farm.name}"
capacity_kw = {farm.capacity_kw}
step = "1h"
horizon = "40h"
timezone = "{timezone}"
[[sites.schedules]]
id = "day-ahead"
interval = "1h"
gate = "{gate}"
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("farm", type=Farm.parse, metavar="FILE:CAPACITY_KW")
    parser.add_argument("--timezone", default="UTC")
    parser.add_argument("--gate", default="11:00", help="local time")
    parser.add_argument("--warm-up", default="60d")
    args = parser.parse_args()
    results = backtest(args.farm.path.parent, SETTINGS.format(**vars(args)), args.warm_up)
    money = results[args.farm.name]["schedules"]["day-ahead"]["money"]
    print_heading("filing", "blocks", "cost of imbalance, % of the worth", "over the filed one's")
    for way, sums in money.items():
        cost, worth = sums["imbalance_cost"], sums["earned"] + sums["imbalance_cost"]
        ratio = cost / money["filed"]["imbalance_cost"]
        print_row(way, sums["blocks"], 100 * cost / worth, f"{ratio:.3f}")
