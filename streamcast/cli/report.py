"""`streamcast report`: how a site's published forecasts did over a period."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli.config_option import add_config_option
from streamcast.cli.outputs import check_outputs
from streamcast.cli.state_options import (
    add_period_options,
    add_site_argument,
    existing_database,
    period_of,
    published_under,
)
from streamcast.errors import InputError
from streamcast.times import DAY, format_time

if TYPE_CHECKING:
    from streamcast.engine.settings import ForecastSettings
    from streamcast.evaluation.live import LiveScores
    from streamcast.store.past_scores import Part

_LONGEST_BY_DAY_SECONDS = 62 * DAY


def configure(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    add_period_options(parser)
    parser.add_argument("--html", type=Path, metavar="OUT.html", help="write a report with charts")
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.settings.config import load_settings
    from streamcast.store.format_1 import inherit_scores
    from streamcast.store.journal import Journal
    from streamcast.store.past_scores import scores_over
    from streamcast.store.store import Store

    start, end = period_of(args)
    settings = load_settings(args.config)
    site = published_under(settings, args.site)
    check_outputs([args.html], inputs=[args.config, existing_database(settings)])
    with Store(settings.state_dir, shared=True) as store:
        inherit_scores(Journal(store, args.site, site), site)
        parts = scores_over(store, args.site, site, start, end)
    if not any(part.sums.errors.any() for part in parts):
        raise InputError(
            f"no published forecast of {args.site} was scored in that period; "
            "`streamcast backtest` says how forecasts would have done on a history"
        )
    scores = _live_scores(args.site, site, parts, start, end)
    if args.html:
        args.html.write_text(scores.as_page(), encoding="utf-8")
    print(json.dumps(scores.summary(), indent=2) if args.json else scores.as_table())
    return 0


def _live_scores(
    name: str, site: "ForecastSettings", parts: "list[Part]", start: int | None, end: int | None
) -> "LiveScores":
    from streamcast.engine.scores import ErrorSums, RampSums
    from streamcast.evaluation.live import LiveScores
    from streamcast.store.sums import Sums

    first, last, leads = parts[0].start, parts[-1].end, site.grid.leads
    date_length = len("2026-01" if last - first > _LONGEST_BY_DAY_SECONDS else "2026-01-31")
    # That of the period, so that no later change of the farm alters a report.
    capacity = parts[-1].sums.capacity or site.capacity
    total = none = Sums.empty(site.grid).as_shares_of(capacity)
    by_date: dict[str, Sums] = {}
    for part in parts:
        date = format_time(part.start)[:date_length]
        by_date[date] = by_date.get(date, none) + part.sums
        total += part.sums
    notes = []
    if (start is not None and first < start) or (end is not None and last > end):
        notes.append("The period was widened, because older scores are kept as sums of 6 hours.")
    if total.errors[leads:].any():
        notes.append("Leads that only an earlier step or horizon had are left out.")
    return LiveScores(
        site=name,
        # The period may have seen several models.
        settings=site.model_copy(update={"model": "published", "capacity_kw": capacity}),
        start=first,
        end=last,
        errors=ErrorSums(total.errors[:leads]),
        ramps=RampSums(total.ramps),
        by_date={date: ErrorSums(sums.errors[:leads]) for date, sums in by_date.items()},
        notes=tuple(notes),
    )
