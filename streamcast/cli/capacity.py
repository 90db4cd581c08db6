"""`streamcast capacity`: show or correct the capacity that a farm had in the past."""

import argparse
from math import inf

from streamcast.cli.config_option import add_config_option
from streamcast.cli.state_options import (
    add_period_options,
    add_site_argument,
    changing,
    existing_database,
    period_of,
    retrain,
)
from streamcast.errors import InputError
from streamcast.times import format_time


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A model learns from each past interval as a share of the capacity at that time. A change "
        "of capacity_kw is noted by itself. Use --kw if it was noted wrongly, or if imported "
        "history is from a time when the farm had another size."
    )
    add_site_argument(parser)
    parser.add_argument(
        "--kw", type=float, help="the capacity in the period, which by default is all of the past"
    )
    add_period_options(parser)
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.daemon.sites.capacity import note_capacity
    from streamcast.settings.config import load_settings
    from streamcast.store.capacities import ALWAYS, Capacity
    from streamcast.store.journal import FOREVER

    start, end = period_of(args)
    settings = load_settings(args.config)
    site = settings.site(args.site)
    existing_database(settings)
    if site.quantity != "power":
        raise InputError(f"{site.id} forecasts wind speed, so it has no capacity")
    if args.kw is None and (start, end) != (None, None):
        raise InputError("--from and --to say when the capacity was --kw; give that too")
    if args.kw is not None and not 0 < args.kw < inf:
        raise InputError("--kw must be above 0")
    with changing(settings, site) as journal:
        if args.kw is not None:
            # From the end of the history on, the settings say what the capacity is.
            end = min(journal.newest_end() or ALWAYS, FOREVER if end is None else end)
            start = ALWAYS if start is None else start
            if start >= end:
                raise InputError(f"{site.id} has no history in that period; import it first")
            with journal.store.transaction():
                note_capacity(journal, site)
                journal.set_capacities(journal.capacities().with_period(start, end, args.kw))
                journal.revise("its past capacity was corrected")
        for since, kw in journal.capacities().changes or [Capacity(ALWAYS, site.capacity)]:
            print(f"{kw:,.10g} kW from {'the start' if since == ALWAYS else format_time(since)}")
        if args.kw is not None:
            retrain(journal, site, settings)
    return 0
