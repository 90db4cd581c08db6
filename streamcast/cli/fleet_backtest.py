"""`streamcast backtest FOLDER --config fleet.toml --out RESULTS`: all that the settings hold."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli.file_options import read_options
from streamcast.cli.jobs_option import add_jobs_option, start_workers
from streamcast.cli.outputs import check_outputs
from streamcast.errors import InputError
from streamcast.times import parse_duration

if TYPE_CHECKING:
    from streamcast.evaluation.fleet.folder import SiteFiles
    from streamcast.settings.config import Settings

_USAGE = "streamcast backtest FOLDER --config fleet.toml --out RESULTS"
_FOR_ONE_FILE = {
    "forecasts": "--forecasts",
    "report": "--report",
    "site": "--site",
    "weather_files": "--weather",
    "extra_members": "--extra-member",
}


def add_fleet_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "a whole fleet",
        f"{_USAGE} backtests every site, schedule and portfolio in the settings. FOLDER holds "
        "SITE.csv for each site, and may hold SITE_weather.csv and SITE_outages.csv.",
    ).add_argument
    add("--out", type=Path, metavar="RESULTS", help="the folder for the CSV files and the report")
    add("--warm-up", metavar="DURATION", help="how much is left unscored (default: the window)")
    add_jobs_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.evaluation.fleet import summary
    from streamcast.evaluation.fleet.results import result_paths
    from streamcast.evaluation.fleet.run import count_steps, run_fleet
    from streamcast.evaluation.report.fleet import fleet_report
    from streamcast.settings.fleet import load_fleet_settings

    _check_flags(args)
    warm_up_seconds = parse_duration(args.warm_up) if args.warm_up else None
    settings = load_fleet_settings(args.config)
    files = _read_folder(args, settings)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {args.out}: {error.strerror}") from None
    report = args.out / "report.html"
    outputs = [
        *(path for site in settings.sites for path in result_paths(args.out, site.id, site)),
        *(path for p in settings.portfolio_sites() for path in result_paths(args.out, p.id, p)),
    ]
    if args.out.samefile(args.files[0]):
        raise InputError("--out must be another folder, or the results would replace the readings")
    check_outputs([*outputs, report], inputs=[path for own in files.values() for path in own.paths])
    with start_workers(args, len(files), count_steps(settings, files)) as workers:
        results = run_fleet(settings, files, args.out, workers, warm_up_seconds)
    report.write_text(fleet_report(results, args.files[0].resolve().name), encoding="utf-8")
    print(json.dumps(summary.as_data(results), indent=2) if args.json else summary.as_text(results))
    print(f"The report is {report}", file=sys.stderr)
    return 0


def _check_flags(args: argparse.Namespace) -> None:
    from streamcast.engine.settings import ForecastSettings

    if len(args.files) > 1 or not args.files[0].is_dir():
        raise InputError(f"--out is for one folder of sites' files, as in: {_USAGE}")
    if not (args.config and args.out):
        raise InputError(f"a folder needs its settings and a place for the results: {_USAGE}")
    keys = {field.alias or name for name, field in ForecastSettings.model_fields.items()}
    flags = {key: f"--{key.replace('_', '-')}" for key in keys - {"timezone"}} | _FOR_ONE_FILE
    given = [flag for key, flag in flags.items() if getattr(args, key, None) not in (None, [])]
    if given := given + ["--protocol"] * (args.protocol != "live"):
        raise InputError(
            f"{min(given)} is for one file. For a folder, each site's settings are in "
            f"{args.config}, its weather is in SITE_weather.csv, and the results go to {args.out}"
        )


def _read_folder(args: argparse.Namespace, settings: "Settings") -> dict[str, "SiteFiles"]:
    from streamcast.evaluation.fleet.folder import read_site_files

    delay_seconds, files = parse_duration(args.weather_delay or "0s"), {}
    for site in settings.sites:
        files[site.id] = read_site_files(args.files[0], site, read_options(args), delay_seconds)
        for note in files[site.id].series.notes:
            print(f"{site.id}: {note}", file=sys.stderr)
    return files
