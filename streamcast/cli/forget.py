"""`streamcast forget`: drop a period of a site's history, and what was learned from it."""

import argparse

from streamcast.cli.config_option import add_config_option
from streamcast.cli.state_options import (
    add_period_options,
    add_site_argument,
    changing,
    existing_database,
    period_of,
    retrain,
)
from streamcast.times import format_time


def configure(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    add_period_options(parser, required=True)
    parser.add_argument(
        "--keep-weather", action="store_true", help="keep the weather runs of that period"
    )
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.engine.event_codec import OUTAGES, WEATHER
    from streamcast.settings.config import load_settings
    from streamcast.store.retention import forget_events

    period_of(args)
    settings = load_settings(args.config)
    site = settings.site(args.site)
    existing_database(settings)
    period = f"from {format_time(args.start)} to {format_time(args.end)}"
    with changing(settings, site) as journal:
        with journal.store.transaction():
            counts = forget_events(journal.store, site.id, args.start, args.end, args.keep_weather)
            if counts:
                journal.revise("a period of its history was forgotten")
        if not counts:
            print(f"{site.id} has no history {period}, so nothing was dropped.")
            return 0
        runs, plans = counts.pop(WEATHER, 0), counts.pop(OUTAGES, 0)
        dropped = [f"{sum(counts.values()):,} intervals"]
        if runs:
            dropped.append(f"{runs:,} weather runs")
        if plans:
            dropped.append(f"{plans:,} outage lists")
        print(
            f"Dropped {', '.join(dropped)} of {site.id}, {period}. "
            "Its published forecasts and their scores stay."
        )
        retrain(journal, site, settings)
    return 0
