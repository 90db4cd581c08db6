"""What backtest, compare and tune share: the flags of a farm and of workers, and their outputs."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from streamcast.cli.file_options import (
    add_provider_option,
    add_weather_options,
    duration,
    read_provider_runs,
    read_series,
    read_weather_archive,
)
from streamcast.errors import InputError
from streamcast.outputs import holds_data, replacing
from streamcast.times import format_duration

if TYPE_CHECKING:
    from tqdm import tqdm

    from streamcast.engine.settings import ForecastSettings
    from streamcast.evaluation.runner import Farm
    from streamcast.evaluation.workers import Workers
    from streamcast.ingest.series import Series
    from streamcast.models.published.recipe import Recipe

_FOR_A_FOLDER = ("neighbours", "schedules")


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def add_protocol_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--protocol",
        choices=("live", "published"),
        default="live",
        help="published: decompose the whole series first, which USES THE FUTURE (default: live)",
    )


def add_worker_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("many backtests").add_mutually_exclusive_group().add_argument
    add("--jobs", type=count, metavar="N", help="how many run at once (default: one for each core)")
    add("--scheduler", metavar="tcp://HOST:8786", help="run them on this Dask scheduler's workers")


def add_farm_options(
    parser: argparse.ArgumentParser, *, model: bool = True, capacity: bool = True
) -> None:
    """A command that takes several models, or several capacities, adds those flags itself."""
    add = parser.add_argument_group("site and model").add_argument
    if capacity:
        add("--capacity-kw", type=float, metavar="N", help="the farm's rated power")
    if model:
        add("--model", metavar="NAME", help="a built-in model or a recipe (default: online)")
    add("--quantity", choices=("power", "wind_speed"), help="what to forecast (default: power)")
    add(
        "--step",
        metavar="DURATION",
        help="the length of an interval, a multiple of the file's (default: the file's)",
    )
    add("--horizon", metavar="DURATION", help="how far ahead to forecast, up to 15d (default: 4h)")
    add(
        "--window",
        metavar="DURATION",
        help="how much recent history a forecast looks at (default: 7d)",
    )
    add("--refit", metavar="DURATION", help="how often the model is retrained (default: 6h)")
    add(
        "--memory",
        metavar="DURATION",
        help="history of this age counts half in training; 0s uses only the window (default: 60d)",
    )
    add(
        "--ramp-share",
        type=float,
        metavar="SHARE",
        help="a change by this share of capacity within an hour is a ramp (default: 0.15)",
    )
    add(
        "--extra-member",
        dest="extra_members",
        action="append",
        metavar="NAME",
        help="a further model for online to mix in; may be repeated",
    )
    add(
        "--backend",
        choices=("compiled", "reference"),
        help="reference takes VMD and EMD from slower outside libraries (default: compiled)",
    )
    add("--seed", type=int, help="seeds the model's random weights (default: 0)")
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="a settings file, for its recipes, for --site, or to backtest a folder",
    )
    add("--site", metavar="ID", help="with --config: start from this site's settings")
    add(
        "--feed-delay",
        metavar="DURATION",
        help="each interval is known only this long after its end, as in 31d (default: 0s)",
    )
    add_provider_option(parser)
    add_weather_options(parser)


def chosen_options(args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, "Recipe"]]:
    """The site's keys that the user has set, and the user's recipes."""
    from streamcast.engine.settings import ForecastSettings

    keys = [*ForecastSettings.known_keys(), "min_reporting"]
    keys = [key for key in keys if key not in _FOR_A_FOLDER]
    flags = {key: getattr(args, key) for key in keys if getattr(args, key, None) is not None}
    flags.pop("timezone", None)  # That flag is the file's zone, for which the site's stands in.
    if args.config is None:
        if args.site:
            raise InputError("--site needs --config, the settings file that describes the site")
        return flags, {}
    from streamcast.settings.config import load_fleet_settings

    settings = load_fleet_settings(args.config)
    sites = {site.id: site.model_dump() for site in settings.sites}
    if args.site and args.site not in sites:
        raise InputError(f"{args.config} has no site {args.site!r}, only {', '.join(sites)}")
    site = sites.get(args.site, {})
    if left_out := " and ".join(key for key in _FOR_A_FOLDER if site.get(key)):
        print(f"The site's {left_out} are left out: they need `backtest FOLDER`.", file=sys.stderr)
    return {key: site[key] for key in keys if site} | flags, dict(settings.recipes)


def input_paths(args: argparse.Namespace) -> list[Path]:
    return [*args.files, *args.weather_files, *args.provider_files, *filter(None, [args.config])]


def read_farm(
    args: argparse.Namespace,
    chosen: dict[str, Any],
    recipes: dict[str, "Recipe"],
    paths: Sequence[Path] = (),
) -> "Farm":
    """`paths` stand in for the command's history files."""
    from streamcast.evaluation.runner import Farm
    from streamcast.ingest.files.notes import as_typed
    from streamcast.ingest.summary import MIN_REPORTING

    paths, chosen = paths or args.files, dict(chosen)
    known = {key: chosen.get(key) for key in ("quantity", "capacity_kw", "min_reporting")}
    min_reporting = chosen.pop("min_reporting", MIN_REPORTING)
    series = read_series(args, paths, default_timezone=chosen.get("timezone"), **known)
    settings = _forecast_settings(chosen, series)
    if args.provider_files and settings.quantity != "power":
        raise InputError("--provider is a forecast of power, and not of wind speed")
    farm = Farm(
        series,
        settings,
        recipes,
        as_typed(", ".join(map(str, paths))),
        min_reporting,
        read_weather_archive(args, settings.timezone),
        read_provider_runs(args, settings.capacity, settings.timezone),
        feed_delay_seconds=duration(args, "feed_delay") or 0,
    )
    farm.check()
    return farm


