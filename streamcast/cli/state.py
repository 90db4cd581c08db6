"""The commands that read or tend the state: `export`, `report`, `backup` and `prune`."""

import argparse
import json
import sys
from datetime import UTC, date, datetime
from functools import partial
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli.file_options import add_config_option
from streamcast.errors import InputError, OperationError
from streamcast.outputs import REPORT, FileKind, check_target, replacing

if TYPE_CHECKING:
    from streamcast.settings.config import Published, Settings


def configure_export(parser: argparse.ArgumentParser) -> None:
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
    parser.add_argument(
        "--day",
        type=_day,
        help="with --schedule, print this local day as it now stands, to upload: 2026-01-31",
    )
    add_period_options(parser)
    add_config_option(parser)


def execute_export(args: argparse.Namespace) -> int:
    from streamcast.engine.schedules.export import upload_rows, write_upload
    from streamcast.settings.config import load_settings
    from streamcast.store.archive import Archive, csv_lines
    from streamcast.store.schedules import fixed_blocks

    period = period_of(args)
    if args.day and (args.schedule is None or period != (None, None)):
        raise InputError("--day needs --schedule, and takes the place of --from and --to")
    settings = load_settings(args.config)
    site = published_under(settings, args.site)
    schedules = {schedule.id: schedule for schedule in site.schedules}
    if args.schedule is not None and args.schedule not in schedules:
        others = ", ".join(schedules) or "none"
        raise InputError(f"{args.site!r} has no schedule {args.schedule!r}; it has {others}")
    archive = Archive(existing_database(settings))
    if args.day:
        blocks = partial(fixed_blocks, archive, args.site)
        rows = upload_rows(site, schedules[args.schedule], args.day, blocks)
        if unfixed := sum(value is None for _, _, _, value, *_ in rows):
            print(f"{unfixed} of the day's {len(rows)} blocks are not fixed.", file=sys.stderr)
        write_upload(rows, sys.stdout)
    elif args.schedule is not None:
        listing = archive.schedules(args.site, args.schedule, *period, site.members)
        sys.stdout.writelines(csv_lines(listing))
    elif args.forecasts:
        sys.stdout.writelines(csv_lines(archive.forecasts(args.site, *period)))
    else:
        sys.stdout.writelines(csv_lines(archive.history(site, *period)))
    return 0


def configure_report(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    add_period_options(parser)
    parser.add_argument("--html", type=Path, metavar="OUT.html", help="write a report with charts")
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    add_config_option(parser)


def execute_report(args: argparse.Namespace) -> int:
    from streamcast.evaluation.live import LiveReport
    from streamcast.settings.config import load_settings
    from streamcast.store.journal import Journal
    from streamcast.store.schedules import settled_blocks
    from streamcast.store.scores import scores_over
    from streamcast.store.store import Store
    from streamcast.store.upgrade import finish_upgrade

    start, end = period_of(args)
    settings = load_settings(args.config)
    site = published_under(settings, args.site)
    inputs = [args.config, existing_database(settings)]
    if args.html:
        check_target(args.html, REPORT, inputs)
    with Store(settings.state_dir, shared=True) as store:
        journal = Journal(store, args.site, site)
        finish_upgrade(journal)
        scores = scores_over(journal, start, end)
        money = {
            schedule.id: settled_blocks(store, site, schedule.id, start, end)[1].summary()
            for schedule in site.schedules
        }
    if scores is None:
        raise InputError(
            f"no published forecast of {args.site} was scored in that period; "
            "`streamcast backtest` says how forecasts would have done on a history"
        )
    report = LiveReport(args.site, site, scores, money)
    if args.html:
        with replacing(args.html) as temporary:
            temporary.write_text(report.as_page(), encoding="utf-8", errors="replace")
    print(json.dumps(report.data, indent=2) if args.json else report.as_text())
    return 0


def configure_backup(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out",
        metavar="OUT.db",
        type=Path,
        help="the copy; it replaces only an earlier backup of the same state",
    )
    add_config_option(parser)


def execute_backup(args: argparse.Namespace) -> int:
    from streamcast.settings.config import load_settings
    from streamcast.store.database import back_up

    path = existing_database(load_settings(args.config))
    # back_up knows its own copies, and looks at the target while no other backup can.
    check_target(args.out, FileKind("a backup", lambda _: True), [path, args.config])
    replaced = ", in place of the earlier backup" if args.out.exists() else ""
    back_up(path, args.out)
    print(f"Copied the state to {args.out} ({args.out.stat().st_size / 1e6:,.1f} MB){replaced}.")
    return 0


def configure_prune(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sites",
        metavar="SITE",
        nargs="*",
        help="a site that is not in the settings; without any, such sites are only listed",
    )
    add_config_option(parser)


def execute_prune(args: argparse.Namespace) -> int:
    from streamcast.settings.config import load_settings
    from streamcast.store.database import is_in_use
    from streamcast.store.retention import drop_site, stored_sites
    from streamcast.store.store import Store

    settings = load_settings(args.config)
    existing_database(settings)
    in_settings = {site.id for site in settings.sites} | {p.id for p in settings.portfolios}
    with Store(settings.state_dir, shared=True) as store:
        removed = {site: at for site, at in stored_sites(store).items() if site not in in_settings}
        listed = ", ".join(map(repr, removed)) or "none"
        for site in args.sites:
            if site in in_settings:
                raise InputError(f"{site!r} is still in {args.config}; remove it there first")
            if site not in removed:
                raise InputError(f"nothing is stored of {site!r}; the removed sites are: {listed}")
            if removed[site] is None and is_in_use(settings.state_dir):
                raise OperationError(
                    f"the daemon still runs {site!r}; reload its settings first, "
                    "and give it a few seconds to finish with the site"
                )
        before = store.path.stat().st_size
        for site in args.sites:
            rows = drop_site(store, site)
            print(
                f"Deleted all of {site}: {rows['events']:,} entries of history, "
                f"{rows['forecasts']:,} forecasts, {rows['schedule_blocks']:,} schedule blocks, "
                "its scores and its model."
            )
        if not args.sites:
            advice = " To delete one, run `streamcast prune SITE`." if removed else ""
            print(f"Sites that are stored, but not in the settings: {listed}.{advice}")
        store.shrink()
        after = store.path.stat().st_size
    print(f"The database went from {before / 1e6:,.1f} MB to {after / 1e6:,.1f} MB.")
    return 0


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


def published_under(settings: "Settings", name: str) -> "Published":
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


def _instant(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        return ceil((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time; write one like 2026-01-31 or 2026-01-31T06:00:00Z"
        ) from None


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text.strip())
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a day like 2026-01-31") from None
