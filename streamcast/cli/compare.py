"""`streamcast compare`: several models side by side, on one or more farms."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcast.cli import backtest_options as options
from streamcast.cli.file_options import add_file_options
from streamcast.errors import InputError
from streamcast.outputs import REPORT, check_target

if TYPE_CHECKING:
    from streamcast.evaluation.runner import Farm
    from streamcast.models.published.recipe import Recipe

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
    options.add_protocol_option(parser)
    add("--report", type=Path, metavar="OUT.html", help="write a report with charts")
    add("--json", action="store_true", help="print the scores and tests as JSON")
    options.add_worker_options(parser)
    options.add_farm_options(parser, model=False, capacity=False)
    add_file_options(parser)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str) -> list[float]:
    return [float(number) for number in text.split(",")]


def execute(args: argparse.Namespace) -> int:
    from streamcast.evaluation.compare import comparison_text, run_comparison, summarise_comparison
    from streamcast.evaluation.reports import comparison_report
    from streamcast.models.catalog import model_decomposers, recipes_used

    if args.report:
        check_target(args.report, REPORT, options.input_paths(args))
    chosen, recipes = options.chosen_options(args)
    models = list(dict.fromkeys(args.models or DEFAULT_MODELS))
    recipes_used([*models, *chosen.get("extra_members", ())], recipes)
    if len(models) < 2:
        raise InputError(f"a comparison takes two models, as in --models {models[0]},persistence")
    farms = _read_farms(args, chosen, recipes)
    with (
        options.progress_bar(len(models) * sum(len(farm.issue_times) for farm in farms)) as bar,
        options.workers(args, len(farms) * len(models), bar) as workers,
    ):
        published = args.protocol == "published"
        comparison = run_comparison(farms, models, workers, published=published, blocks=args.blocks)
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
        options.write_report(args.report, comparison_report(comparison, decomposers))
    print(json.dumps(summary, indent=2) if args.json else comparison_text(summary))
    return 0


def _read_farms(
    args: argparse.Namespace, chosen: dict[str, Any], recipes: dict[str, "Recipe"]
) -> list["Farm"]:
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
    if args.provider_files and len(histories) > 1:
        raise InputError("--provider is a forecast of one farm; compare one history, or use --join")
    farms = []
    for paths, capacity_kw in zip(histories, capacities, strict=True):
        if len(histories) > 1:
            print(f"== {paths[0]}", file=sys.stderr)
        farms.append(options.read_farm(args, chosen | {"capacity_kw": capacity_kw}, recipes, paths))
    return farms
