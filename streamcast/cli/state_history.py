"""The commands that change a site's past, and then retrain it: `import`, `forget`, `capacity`."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import inf
from typing import TYPE_CHECKING

from streamcast.cli.file_options import (
    add_config_option,
    add_file_options,
    add_prices_option,
    add_provider_option,
    add_weather_options,
    read_price_lists,
    read_provider_runs,
    read_series,
    read_weather_archive,
    warn_of_sources_not_live,
)
from streamcast.cli.state import (
    add_period_options,
    add_site_argument,
    existing_database,
    period_of,
    published_under,
)
from streamcast.errors import InputError
from streamcast.times import format_time

if TYPE_CHECKING:
    from streamcast.engine.events import News
    from streamcast.ingest.series import Series
    from streamcast.settings.config import Published, Settings, SiteSettings
    from streamcast.store.journal import Journal

_NOUNS = {
    "power": "interval",
    "wind_speed": "interval",
    "weather": "weather run",
    "provider": "provider run",
    "prices": "price",
    "outages": "outage list",
}
"""For each kind of event."""


def configure_import(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    parser.add_argument(
        "--replace",
        action="store_true",
        help="first delete what was imported for the same period and inputs; live data stays",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="use the file's values also where live ones exist"
    )
    add_provider_option(parser)
    add_prices_option(parser)
    add_file_options(parser, required=False)
    add_weather_options(parser)
    add_config_option(parser)


def execute_import(args: argparse.Namespace) -> int:
    from streamcast.evaluation.schedules import filed_track
    from streamcast.ingest.series import FILED_COLUMN
    from streamcast.settings.config import SiteSettings, load_settings
    from streamcast.store.capacities import note_capacity
    from streamcast.store.importing import add_history, count_unused
    from streamcast.store.schedules import store_filed

    settings = load_settings(args.config)
    is_of_a_site = args.files or args.weather_files or args.provider_files
    if not is_of_a_site and not args.price_files:
        raise InputError("give a history FILE, --weather, --provider or --prices")
    site = settings.site(args.site) if is_of_a_site else published_under(settings, args.site)
    series = None
    if args.files:
        series = read_series(
            args,
            quantity=site.quantity,
            capacity_kw=site.capacity_kw,
            default_timezone=site.timezone,
            further_columns=(FILED_COLUMN,),
        )
    events = _read_news(args, settings, site, series)
    with _changing(settings, site) as journal:
        if isinstance(site, SiteSettings):
            note_capacity(journal)
        dropped = add_history(journal, events, args.replace, args.overwrite)
        print(_imported(events, site))
        if series and (filed := filed_track(series)):
            store_filed(journal.store, site.id, filed)
            print(f"The column {FILED_COLUMN} is kept as what was really filed.")
        if args.replace:
            print(f"Deleted {_listed(dropped) or 'nothing'} of earlier imports for that period.")
        if unused := count_unused(journal, events):
            remedy = "--replace" if args.overwrite else "--overwrite"
            print(
                f"{unused:,} of them are not used, because the site already has other values for "
                f"those times. If the file is right, import it again with {remedy}."
            )
        if isinstance(site, SiteSettings):
            _retrain(journal, site, settings)
    for member in settings.sites_priced_by(site.id):
        with _changing(settings, member) as journal:
            add_history(journal, events, args.replace, args.overwrite)
            print(f"{member.id} stops at these prices, so it has them too.")
            _retrain(journal, member, settings)
    return 0


def _read_news(
    args: argparse.Namespace, settings: "Settings", site: "Published", series: "Series | None"
) -> "list[News]":
    from streamcast.settings.config import SiteSettings
    from streamcast.store.importing import events_to_import

    if site.quantity != "power" and (args.provider_files or args.price_files):
        raise InputError(f"{site.id} forecasts wind speed, so it has no providers or prices")
    news: list[News] = []
    if isinstance(site, SiteSettings):
        weather = read_weather_archive(args, site.timezone)
        for assumption in (weather.with_column_of(series) if series else weather).assumptions:
            print(assumption, file=sys.stderr)
        warn_of_sources_not_live(weather, site.weather)
        news += events_to_import(series, site, settings, weather)
    if args.provider_files:
        news += read_provider_runs(args, site.capacity, site.timezone)
    if args.price_files:
        news += read_price_lists(args, site.timezone)
    if not news:
        raise InputError("the files hold nothing that is known by now, so nothing was imported")
    return news


def _imported(events: "Sequence[News]", site: "Published") -> str:
    from streamcast.engine.event_codec import kind_of
    from streamcast.engine.events import Interval, PriceList

    counts, measured, others = Counter[str](), list[int](), list[int]()
    for event in events:
        size = len(event.prices) if isinstance(event, PriceList) else 1
        counts[kind_of(event, site.quantity)] += size
        if isinstance(event, Interval):
            measured += event.start, event.start + site.step_seconds
        elif isinstance(event, PriceList):
            others += (time for price in event.prices for time in (price.start, price.end))
        else:
            others.append(event.issued_at)
    first, last = (format_time(bound(measured or others)) for bound in (min, max))
    return f"Imported {_listed(counts)} for {site.id}, from {first} to {last}."


def configure_forget(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    add_period_options(parser, required=True)
    for flag, what, is_kept in (
        ("--keep-intervals", "measured intervals of", False),
        ("--keep-weather", "weather runs that came in", True),
        ("--keep-providers", "providers' runs that came in", True),
        ("--keep-outages", "outage lists that came in", True),
        ("--keep-prices", "prices for", True),
    ):
        parser.add_argument(
            flag,
            action=argparse.BooleanOptionalAction,
            default=is_kept,
            help=f"whether the {what} the period stay; by default they {'do' if is_kept else 'go'}",
        )
    add_config_option(parser)


def execute_forget(args: argparse.Namespace) -> int:
    from streamcast.engine.event_codec import OUTAGES, PRICES, PROVIDER, WEATHER
    from streamcast.settings.config import load_settings

    period_of(args)
    settings = load_settings(args.config)
    site = settings.site(args.site) if args.keep_prices else published_under(settings, args.site)
    existing_database(settings)
    kept = {
        site.quantity: args.keep_intervals,
        WEATHER: args.keep_weather,
        PROVIDER: args.keep_providers,
        OUTAGES: args.keep_outages,
        PRICES: args.keep_prices,
    }
    if not (kinds := [kind for kind, is_kept in kept.items() if not is_kept]):
        raise InputError("with --keep-intervals, say what is to go, such as --no-keep-prices")
    _forget(args, settings, site, kinds)
    for member in settings.sites_priced_by(site.id):
        _forget(args, settings, member, [PRICES])
    return 0


def _forget(
    args: argparse.Namespace, settings: "Settings", site: "Published", kinds: list[str]
) -> None:
    from streamcast.settings.config import SiteSettings
    from streamcast.store.importing import forget

    period = f"from {format_time(args.start)} to {format_time(args.end)}"
    with _changing(settings, site) as journal:
        dropped = forget(journal, args.start, args.end, kinds, settings.clock == "event")
        if not dropped:
            print(f"{site.id} has no history {period}, so nothing was dropped.")
            return
        print(
            f"Dropped {_listed(dropped)} of {site.id}, {period}. "
            "All else stays, such as its published forecasts and their scores."
        )
        if isinstance(site, SiteSettings):
            _retrain(journal, site, settings)


def configure_capacity(parser: argparse.ArgumentParser) -> None:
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


def execute_capacity(args: argparse.Namespace) -> int:
    from streamcast.settings.config import load_settings
    from streamcast.store.capacities import Capacity, capacities_of, correct_capacity
    from streamcast.store.store import ALWAYS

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
    with _changing(settings, site) as journal:
        if args.kw is not None:
            correct_capacity(journal, start, end, args.kw)
        for since, kw in capacities_of(journal).changes or [Capacity(ALWAYS, site.capacity)]:
            print(f"{kw:,.10g} kW from {'the start' if since == ALWAYS else format_time(since)}")
        if args.kw is not None:
            _retrain(journal, site, settings)
    return 0


def _listed(counts: Mapping[str, int]) -> str:
    parts = [f"{count:,} {_NOUNS[kind]}{'s' * (count != 1)}" for kind, count in counts.items()]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


@contextmanager
def _changing(settings: "Settings", site: "Published") -> Iterator["Journal"]:
    """The site's journal, beside a running daemon or without one."""
    from streamcast.daemon.logs import configure_logging
    from streamcast.daemon.sites.rebuild import lease
    from streamcast.store.journal import Journal
    from streamcast.store.store import Store
    from streamcast.store.upgrade import finish_upgrade

    configure_logging("warning", "text")
    with Store(settings.state_dir, shared=True) as store:
        journal = Journal(store, site.id, site)
        with lease(journal):
            finish_upgrade(journal)
            yield journal


def _retrain(journal: "Journal", site: "SiteSettings", settings: "Settings") -> None:
    """A running daemon answers with its old model until this has written the new one."""
    from tqdm import tqdm

    from streamcast.daemon.sites.rebuild import Rebuild
    from streamcast.engine.events import Interval
    from streamcast.store.capacities import note_capacity

    sys.stdout.flush()
    note_capacity(journal)
    rebuild = Rebuild(journal, site, settings, journal.revision().cause)
    learned, shape = 0, "training {percentage:3.0f}%|{bar}| {remaining} left"
    try:
        with tqdm(total=1.0, leave=False, disable=None, bar_format=shape) as bar:
            for event in rebuild.steps():
                learned += isinstance(event, Interval)
                bar.update(rebuild.share_done - bar.n)
    except KeyboardInterrupt:
        print("The change is stored. The daemon will finish the training.", file=sys.stderr)
        raise
    journal.store.sync()
    status = f"; its forecast is {rebuild.latest.status}" if rebuild.latest else ""
    print(f"Trained on {learned:,} intervals{status}.")
