"""`streamcast tune`: searches for better parameters of a model."""

import argparse
import json
import sys
from dataclasses import replace

from streamcast.cli import backtest_options as options
from streamcast.cli.file_options import add_file_options, duration
from streamcast.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--budget",
        type=options.count,
        default=30,
        metavar="N",
        help="backtests to try (default: 30)",
    )
    add(
        "--final-share",
        type=float,
        default=0.25,
        metavar="SHARE",
        help="the last share of the history, kept back to check the result (default: 0.25)",
    )
    add("--last", metavar="DURATION", help="use only this much of the history's end, as in 90d")
    add("--json", action="store_true", help="print the outcome as JSON")
    options.add_worker_options(parser)
    options.add_farm_options(parser)
    add_file_options(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.evaluation import tune

    if not 0 < args.final_share < 1:
        raise InputError("--final-share must be between 0 and 1")
    farm = options.read_farm(args, *options.chosen_options(args))
    if (last_seconds := duration(args, "last")) is not None:
        start = int(farm.series.starts[-1]) - last_seconds
        farm = replace(farm, series=tune.between(farm.series, start))
    keys = [tunable.key for tunable in tune.search_space(farm.settings, farm.recipes).tunables]
    periods = tune.split_periods(farm, args.final_share)
    print(f"searching {', '.join(keys)} in {args.budget} backtests", file=sys.stderr)
    with (
        options.progress_bar(tune.count_steps(farm, periods, args.budget)) as bar,
        options.workers(args, args.budget, bar) as workers,
    ):
        summary = tune.tune(farm, periods, args.budget, workers)
    print(json.dumps(summary, indent=2) if args.json else tune.tuning_text(summary))
    return 0
