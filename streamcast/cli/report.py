"""`streamcast report`: how a site's published forecasts did over a period."""

import argparse
import json
from pathlib import Path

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


def configure(parser: argparse.ArgumentParser) -> None:
    add_site_argument(parser)
    add_period_options(parser)
    parser.add_argument("--html", type=Path, metavar="OUT.html", help="write a report with charts")
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.evaluation.live import LiveScores
    from streamcast.settings.config import load_settings
    from streamcast.store.format_1 import inherit_scores
    from streamcast.store.journal import Journal
    from streamcast.store.scores import scores_over
    from streamcast.store.store import Store

    start, end = period_of(args)
    settings = load_settings(args.config)
    site = published_under(settings, args.site)
    check_outputs([args.html], inputs=[args.config, existing_database(settings)])
    with Store(settings.state_dir, shared=True) as store:
        inherit_scores(Journal(store, args.site, site), site)
        found = scores_over(store, args.site, site, start, end)
    if found is None:
        raise InputError(
            f"no published forecast of {args.site} was scored in that period; "
            "`streamcast backtest` says how forecasts would have done on a history"
        )
    scores = LiveScores(
        args.site,
        site.model_copy(update={"model": "published", "capacity_kw": found.capacity}),
        found.start,
        found.end,
        found.errors,
        found.ramps,
        found.by_date,
        found.notes,
    )
    if args.html:
        args.html.write_text(scores.as_page(), encoding="utf-8")
    print(json.dumps(scores.summary(), indent=2) if args.json else scores.as_table())
    return 0
