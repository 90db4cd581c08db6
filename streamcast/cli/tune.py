"""`streamcast tune`: searches for better parameters of a model."""

import argparse
import json
import sys

from streamcast.cli.file_options import add_file_options, read_series
from streamcast.cli.jobs_option import add_jobs_option, count, start_workers
from streamcast.cli.model_options import (
    add_model_options,
    chosen_options,
    forecast_settings,
    known_of_files,
)
from streamcast.cli.weather_options import add_weather_options, read_weather_archive
from streamcast.errors import InputError
from streamcast.times import parse_duration


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--budget", type=count, default=30, metavar="N", help="backtests to try (default: 30)")
    add(
        "--final-share",
        type=float,
        default=0.25,
        metavar="SHARE",
        help="the last share of the history, kept back to check the result (default: 0.25)",
    )
    add("--last", metavar="DURATION", help="use only this much of the history's end, as in 90d")
    add("--json", action="store_true", help="print the outcome as JSON")
    add_jobs_option(parser)
    add_model_options(parser)
    add_weather_options(parser)
    add_file_options(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.evaluation.compare import Farm
    from streamcast.evaluation.tune import between, count_steps, split_periods, tune
    from streamcast.evaluation.tune_space import search_space
    from streamcast.evaluation.tune_summary import as_toml, summarise_tuning
    from streamcast.ingest.summary import MIN_REPORTING

    if not 0 < args.final_share < 1:
        raise InputError("--final-share must be between 0 and 1")
    chosen, recipes = chosen_options(args)
    series = read_series(args, **known_of_files(chosen))
    if args.last:
        series = between(series, start=int(series.starts[-1]) - parse_duration(args.last))
    settings = forecast_settings(chosen, series)
    keys = [tunable.key for tunable in search_space(settings, recipes).tunables]
    periods = split_periods(series, settings, args.final_share)
    print(f"searching {', '.join(keys)} in {args.budget} backtests", file=sys.stderr)
    farm = Farm(
        "",
        series,
        settings,
        args.min_reporting or MIN_REPORTING,
        read_weather_archive(args, settings.timezone),
    )
    steps = count_steps(series, settings, periods, args.budget)
    with start_workers(args, args.budget, steps) as workers:
        summary = summarise_tuning(tune(farm, recipes, periods, args.budget, workers))
    print(json.dumps(summary, indent=2) if args.json else as_toml(summary))
    return 0
