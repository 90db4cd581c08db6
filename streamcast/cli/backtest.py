"""`streamcast backtest`: goes through a history file, or a folder of them, as the daemon would."""

import argparse
import json
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from streamcast.cli import backtest_options as options
from streamcast.cli.file_options import add_file_options, duration, read_options
from streamcast.errors import InputError
from streamcast.outputs import FORECASTS, REPORT, check_target, holds_data, replacing

if TYPE_CHECKING:
    from streamcast.evaluation.fleet import Fleet
    from streamcast.evaluation.runner import Farm
    from streamcast.evaluation.scoring import Backtest

_FOLDER_USAGE = "streamcast backtest FOLDER --config fleet.toml --out RESULTS"
_REPORT_NAME = "report.html"
_USES_FUTURE = "published: uses the future"
_FOR_ONE_FILE = {
    "forecasts": "--forecasts",
    "report": "--report",
    "site": "--site",
    "weather_files": "--weather",
    "provider_files": "--provider",
    "extra_members": "--extra-member",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--forecasts", type=Path, metavar="OUT.csv", help="write every forecast")
    add("--report", type=Path, metavar="OUT.html", help="write a report with charts")
    add("--json", action="store_true", help="print the scores as JSON, with every lead")
    add("--warm-up", metavar="DURATION", help="how much is left unscored (default: the window)")
    options.add_protocol_option(parser)
    parser.add_argument_group(
        "a whole fleet",
        f"{_FOLDER_USAGE} backtests every site, schedule and portfolio in the settings. FOLDER "
        "holds SITE.csv for each site, and may hold SITE_weather.csv, SITE_outages.csv, "
        "SITE_providers.csv and SITE_prices.csv.",
    ).add_argument("--out", type=Path, metavar="RESULTS", help="the folder for the results")
    options.add_worker_options(parser)
    options.add_farm_options(parser)
    add_file_options(parser)


def execute(args: argparse.Namespace) -> int:
    if args.out or any(path.is_dir() for path in args.files):
        _backtest_folder(args)
    else:
        _backtest_file(args)
    return 0


def _backtest_file(args: argparse.Namespace) -> None:
    from streamcast.evaluation.reports import backtest_report
    from streamcast.evaluation.summary import Result, site_text
    from streamcast.models.catalog import model_decomposers

    if args.scheduler:
        raise InputError(f"--scheduler is for many backtests, as in: {_FOLDER_USAGE}")
    inputs = options.input_paths(args)
    if args.forecasts:
        check_target(args.forecasts, FORECASTS, inputs)
    if args.report:
        check_target(args.report, REPORT, [*inputs, *filter(None, [args.forecasts])])
    farm = options.read_farm(args, *options.chosen_options(args))
    settings = farm.settings
    decomposers = model_decomposers(settings.model, farm.recipes, settings.backend, settings.seed)
    backtest = _run(args, farm)
    result = Result.of(farm.name, backtest)
    if args.report:
        source = ", ".join(path.name for path in args.files)
        options.write_report(args.report, backtest_report(backtest, result, source, decomposers))
    print(json.dumps(result.summary, indent=2) if args.json else site_text(result))


def _run(args: argparse.Namespace, farm: "Farm") -> "Backtest":
    from streamcast.evaluation.backtest import ForecastWriter, backtest_for_report, run_published

    warm_up_seconds = duration(args, "warm_up")
    if warm_up_seconds is not None and args.protocol == "published":
        raise InputError("--protocol published scores the last 20%; leave out --warm-up")
    with ExitStack() as stack:
        progress = stack.enter_context(options.progress_bar(len(farm.issue_times))).update
        file = None
        if args.forecasts:
            draft = stack.enter_context(options.replacing_aloud(args.forecasts))
            file = stack.enter_context(draft.open("w", encoding="utf-8", newline=""))
        if args.protocol == "published":
            backtest = run_published(farm, progress=progress)
            if file:
                column = "protocol" if backtest.uses_future else ""
                writer = ForecastWriter(file, farm.settings, column, lambda _: _USES_FUTURE)
                writer.write_kept(backtest)
            return backtest
        writers = [ForecastWriter(file, farm.settings)] if file else []
        return backtest_for_report(farm, warm_up_seconds, progress, writers)


def _backtest_folder(args: argparse.Namespace) -> None:
    from streamcast.evaluation.fleet import run_fleet, survey_fleet
    from streamcast.evaluation.reports import fleet_report
    from streamcast.evaluation.summary import fleet_text

    fleet, out = _fleet(args), args.out
    names = fleet.result_names
    _check_results_folder(out, names, [*fleet.input_paths, args.config])
    with options.progress_bar() as bar, options.workers(args, len(fleet.sites), bar) as workers:
        surveys = survey_fleet(fleet, workers)
        for name, survey in surveys.items():
            for note in survey.notes:
                bar.write(f"{name}: {note}", sys.stderr)
        bar.reset(sum(len(survey.issue_times) for survey in surveys.values()))
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {out}: {error.strerror}") from None
        # An earlier run's results stay whole until this one has succeeded.
        with TemporaryDirectory(prefix=".streamcast-", dir=out) as drafts:
            results = run_fleet(fleet, surveys, Path(drafts), workers)
            report = fleet_report(results, fleet.folder.resolve().name, names)
            bar.close()
            _replace_results(out, Path(drafts), names, report)
    data = {result.id: result.data for result in results}
    print(json.dumps(data, indent=2) if args.json else fleet_text(results))
    print(f"The report is {out / _REPORT_NAME}", file=sys.stderr)


def _fleet(args: argparse.Namespace) -> "Fleet":
    from streamcast.engine.settings import ForecastSettings
    from streamcast.evaluation.fleet import Fleet
    from streamcast.settings.config import load_fleet_settings

    folder, *others = args.files
    if not folder.exists():
        raise InputError(f"there is no folder {folder}")
    if others or not folder.is_dir():
        raise InputError(f"--out is for one folder of sites' files, as in: {_FOLDER_USAGE}")
    if not (args.config and args.out):
        raise InputError(
            f"a folder needs its settings and a place for the results: {_FOLDER_USAGE}"
        )
    if args.out.exists() and args.out.samefile(folder):
        raise InputError("--out must be another folder, or the results would replace the readings")
    keys = {field.alias or name for name, field in ForecastSettings.model_fields.items()}
    flags = {key: f"--{key.replace('_', '-')}" for key in keys - {"timezone"}} | _FOR_ONE_FILE
    given = [flag for key, flag in flags.items() if getattr(args, key, None) not in (None, [])]
    if given := given + ["--protocol"] * (args.protocol != "live"):
        raise InputError(
            f"{min(given)} is for one file. For a folder, each site's settings are in "
            f"{args.config}, its other inputs are in SITE_weather.csv and SITE_providers.csv, "
            f"and the results go to {args.out}"
        )
    return Fleet.of(
        folder,
        load_fleet_settings(args.config),
        args.min_reporting,
        options=read_options(args),
        weather_delay_seconds=duration(args, "weather_delay"),
        weather_known_ahead_seconds=duration(args, "weather_known_ahead"),
        feed_delay_seconds=duration(args, "feed_delay") or 0,
        warm_up_seconds=duration(args, "warm_up"),
    )


def _check_results_folder(out: Path, names: list[str], inputs: list[Path]) -> None:
    name, count = Counter(name.casefold() for name in names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} results would be named {name}; change an id in the settings")
    if out.is_dir():
        for name, kind in {_REPORT_NAME: REPORT, **dict.fromkeys(names, FORECASTS)}.items():
            # Only a link can lead to an input, and thousands of sites have many of both.
            check_target(out / name, kind, inputs if (out / name).is_symlink() else ())


def _replace_results(out: Path, drafts: Path, names: list[str], report: str) -> None:
    """Only what the earlier report lists as its own is removed."""
    from streamcast.evaluation.reports import files_of_report
    from streamcast.ingest.files.notes import counted

    report_path = out / _REPORT_NAME
    earlier = set(files_of_report(report_path)) if holds_data(report_path) else set()
    replaced = sum(holds_data(out / name) for name in (*names, _REPORT_NAME))
    for name in names:
        (drafts / name).replace(out / name)
    with replacing(report_path) as draft:
        draft.write_text(report, encoding="utf-8")
    if replaced:
        print(f"Replaced {counted(replaced, 'file')} of an earlier run in {out}", file=sys.stderr)
    for path in sorted({*out.glob("*.csv")} - {out / name for name in names}):
        if holds_data(path) and FORECASTS.is_own(path):
            if path.name in earlier:
                path.unlink()
                print(f"Removed {path}, which was of an earlier run", file=sys.stderr)
            else:
                print(f"{path} is not of this run, and was left as it is", file=sys.stderr)
