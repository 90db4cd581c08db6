"""`streamcast import`: load a site's history, so that its first live forecast is a trained one."""

import argparse
import sys

from streamcast.cli.config_option import add_config_option, read_site_series
from streamcast.cli.file_options import add_file_options
from streamcast.cli.state_options import add_site_argument, changing, retrain
from streamcast.cli.weather_options import (
    add_weather_options,
    read_weather_archive,
    warn_of_sources_not_live,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    parser.add_argument(
        "--replace", action="store_true", help="delete the site's earlier imports; live data stays"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="use the file's values also where live ones exist"
    )
    add_file_options(parser)
    add_weather_options(parser)
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.daemon.importing import add_history, count_unused, events_to_import
    from streamcast.daemon.sites.capacity import note_capacity
    from streamcast.engine.events import Interval
    from streamcast.settings.config import load_settings
    from streamcast.times import format_time

    settings = load_settings(args.config)
    site = settings.site(args.site)
    series, weather = read_site_series(args, site), read_weather_archive(args, site.timezone)
    for assumption in weather.assumptions:
        print(assumption, file=sys.stderr)
    warn_of_sources_not_live(weather, site.weather)
    events = events_to_import(series, site, settings, weather)
    starts = [event.start for event in events if isinstance(event, Interval)]
    with changing(settings, site) as journal:
        note_capacity(journal, site)
        add_history(journal, events, args.replace, args.overwrite)
        runs = f" and {count:,} weather runs" if (count := len(events) - len(starts)) else ""
        print(
            f"Imported {len(starts):,} intervals{runs} for {site.id}, "
            f"from {format_time(starts[0])} to {format_time(starts[-1] + site.step_seconds)}."
        )
        if unused := count_unused(journal, events):
            remedy = "--replace" if args.overwrite else "--overwrite"
            print(
                f"{unused:,} of them are not used, because the site already has other values for "
                f"those times. If the file is right, import it again with {remedy}."
            )
        retrain(journal, site, settings)
    return 0
