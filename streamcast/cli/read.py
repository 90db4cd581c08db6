"""`streamcast read`: prints a history as clean CSV."""

import argparse

import numpy as np

from streamcast.cli.file_options import add_file_options, read_series

_BLOCK_ROWS = 2**13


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
    from streamcast.ingest.series import FILED_COLUMN

    series = read_series(args, further_columns=(FILED_COLUMN,))
    columns = {"power_kw" if args.quantity == "power" else "wind_speed_ms": series.values}
    beside = {
        "wind_speed_ms": series.wind_ms,
        "forecast_wind_ms": series.weather_ms,
        "available_kw": series.available_kw,
        "curtailed": series.curtailed,
        **series.further,
    }
    columns |= {
        name: one for name, one in beside.items() if one is not None and name not in columns
    }
    print("timestamp", *columns, sep=",")
    starts = series.starts.astype("datetime64[s]")
    for first in range(0, len(starts), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        times = np.datetime_as_string(starts[rows], timezone="UTC").tolist()
        # Rounding hides the noise of sums and unit conversions; adding zero turns -0.0 into 0.0.
        cells = (map(repr, (column[rows].round(6) + 0.0).tolist()) for column in columns.values())
        print("\n".join(map(",".join, zip(times, *cells, strict=True))).replace("nan", ""))
    return 0
