"""The flags that name files: settings, history, weather, providers' forecasts and prices."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcast.errors import InputError
from streamcast.times import parse_duration

if TYPE_CHECKING:
    from streamcast.engine.events import PriceList, ProviderRun
    from streamcast.ingest.files import ReadOptions
    from streamcast.ingest.series import Series
    from streamcast.ingest.settings import WeatherSettings
    from streamcast.ingest.weather.archive import WeatherArchive


def duration(args: argparse.Namespace, name: str) -> int | None:
    """In seconds; None if the flag was not given."""
    try:
        return None if (text := getattr(args, name)) is None else parse_duration(text)
    except InputError as error:
        raise InputError(f"--{name.replace('_', '-')}: {error}") from None


def add_config_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        default=Path("config.toml"),
        metavar="FILE",
        help="the settings (default: %(default)s)",
    )


def add_file_options(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Adds FILE, as `args.files`, and the flags."""
    parser.add_argument(
        "files",
        metavar="FILE",
        type=Path,
        nargs="+",
        help="history as CSV, a workbook or Parquet, or a zip of them",
    ).required = required
    add = parser.add_argument_group(
        "reading files",
        "Needed only where the file does not say. Give a column by its name, or its number from 1.",
    ).add_argument
    add("--time-column", metavar="COLUMN", help="the time, or two columns as DATE,TIME")
    add("--power-column", metavar="COLUMN", help="the values to forecast, or several to sum: A,B")
    add("--where", action="append", metavar="COLUMN=VALUE", help="read only the rows that match")
    add("--turbine-column", metavar="COLUMN", help="the turbines' names, if each has its own rows")
    add("--file-per-turbine", action="store_true", help="each file is one turbine; sum them")
    add("--wind-column", metavar="COLUMN", help="also read this measured wind speed")
    add("--weather-column", metavar="COLUMN", help="also read this forecast wind speed")
    add(
        "--available-column",
        metavar="COLUMN",
        help="the capacity in service (default: available_kw)",
    )
    add(
        "--curtailed-column",
        metavar="COLUMN",
        help="true while the farm is held back (default: curtailed)",
    )
    add(
        "--unit",
        help="W to GW, Wh to GWh, a multiple like 10MW, pu or %% of capacity, m/s, km/h, mph, kn",
    )
    add(
        "--energy",
        choices=("interval", "counter"),
        help="whether energy is each interval's own, or a meter's running total",
    )
    add("--flip-sign", action="store_true", help="the file counts production as negative")
    add(
        "--timezone",
        metavar="ZONE",
        help="the zone of times that name none, as Europe/Berlin or +08:00",
    )
    add(
        "--stamped",
        choices=("start", "end"),
        help="whether a time is the start or the end of its interval",
    )
    add(
        "--file-step",
        metavar="DURATION",
        help="how long a row lasts, where periods are numbered or the step changes: 15min",
    )
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/03")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", help="the file's encoding if names look wrong, as cp1251 or gb18030")
    add("--sheet", help="the sheet to read, if a workbook has several")
    add("--member", metavar="PATTERN", help="the files of a zip to read, such as 'Turbine_*.csv'")
    add("--missing", action="append", metavar="TEXT", help="a number or word that means no value")
    add(
        "--min-reporting",
        type=float,
        metavar="SHARE",
        help="estimate silent turbines while this share reports (default: 0.5)",
    )


def read_series(
    args: argparse.Namespace, paths: Sequence[Path] | None = None, **known: Any
) -> "Series":
    """Reads `paths`, by default all of `args.files`, as one history, and prints how to stderr."""
    from streamcast.ingest.files import read_history

    series = read_history(paths or args.files, read_options(args, **known))
    for note in series.notes:
        print(note, file=sys.stderr)
    return series


def read_options(args: argparse.Namespace, **known: Any) -> "ReadOptions":
    """What the flags say about the files.

    `known` holds fields of ReadOptions that the command has from elsewhere, such as a site's
    `quantity`, `capacity_kw` and `default_timezone`. They go before flags of the same name.
    """
    from streamcast.ingest.files import ReadOptions

    chosen = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)}
    chosen |= {name: tuple(chosen[name] or ()) for name in ("missing", "where")} | known
    given: dict[str, Any] = {name: value for name, value in chosen.items() if value is not None}
    return ReadOptions(**given)


def _add_repeated_file(
    parser: argparse._ActionsContainer, flag: str, dest: str, holds: str
) -> None:
    explained = f"{holds}; may be repeated"
    parser.add_argument(
        flag, dest=dest, type=Path, action="append", default=[], metavar="FILE", help=explained
    )


