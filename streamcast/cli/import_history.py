"""`streamcast import`: load a site's history, so that its first live forecast is a trained one."""

import argparse

from streamcast.cli.config_option import add_config_option, read_site_series
from streamcast.cli.file_options import add_file_options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site's id in the settings")
    parser.add_argument(
        "--replace", action="store_true", help="delete the site's earlier imports; live data stays"
    )
    add_file_options(parser)
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from streamcast.daemon.importing import add_history, events_to_import, train
    from streamcast.daemon.logs import configure_logging
    from streamcast.daemon.settings import load_settings
    from streamcast.daemon.sites.follower import Follower
    from streamcast.daemon.store.journal import Journal
    from streamcast.daemon.store.store import Store
    from streamcast.engine.events import Interval
    from streamcast.times import format_time

    settings = load_settings(args.config)
    site = settings.site(args.site)
    configure_logging("warning", "text")
    series = read_site_series(args, site)
    events = events_to_import(series, site, settings)
    starts = [event.start for event in events if isinstance(event, Interval)]
    with Store(settings.state_dir) as store:
        journal = Journal(store, site.id, site)
        add_history(journal, events, args.replace)
        end = starts[-1] + site.step_seconds
        print(
            f"Imported {len(starts):,} intervals for {site.id}, "
            f"from {format_time(starts[0])} to {format_time(end)}."
        )
        follower = Follower(journal, site, settings)
        progress = tqdm(
            train(follower), "training", len(starts), leave=False, unit=" steps", disable=None
        )
        learned = sum(1 for _ in progress)
    status = f"; its forecast is {follower.latest.status}" if follower.latest else ""
    print(f"Trained on {learned:,} intervals{status}.")
    return 0
