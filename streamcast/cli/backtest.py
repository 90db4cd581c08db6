"""`streamcast backtest`: walks through a history file as the daemon would."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli import fleet_backtest
from streamcast.cli.file_options import add_file_options, read_series
from streamcast.cli.model_options import (
    add_model_options,
    chosen_options,
    forecast_settings,
    known_of_files,
)
from streamcast.cli.outputs import check_outputs
from streamcast.cli.weather_options import add_weather_options, read_weather_archive

if TYPE_CHECKING:
    from streamcast.engine.settings import ForecastSettings
    from streamcast.evaluation.backtest import Backtest
    from streamcast.ingest.series import Series
    from streamcast.models.published.recipe import Recipe


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--forecasts", type=Path, metavar="OUT.csv", help="write every forecast")
    add("--report", type=Path, metavar="OUT.html", help="write a report with charts")
    add("--json", action="store_true", help="print the scores as JSON")
    add(
        "--protocol",
        choices=("live", "published"),
        default="live",
        help="published: decompose the whole series first, which USES THE FUTURE (default: live)",
    )
    fleet_backtest.add_fleet_options(parser)
    add_model_options(parser)
    add_weather_options(parser)
    add_file_options(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.evaluation.export import write_forecasts
    from streamcast.evaluation.report.backtest import backtest_report
    from streamcast.evaluation.summary import as_table, summarise
    from streamcast.models.catalog import model_decomposers

    if args.out or any(path.is_dir() for path in args.files):
        return fleet_backtest.execute(args)
    check_outputs([args.forecasts, args.report], inputs=[*args.files, *args.weather_files])
    chosen, recipes = chosen_options(args)
    series = read_series(args, **known_of_files(chosen))
    settings = forecast_settings(chosen, series)
    decomposers = model_decomposers(settings.model, recipes, settings.backend, settings.seed)
    backtest = _run(args, series, settings, recipes)
    if args.forecasts:
        with args.forecasts.open("w", encoding="utf-8", newline="") as file:
            write_forecasts(backtest, file)
    if args.report:
        source = ", ".join(path.name for path in args.files)
        args.report.write_text(backtest_report(backtest, source, decomposers), encoding="utf-8")
    summary = summarise(backtest)
    print(json.dumps(summary, indent=2) if args.json else as_table(summary))
    return 0


def _run(
    args: argparse.Namespace,
    series: "Series",
    settings: "ForecastSettings",
    recipes: dict[str, "Recipe"],
) -> "Backtest":
    from tqdm import tqdm

    from streamcast.evaluation.backtest import count_intervals, run_backtest
    from streamcast.evaluation.published import run_published
    from streamcast.evaluation.summary import with_warm_up_if_short
    from streamcast.ingest.summary import MIN_REPORTING

    weather = read_weather_archive(args, settings.timezone)
    total = count_intervals(series, settings.step_seconds)
    with tqdm(total=total, unit="step", leave=False, disable=None) as bar:
        least = args.min_reporting or MIN_REPORTING
        run = run_published if args.protocol == "published" else run_backtest
        backtest = run(
            series, settings, recipes, progress=bar.update, min_reporting=least, weather=weather
        )
    return backtest if args.protocol == "published" else with_warm_up_if_short(backtest)
