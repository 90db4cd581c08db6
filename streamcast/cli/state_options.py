"""What the commands that read or change the state share."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.errors import InputError

if TYPE_CHECKING:
    from streamcast.engine.settings import ForecastSettings
    from streamcast.settings.config import Settings, SiteSettings
    from streamcast.store.journal import Journal


def add_site_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site's id in the settings")


def add_period_options(parser: argparse.ArgumentParser, required: bool = False) -> None:
    for flag, name, meaning in (
        ("--from", "start", "the start of the period: 2026-01-31 or 2026-01-31T06:00:00Z"),
        ("--to", "end", "its end, which is left out. A time without an offset is UTC"),
    ):
        parser.add_argument(
            flag, dest=name, type=_instant, metavar="TIME", required=required, help=meaning
        )


def period_of(args: argparse.Namespace) -> tuple[int | None, int | None]:
    if args.start is not None and args.end is not None and args.start >= args.end:
        raise InputError("--to must be later than --from")
    return args.start, args.end


def published_under(settings: "Settings", name: str) -> "ForecastSettings":
    """The settings of a site or of a portfolio."""
    portfolios = {portfolio.id: portfolio for portfolio in settings.portfolio_sites()}
    return portfolios.get(name) or settings.site(name)


def existing_database(settings: "Settings") -> Path:
    from streamcast.store.database import FILE_NAME

    path = settings.state_dir / FILE_NAME
    if not path.exists():
        raise InputError(
            f"there is no state in {settings.state_dir}: that folder has no {path.name}. Give "
            "the daemon's --config, and STREAMCAST_STATE_DIR if the daemon has that set"
        )
    return path


@contextmanager
def changing(settings: "Settings", site: "SiteSettings") -> Iterator["Journal"]:
    """The site's journal, beside a running daemon or without one."""
    from streamcast.daemon.logs import configure_logging
    from streamcast.daemon.sites.rebuild import lease
    from streamcast.store.format_1 import inherit_scores
    from streamcast.store.journal import Journal
    from streamcast.store.store import Store

    configure_logging("warning", "text")
    with Store(settings.state_dir, shared=True) as store:
        journal = Journal(store, site.id, site)
        with lease(journal):
            inherit_scores(journal, site)
            yield journal


def retrain(journal: "Journal", site: "SiteSettings", settings: "Settings") -> None:
    """A running daemon answers with its old model until this has written the new one."""
    from tqdm import tqdm

    from streamcast.daemon.sites.capacity import note_capacity
    from streamcast.daemon.sites.rebuild import Rebuild
    from streamcast.engine.events import Interval

    sys.stdout.flush()
    note_capacity(journal, site)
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


def _instant(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        return ceil((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time; write one like 2026-01-31 or 2026-01-31T06:00:00Z"
        ) from None
