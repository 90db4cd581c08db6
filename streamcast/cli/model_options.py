"""The flags that describe the site and its model, shared by backtest, compare and tune."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcast.errors import InputError
from streamcast.times import format_duration

if TYPE_CHECKING:
    from streamcast.engine.settings import ForecastSettings
    from streamcast.ingest.series import Series
    from streamcast.models.published.recipe import Recipe


def add_model_options(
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
    add("--horizon", metavar="DURATION", help="how far ahead to forecast (default: 4h)")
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


def chosen_options(args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, "Recipe"]]:
    """The keys of ForecastSettings that the user has set, and the user's recipes."""
    from streamcast.engine.settings import ForecastSettings

    keys = ForecastSettings.known_keys()
    # These shape no forecast of one file.
    keys = [key for key in keys if key not in ("neighbours", "schedules")]
    flags = {key: getattr(args, key) for key in keys if getattr(args, key, None) is not None}
    flags.pop("timezone", None)  # That flag is the file's zone, for which the site's stands in.
    if args.config is None:
        if args.site:
            raise InputError("--site needs --config, the settings file that describes the site")
        return flags, {}
    from streamcast.settings.fleet import load_fleet_settings

    settings = load_fleet_settings(args.config)
    sites = {site.id: site.model_dump() for site in settings.sites}
    if args.site and args.site not in sites:
        raise InputError(f"{args.config} has no site {args.site!r}, only {', '.join(sites)}")
    from_site = {key: sites[args.site][key] for key in keys} if args.site else {}
    return from_site | flags, dict(settings.recipes)


def known_of_files(chosen: dict[str, Any]) -> dict[str, Any]:
    """What the site says about its files, as keywords for `read_series`."""
    known = {key: chosen.get(key) for key in ("quantity", "capacity_kw")}
    return known | {"default_timezone": chosen.get("timezone")}


def forecast_settings(chosen: dict[str, Any], series: "Series") -> "ForecastSettings":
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
