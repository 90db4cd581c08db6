"""`streamcast weather`: downloads a site's past weather runs, as they were issued."""

import argparse
import sys
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli.file_options import add_config_option
from streamcast.errors import InputError, OperationError
from streamcast.outputs import FileKind, check_target, marked_by

if TYPE_CHECKING:
    from streamcast.ingest.weather.open_meteo.past_runs import RunFile
    from streamcast.ingest.weather.open_meteo.service import Query

HINDCAST_NOTE = (
    "ecmwf_ifs before 2024-11-12 is left out: those are hindcasts, made later by a better model, "
    "and would flatter a backtest"
)
ARCHIVE_REACH = "The archive has ecmwf_ifs from 2024-11-12, and others from 2026-04-02"
# A download that was cut off may have left only the start of the header.
_RUN_FILE = FileKind("a file of downloaded runs", marked_by(rb"\Aissued_at,"))


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("site", metavar="SITE", help="the site's id in the settings")
    add("out", type=Path, metavar="OUT.csv", help="the file to write, or to go on with")
    add("--from", dest="start", type=date, required=True, metavar="DATE", help="the first day")
    add("--to", dest="end", type=date, metavar="DATE", help="the day after the last (default: now)")
    add_config_option(parser)


def date(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date like 2026-01-31") from None
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def execute(args: argparse.Namespace) -> int:
    from streamcast.ingest.weather.open_meteo.past_runs import (
        RunFile,
        is_dated_alike,
        is_hindcast,
        queries_left,
    )
    from streamcast.ingest.weather.open_meteo.service import CREDIT, FREE_TERMS, queries_of
    from streamcast.settings.config import load_settings

    if not (models := queries_of(load_settings(args.config).site(args.site))):
        raise InputError(
            f"the site {args.site} has no position; in {args.config}, give it a table "
            "[sites.weather.open_meteo] with latitude and longitude"
        )
    now = time.time()
    period = range(args.start, int(now) if args.end is None else args.end)
    if not period or period.start < 0 or period.start > now:
        raise InputError("--from must be a day in the past, and before --to")
    if args.out.suffix == ".gz":
        raise InputError(f"cannot write {args.out}: the file is plain CSV; leave out .gz")
    check_target(args.out, _RUN_FILE, [args.config])
    file = RunFile(args.out)
    if not is_dated_alike(models, file.stored):
        raise InputError(
            f"the runs in {args.out} were dated by an earlier streamcast, or for another `every`, "
            "and may flatter a backtest; give another name, or delete the file to start again"
        )
    wanted = queries_left(models, period, file.stored, now)
    queries = [query for query in wanted if not is_hindcast(query)]
    if len(queries) < len(wanted):
        print(f"{HINDCAST_NOTE}.", file=sys.stderr)
    print(f"{CREDIT}.", file=sys.stderr)
    if any(query.is_free_service for query in queries):
        print(FREE_TERMS, file=sys.stderr)
    missing = _download(queries, file, args.out)
    if lacking := ", ".join(f"{count:,} of {model}" for model, count in missing.items()):
        print(f"warning: runs not in the archive: {lacking}. {ARCHIVE_REACH}.", file=sys.stderr)
    if not file.stored:
        raise OperationError(f"no run was found in that period, so {args.out} was not written")
    sources = sorted({source for source, _ in file.stored})
    print(f"{args.out} holds {len(file.stored):,} runs, of {', '.join(sources)}.")
    return 0


def _download(queries: list["Query"], file: "RunFile", path: Path) -> Counter[str]:
    """Gives how many runs of each model the archive lacks."""
    from tqdm import tqdm

    from streamcast.ingest.weather.open_meteo.past_runs import download

    missing = Counter[str]()
    with tqdm(queries, "downloading", unit=" runs", leave=False, disable=None) as bar:
        replies = download(queries, lambda text: bar.write(text, file=sys.stderr))
        try:
            for query, runs in zip(bar, replies, strict=True):
                file.append(run for run in runs if (run.source, run.issued_at) not in file.stored)
                missing.update([] if runs else [query.model])
        except OperationError as error:
            kept = f"{path} keeps the {len(file.stored):,} runs so far. " if file.stored else ""
            raise OperationError(f"{error}. {kept}Run the same command again to go on") from None
    return missing
