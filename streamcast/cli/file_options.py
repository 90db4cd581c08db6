"""The flags of every command that reads history files."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamcast.ingest.series import Series


def add_file_options(
    parser: argparse.ArgumentParser, *, wind: bool = True, weather: bool = True
) -> None:
    """Adds FILE, as `args.files`, and the flags. A command leaves out inputs it has no use for."""
    parser.add_argument(
        "files", metavar="FILE", type=Path, nargs="+", help="history as CSV, TSV, gzip or xlsx"
    )
    add = parser.add_argument_group(
        "reading files",
        "For what the file does not say. Give a column by its name, or by its number from 1.",
    ).add_argument
    add("--time-column", metavar="COLUMN", help="the time, or two columns as DATE,TIME")
    add("--power-column", metavar="COLUMN", help="the values to forecast, or several to sum: A,B")
    add("--turbine-column", metavar="COLUMN", help="the turbine's name, with a row for each")
    add("--file-per-turbine", action="store_true", help="each file is one turbine; sum them")
    if wind:
        add("--wind-column", metavar="COLUMN", help="also read this measured wind speed")
    if weather:
        add("--weather-column", metavar="COLUMN", help="also read this forecast wind speed")
    add("--unit", help="W, kW, MW, GW; Wh to GWh for each interval; m/s, km/h, mph, kn")
    add("--flip-sign", action="store_true", help="the file counts production as negative")
    add("--timezone", metavar="ZONE", help="of times with no offset: Europe/Berlin, +08:00")
    add("--stamped", choices=("start", "end"), help="which end of its interval a time names")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/03")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", help="such as cp1251 or gb18030, where it is not Unicode")
    add("--sheet", help="the sheet of a workbook")
    add("--missing", action="append", metavar="TEXT", help="a number or word that means no value")
    add(
        "--min-reporting",
        type=float,
        metavar="SHARE",
        help="estimate silent turbines while this share reports (default: 0.5)",
    )


def read_series(
    args: argparse.Namespace, paths: Sequence[Path] | None = None, **known: Any
) -> "Series":
    """Reads `paths`, by default all of `args.files`, as one history, and prints how to stderr.

    `known` holds fields of ReadOptions that the command has from elsewhere, such as a site's
    `quantity`, `capacity_kw` and `default_timezone`. They go before flags of the same name.
    """
    from streamcast.ingest.files import ReadOptions, read_history

    chosen = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)}
    chosen |= {"missing": tuple(args.missing or ())} | known
    given: dict[str, Any] = {name: value for name, value in chosen.items() if value is not None}
    series = read_history(paths or args.files, ReadOptions(**given))
    for note in series.notes:
        print(note, file=sys.stderr)
    return series