def _forecast_settings(chosen: dict[str, Any], series: "Series") -> "ForecastSettings":
    """Completes `chosen` with the file's step, and checks it."""
    from pydantic import ValidationError

    from streamcast.engine.settings import ForecastSettings

    if chosen.get("quantity", "power") == "power" and chosen.get("capacity_kw") is None:
        raise InputError("--capacity-kw is required: the farm's rated power in kW")
    file_step = format_duration(series.step_seconds)
    try:
        settings = ForecastSettings.model_validate({"step": file_step} | chosen)
    except ValidationError as error:
        problem = error.errors()[0]
        flag = "".join(f"--{str(key).replace('_', '-')}: " for key in problem["loc"][:1])
        message = problem["msg"].removeprefix("Value error, ")
        hint = "; set it with --step" if message.startswith("step") and "step" not in chosen else ""
        raise InputError(flag + message + hint) from None
    if settings.step_seconds % series.step_seconds:
        raise InputError(f"--step must be a multiple of the file's step, which is {file_step}")
    return settings


def progress_bar(steps: int | None = None) -> "tqdm[NoReturn]":
    from tqdm import tqdm

    return tqdm(total=steps, unit="step", unit_scale=True, leave=False, disable=None)


def workers(args: argparse.Namespace, tasks: int, bar: "tqdm[NoReturn]") -> "Workers":
    from streamcast.evaluation.workers import Workers, usable_cores

    if args.scheduler:
        from streamcast.evaluation.cluster import Cluster

        return Cluster(args.scheduler, bar.update)
    return Workers(min(args.jobs or usable_cores(), tasks), bar.update)


@contextmanager
def replacing_aloud(path: Path) -> Iterator[Path]:
    existed = holds_data(path)
    with replacing(path) as draft:
        yield draft
    if existed:
        print(f"Replaced the earlier {path}", file=sys.stderr)


def write_report(path: Path, page: str) -> None:
    with replacing_aloud(path) as draft:
        draft.write_text(page, encoding="utf-8")
