"""`streamcast compare`: several models side by side, on one or more farms."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcast.cli.file_options import add_file_options, read_series
from streamcast.cli.jobs_option import add_jobs_option, start_workers
from streamcast.cli.model_options import (
    add_model_options,
    chosen_options,
    forecast_settings,
    known_of_files,
)
from streamcast.cli.outputs import check_outputs
from streamcast.cli.weather_options import add_weather_options, read_weather_archive
from streamcast.errors import InputError

if TYPE_CHECKING:
    from streamcast.evaluation.compare import Farm

DEFAULT_MODELS = ("online", "new-reference", "persistence")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--models",
        "--model",
        type=names,
        action="extend",
        metavar="A,B",
        help="the models to score; the first is tested against each of the others "
        f"(default: {','.join(DEFAULT_MODELS)})",
    )
    add(
        "--capacity-kw",
        dest="capacities_kw",
        type=numbers,
        action="extend",
        metavar="N,N",
        help="the rated power: one for all files, or one for each",
    )
    add("--join", action="store_true", help="the files are parts of one farm's history")
    add(
        "--blocks",
        choices=("files", "months"),
        help="rank the models in each file or month (default: months, if files are few and long)",
    )
    add(
        "--protocol",
        choices=("live", "published"),
        default="live",
        help="published: as in the papers, which USES THE FUTURE (default: live)",
    )
    add("--report", type=Path, metavar="OUT.html", help="write a report with charts")
    add("--json", action="store_true", help="print the scores and tests as JSON")
    add_jobs_option(parser)
    add_model_options(parser, model=False, capacity=False)
    add_weather_options(parser)
    add_file_options(parser)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str) -> list[float]:
    return [float(number) for number in text.split(",")]


def execute(args: argparse.Namespace) -> int:
    from streamcast.evaluation.backtest import count_intervals
    from streamcast.evaluation.compare import run_comparison
    from streamcast.evaluation.comparison_summary import as_text, summarise_comparison
    from streamcast.evaluation.report.comparison import comparison_report
    from streamcast.models.catalog import model_decomposers, recipes_used

    check_outputs([args.report], inputs=[*args.files, *args.weather_files])
    chosen, recipes = chosen_options(args)
    models = list(dict.fromkeys(args.models or DEFAULT_MODELS))
    recipes_used([*models, *chosen.get("extra_members", ())], recipes)
    if len(models) < 2:
        raise InputError(f"a comparison takes two models, as in --models {models[0]},persistence")
    farms = _read_farms(args, chosen)
    steps = sum(count_intervals(farm.series, farm.settings.step_seconds) for farm in farms)
    with start_workers(args, len(farms) * len(models), steps * len(models)) as workers:
        published = args.protocol == "published"
        comparison = run_comparison(
            farms, models, recipes, workers, published=published, blocks=args.blocks
        )
    summary = summarise_comparison(comparison)
    if args.report:
        settings = farms[0].settings
        decomposers = {
            f"{name} of {model}": decomposer
            for model in models
            for name, decomposer in model_decomposers(
                model, recipes, settings.backend, settings.seed
            ).items()
        }
        args.report.write_text(comparison_report(comparison, decomposers), encoding="utf-8")
    print(json.dumps(summary, indent=2) if args.json else as_text(summary))
    return 0


def _read_farms(args: argparse.Namespace, chosen: dict[str, Any]) -> list["Farm"]:
    from streamcast.evaluation.compare import Farm
    from streamcast.ingest.summary import MIN_REPORTING

    joined = args.join or args.file_per_turbine
    histories = [args.files] if joined else [[path] for path in args.files]
    capacities = args.capacities_kw or [chosen.get("capacity_kw")]
    if len(capacities) == 1:
        capacities *= len(histories)
    if len(capacities) != len(histories):
        raise InputError(
            f"--capacity-kw has {len(capacities)} values; give one, "
            f"or one for each farm, of which there are {len(histories)}"
        )
    farms, weather = [], read_weather_archive(args, chosen.get("timezone"))
    for paths, capacity_kw in zip(histories, capacities, strict=True):
        name = ", ".join(map(str, paths))
        if len(histories) > 1:
            print(f"== {name}", file=sys.stderr)
        own = chosen | {"capacity_kw": capacity_kw}
        series = read_series(args, paths, **known_of_files(own))
        settings = forecast_settings(own, series)
        farms.append(Farm(name, series, settings, args.min_reporting or MIN_REPORTING, weather))
    return farms