def add_provider_option(parser: argparse.ArgumentParser) -> None:
    holds = "a provider's past forecasts, as issued_at,start,source,power_kw"
    _add_repeated_file(parser, "--provider", "provider_files", holds)


def add_prices_option(parser: argparse.ArgumentParser) -> None:
    holds = "prices per MWh, as start,price,imbalance_price"
    _add_repeated_file(parser, "--prices", "price_files", holds)


def read_provider_runs(
    args: argparse.Namespace, capacity_kw: float, default_timezone: str | None = None
) -> "list[ProviderRun]":
    """Reads the files of `--provider`, and prints how to stderr."""
    from streamcast.ingest.files import Notes, read_provider_files

    notes, options = Notes(), read_options(args, default_timezone=default_timezone)
    runs = read_provider_files(args.provider_files, capacity_kw, options, notes)
    sys.stderr.writelines(f"{line}\n" for line in notes.lines)
    return runs


def read_price_lists(
    args: argparse.Namespace, default_timezone: str | None = None
) -> "list[PriceList]":
    """Reads the files of `--prices`, and prints how to stderr."""
    from streamcast.ingest.files import Notes, read_price_files

    notes, options = Notes(), read_options(args, default_timezone=default_timezone)
    lists = read_price_files(args.price_files, options, notes)
    sys.stderr.writelines(f"{line}\n" for line in notes.lines)
    return lists


def add_weather_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("weather forecasts")
    holds = "past weather runs, as issued_at,valid_at,wind_ms,direction_deg"
    _add_repeated_file(group, "--weather", "weather_files", holds)
    add = group.add_argument
    add(
        "--weather-delay",
        metavar="DURATION",
        help="how long after the time in the file each run arrived, as after a model's start: 7h",
    )
    add(
        "--weather-known-ahead",
        metavar="DURATION",
        help="how long before its time each value was known, where there is no issued_at: 24h",
    )
    add(
        "--weather-timezone",
        metavar="ZONE",
        help="the zone of weather times that name none (default: as for the history)",
    )


def read_weather_archive(
    args: argparse.Namespace, default_timezone: str | None = None
) -> "WeatherArchive":
    """Reads the files of `--weather`, and prints how to stderr."""
    from streamcast.ingest.files import Notes
    from streamcast.ingest.weather.files import read_weather_files

    if args.weather_delay and not args.weather_files:
        raise InputError("--weather-delay adds to the issue times of --weather FILE; give one")
    delay_seconds = duration(args, "weather_delay")
    ahead_seconds = duration(args, "weather_known_ahead")
    timezone = args.weather_timezone or args.timezone
    options = read_options(args, timezone=timezone, default_timezone=default_timezone)
    notes = Notes()
    try:
        archive = read_weather_files(args.weather_files, options, delay_seconds, notes)
    except InputError as error:
        raise InputError(_with_own_flag(str(error))) from None
    for line in notes.lines:
        print(_with_own_flag(line), file=sys.stderr)
    return archive.known_ahead(ahead_seconds)


def _with_own_flag(advice: str) -> str:
    """Whoever followed the reader's advice would move the history's times too."""
    return advice.replace("--timezone", "--weather-timezone")


def warn_of_sources_not_live(archive: "WeatherArchive", live: "WeatherSettings | None") -> None:
    """A site learns each source by its name, so an import under another name trains nothing."""
    if advice := archive.sources and _advice_on_names(archive.sources, live):
        print(advice, file=sys.stderr)


def _advice_on_names(imported: list[str], live: "WeatherSettings | None") -> str | None:
    from streamcast.engine.events import DEFAULT_SOURCE
    from streamcast.ingest.files.notes import listed
    from streamcast.ingest.weather.open_meteo.service import Query

    if live is None:
        return "warning: the site gets no live weather; add [sites.weather] to its settings"
    table = live.open_meteo
    fetched = [name for one in table.models for name in Query(table, one).places] if table else []
    if not {*fetched, *([DEFAULT_SOURCE] if live.topic else [])}.isdisjoint(imported):
        return None
    if live.topic:
        return (
            f'Live weather messages must give the same "source" as the import, {listed(imported)}, '
            "or they are learned from the start."
        )
    return (
        f"warning: the site fetches {listed(fetched)}, which will be learned from the start, "
        f"since the import has only {listed(imported)}. `streamcast weather` downloads them"
    )
