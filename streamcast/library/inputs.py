"""Weather, outages, providers and prices, from tables or files, by the rules of the files."""

from typing import Any, TypeAlias

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.events import DEFAULT_SOURCE, OutagePlan, PriceList, ProviderRun
from streamcast.errors import InputError
from streamcast.ingest.files import ReadOptions, read_price_files, read_provider_files
from streamcast.ingest.files.cells import Distinct
from streamcast.ingest.files.notes import Notes
from streamcast.ingest.files.outages import plans_from, read_outage_file
from streamcast.ingest.files.schemas import number_sources, price_lists, provider_runs
from streamcast.ingest.validation import OUTAGE_FIGURES, PRICE_COLUMNS
from streamcast.ingest.weather.archive import WeatherArchive
from streamcast.ingest.weather.files import FileRows, archive_of, read_weather_files
from streamcast.ingest.weather.points import VARIABLES, Points
from streamcast.library.arguments import (
    FilePath,
    NamedValues,
    Rows,
    is_missing,
    is_pandas,
    paths_in,
    reading,
)
from streamcast.library.site import StandaloneSite

Weather: TypeAlias = "Rows | FilePath | list[FilePath]"
Outages: TypeAlias = "Rows | FilePath"
Providers: TypeAlias = "Rows | FilePath | list[FilePath]"
Prices: TypeAlias = "Rows | FilePath | list[FilePath]"

_PROVIDER_COLUMNS = ("issued_at", "start", "source", "power_kw", "power_mw")
_PRICE_TIMES = ("start", "end", "known_at")
_WEATHER_COLUMNS = ("issued_at", "valid_at", "source", *VARIABLES)
_OUTAGE_COLUMNS = ("announced_at", "start", "end", *OUTAGE_FIGURES)


def _file_options(site: StandaloneSite) -> ReadOptions:
    return ReadOptions(default_timezone=site.timezone)


def weather_of(weather: Weather, site: StandaloneSite, delay_seconds: int | None) -> WeatherArchive:
    with reading() as notes:
        if paths := paths_in(weather):
            return read_weather_files(paths, _file_options(site), delay_seconds, notes)
        return archive_of(_weather_rows(weather, notes), delay_seconds or 0, notes)


def _weather_rows(weather: Weather, notes: Notes) -> list[tuple[str, FileRows]]:
    columns = NamedValues(_with_valid_at(weather), "weather", _WEATHER_COLUMNS)
    if not len(columns):
        return []
    given = {name: columns.numbers(name) for name in VARIABLES if name in columns}
    for name, values in given.items():
        variable = VARIABLES[name]
        impossible = np.count_nonzero(variable.is_impossible(values))
        limits = f"outside {variable.least:g} to {variable.most:g} {variable.own_unit.name}"
        if 2 * impossible > np.count_nonzero(~np.isnan(values)):
            raise InputError(f"the weather's {name} is mostly {limits}; convert it to that unit")
        if impossible:
            notes.warn(f"{impossible:,} of the weather's {name} are {limits}, and count as missing")
    points = Points.from_given(columns.times("valid_at").round().astype(np.int64), given)
    if not points.has_wind.any():
        raise InputError("the weather has no wind speed; it needs wind_ms, or u_ms and v_ms")
    sources = _sources(columns, DEFAULT_SOURCE)
    # Rounded up, so that no run is used before it was issued.
    issued_at = (
        np.ceil(columns.times("issued_at")).astype(np.int64) if "issued_at" in columns else None
    )
    return [("the weather", FileRows(*sources, issued_at, points))]


def _sources(columns: NamedValues, default: str) -> tuple[list[str], Indices]:
    cells = columns.cells("source") if "source" in columns else [None] * len(columns)
    labels = Distinct()
    places = labels.places("" if is_missing(cell) else str(cell) for cell in cells)
    return number_sources(list(labels), places, default)


def _with_valid_at(weather: Any) -> Any:
    """A DataFrame without that column has it as its index."""
    is_indexed = is_pandas(weather, "DataFrame") and is_pandas(weather.index, "DatetimeIndex")
    if is_indexed and "valid_at" not in weather and weather.index.name != "issued_at":
        return weather.rename_axis("valid_at")
    return weather


def plans_of(outages: Outages, site: StandaloneSite, now: int | None) -> list[OutagePlan]:
    """Without announced_at, the outages are one plan as of `now`. None requires that column."""
    if site.quantity != "power":
        raise InputError("a site that forecasts wind speed has no outages")
    if paths := paths_in(outages):
        if len(paths) > 1:
            raise InputError("the outages must be in one file")
        with reading() as notes:
            return read_outage_file(paths[0], site.capacity, _file_options(site), notes)
    columns = NamedValues(outages, "outages", _OUTAGE_COLUMNS)
    if not len(columns):
        return [] if now is None else [OutagePlan(now)]
    figures = [_figures_kw(columns, name) for name in OUTAGE_FIGURES]
    if "announced_at" in columns:
        announced_at = np.ceil(columns.times("announced_at"))
    elif now is None:
        raise InputError(
            "the outages need a column announced_at, "
            "since a forecast may use only those that were known when it was issued"
        )
    elif (is_bare := np.isnan(figures).all(axis=0)).any():
        raise InputError(
            f"outage {is_bare.argmax() + 1}: it needs available_kw or limit_kw; "
            "for a full stop, available_kw is 0"
        )
    else:
        announced_at = np.full(len(columns), now)
    spans = (columns.times(name, may_be_empty=True) for name in ("start", "end"))
    names = (f"outage {number}" for number in range(1, len(columns) + 1))
    with reading() as notes:
        return plans_from(names, [announced_at, *spans, *figures], site.capacity, notes)


def _figures_kw(columns: NamedValues, name: str) -> Array:
    """An infinite figure, if it counted as missing, would cancel its outage."""
    figures_kw = columns.numbers(name)
    for row, cell in enumerate(columns.cells(name) if name in columns else ()):
        if np.isnan(figures_kw[row]) and not is_missing(cell):
            raise InputError(f"outage {row + 1}: {name} is {cell}; give a figure in kW, or None")
    return figures_kw


def provider_runs_of(providers: Providers, site: StandaloneSite) -> list[ProviderRun]:
    """In the order in which they became known."""
    if site.quantity != "power":
        raise InputError("a site that forecasts wind speed has no providers")
    with reading() as notes:
        if paths := paths_in(providers):
            return read_provider_files(paths, site.capacity, _file_options(site), notes)
        if not len(columns := NamedValues(providers, "providers", _PROVIDER_COLUMNS)):
            return []
        sources = _sources(columns, "provider")
        times = columns.times("issued_at"), columns.times("start")
        is_in_mw = "power_mw" in columns and "power_kw" not in columns
        kw = 1000 * columns.numbers("power_mw") if is_in_mw else columns.numbers("power_kw")
        return provider_runs(*sources, *times, kw, site.capacity, notes)


def price_lists_of(
    prices: Prices, site: StandaloneSite, block_seconds: int | None = None
) -> list[PriceList]:
    """In the order in which they became known. A lone row with no end lasts `block_seconds`."""
    with reading() as notes:
        if paths := paths_in(prices):
            return read_price_files(paths, _file_options(site), notes)
        if not len(given := NamedValues(prices, "prices", (*_PRICE_TIMES, *PRICE_COLUMNS))):
            return []
        columns = {name: given.numbers(name) for name in PRICE_COLUMNS if name in given}
        columns |= {
            name: given.times(name, may_be_empty=name != "start")
            for name in _PRICE_TIMES
            if name in given or name == "start"
        }
        return price_lists(columns, block_seconds)
