"""`streamcast read`: prints a history as clean CSV."""

import argparse
import math
import sys

from streamcast.cli.file_options import add_file_options, read_series
from streamcast.times import format_time


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_options(parser)
    parser.add_argument(
        "--quantity",
        choices=("power", "wind_speed"),
        default="power",
        help="what to read (default: power)",
    )
    parser.add_argument(
        "--capacity-kw",
        type=float,
        metavar="KW",
        help="the farm's rated power, to check the values and for --unit pu",
    )


def execute(args: argparse.Namespace) -> int:
    series = read_series(args)
    offered = [
        ("power_kw" if args.quantity == "power" else "wind_speed_ms", series.values),
        ("wind_speed_ms", series.wind_ms),
        ("forecast_wind_ms", series.weather_ms),
        ("available_kw", series.available_kw),
        ("curtailed", series.curtailed),
    ]
    columns = {name: values.tolist() for name, values in offered if values is not None}
    print("timestamp", *columns, sep=",")
    sys.stdout.writelines(
        f"{format_time(start)},{','.join(map(_cell, row))}\n"
        for start, *row in zip(series.starts.tolist(), *columns.values(), strict=True)
    )
    return 0


def _cell(value: float) -> str:
    # Rounding hides the noise of sums and unit conversions; adding zero turns -0.0 into 0.0.
    return "" if math.isnan(value) else repr(round(value, 6) + 0.0)
