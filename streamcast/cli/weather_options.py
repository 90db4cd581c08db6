"""The flags of every command that reads weather files."""

import argparse
import sys
from typing import TYPE_CHECKING

from streamcast.cli.file_options import add_repeated_file, read_options
from streamcast.errors import InputError
from streamcast.times import parse_duration

if TYPE_CHECKING:
    from streamcast.ingest.settings import WeatherSettings
    from streamcast.ingest.weather.archive import WeatherArchive


def add_weather_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("weather forecasts")
    holds = "past weather runs, as issued_at,valid_at,wind_ms,direction_deg"
    add_repeated_file(group, "--weather", "weather_files", holds)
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
    delay_seconds = _duration("--weather-delay", args.weather_delay)
    ahead_seconds = _duration("--weather-known-ahead", args.weather_known_ahead)
    timezone = args.weather_timezone or args.timezone
    notes, options = (
        Notes(),
        read_options(args, timezone=timezone, default_timezone=default_timezone),
    )
    try:
        archive = read_weather_files(args.weather_files, options, delay_seconds, notes)
    except InputError as error:
        raise InputError(_with_own_flag(str(error))) from None
    for line in notes.lines:
        print(_with_own_flag(line), file=sys.stderr)
    return archive.known_ahead(ahead_seconds)


def _duration(flag: str, text: str | None) -> int | None:
    try:
        return None if text is None else parse_duration(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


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
