"""`streamcast export`: prints a site's history, its forecasts or a schedule as CSV."""

import argparse
import sys

from streamcast.cli.config_option import add_config_option
from streamcast.cli.state_options import (
    add_period_options,
    add_site_argument,
    existing_database,
    period_of,
    published_under,
)
from streamcast.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    what = parser.add_mutually_exclusive_group()
    what.add_argument(
        "--forecasts",
        action="store_true",
        help="print the forecasts that were issued in the period, in place of the history",
    )
    what.add_argument(
        "--schedule", metavar="ID", help="print this schedule's blocks that start in the period"
    )
    add_period_options(parser)
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.settings.config import load_settings
    from streamcast.store.archive import Archive, csv_lines

    period = period_of(args)
    settings = load_settings(args.config)
    site = published_under(settings, args.site)
    archive = Archive(existing_database(settings))
    if args.forecasts:
        table = archive.forecasts(args.site, *period)
    elif args.schedule is None:
        table = archive.history(site, *period)
    elif args.schedule in (known := [schedule.id for schedule in site.schedules]):
        table = archive.schedules(args.site, args.schedule, *period)
    else:
        others = f"it has {', '.join(known)}" if known else "it has none"
        raise InputError(f"{args.site!r} has no schedule {args.schedule!r}; {others}")
    sys.stdout.writelines(csv_lines(table))
    return 0
