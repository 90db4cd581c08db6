"""Weather files: which column holds what, and from their rows to an archive of runs."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.events import MOST_SOURCES, WeatherRun
from streamcast.errors import InputError
from streamcast.ingest.files import vocabulary
from streamcast.ingest.files.notes import Notes, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.schemas import default_sources, issue_time_in, opened, read_sources
from streamcast.ingest.files.stamps import column_kind
from streamcast.ingest.files.table import Rows, Table
from streamcast.ingest.files.times import TimeColumns, choose_time, has_days_alone, read_timed_rows
from streamcast.ingest.validation import MOST_POINTS
from streamcast.ingest.weather.archive import WeatherArchive
from streamcast.ingest.weather.points import (
    COMPONENTS,
    HUB_HEIGHT_M,
    RUN_VARIABLES,
    SURFACE_HEIGHT_M,
    VARIABLES,
    Conversion,
    Points,
    spelled,
)
from streamcast.times import format_duration, format_time

_HEADER = "issued_at,valid_at,wind_ms,direction_deg"

_names_valid_time = vocabulary.is_wholly("(valid|target).*")
_OPEN_METEO_OFFSET = re.compile(
    r"^latitude longitude elevation utc_offset_seconds .*\n\S+ \S+ \S+ (-?\d{1,5}) ", re.MULTILINE
)
"""Its CSV states one offset above the header, and keeps it even across a clock change."""
_WORDS = {
    "wind_ms": "(?:forecast_)?(?:wind|wind_?speed|speed|ws|wspd)",
    "direction_deg": "(?:wind_?)?dir(?:ection)?|wd|wdir",
    "u_ms": "(?:wind_)?u(?:_wind)?",
    "v_ms": "(?:wind_)?v(?:_wind)?",
    "gust_ms": "(?:wind_?)?gusts?(?:_speed)?",
    "temperature_c": "(?:air_)?temp(?:erature)?|t(?=2m)",
    "pressure_hpa": "(?:air_|surface_)?pressure|sp",
}
_COLUMN_NAMES = {
    name: re.compile(
        rf"(?:{words})(?:_(?P<unit_above>{units})(?=_))?(?:_?(?:at_)?(?P<height>\d{{1,3}})(?:_?m)?)?"
        rf"(?:_(?P<unit>{units}))?(?:_(?P<unit_below>{units}))?"
    )
    for name, words in _WORDS.items()
    for units in ["|".join(sorted(VARIABLES[name].units, key=len, reverse=True))]
}
_MAY_BE_A_VALUE = re.compile(r"\s*\d{5}(?:[.,]\d*)?\s*")
"""As a time, that would be a spreadsheet's count of days."""


class ValueColumn(NamedTuple):
    place: int
    units: set[Conversion]
    """As the header states them, and a row of units below it."""
    height_m: int


@dataclass(frozen=True, slots=True)
class FileRows:
    """Every array has an entry for each row that has its times, in the file's order."""

    sources: list[str]
    source: Indices
    """Places in `sources`."""
    issued_at: Indices | None
    points: Points


def read_weather_files(
    paths: Sequence[Path],
    options: ReadOptions | None = None,
    delay_seconds: int | None = None,
    notes: Notes | None = None,
) -> WeatherArchive:
    """`delay_seconds` is added to every issue time. Models' starts and bare days need it."""
    notes, tables = notes or Notes(), []
    for path, default_source in default_sources(paths).items():
        with opened(path, _HEADER, options, notes) as table:
            tables.append((str(path), _read_rows(table, default_source, delay_seconds is not None)))
    return archive_of(tables, delay_seconds or 0, notes)


def archive_of(
    tables: Iterable[tuple[str, FileRows]], delay_seconds: int, notes: Notes
) -> WeatherArchive:
    """Each table comes with its name, for errors."""
    by_source: dict[str, list[tuple[Indices | None, Points]]] = defaultdict(list)
    for name, rows in tables:
        if len(sources := sorted({*by_source, *rows.sources})) > MOST_SOURCES:
            raise InputError(
                f"{name}: that makes {len(sources):,} weather sources, and a site can have "
                f"{MOST_SOURCES}; leave out some of {listed(sources)}"
            )
        for place, source in enumerate(rows.sources):
            if (own := (rows.source == place) & rows.points.has_wind).any():
                issued_at = None if rows.issued_at is None else rows.issued_at[own] + delay_seconds
                by_source[source].append((issued_at, rows.points[own]))

    dated: list[WeatherRun] = []
    undated = {}
    for source, parts in sorted(by_source.items()):
        issued_at, points = _in_order(source, parts, notes)
        if issued_at is None:
            undated[source], runs = points, "no issue times"
        else:
            dated += (own_runs := list(_split(source, issued_at, points)))
            runs = counted(len(own_runs), "run")
            _warn_of_hindsight(own_runs, notes)
        notes.tell(
            f"weather source {quoted(source)}: {runs}, for {format_time(points.valid_at.min())} "
            f"to {format_time(points.valid_at.max())}, with {', '.join(points.values)}"
        )
    if delay_seconds and undated:
        notes.warn(
            f"--weather-delay {format_duration(delay_seconds)} adds to issued_at, so it does "
            f"nothing for {listed(list(undated))}"
        )
    return WeatherArchive(tuple(sorted(dated, key=lambda run: run.issued_at)), undated)


def _warn_of_hindsight(runs: list[WeatherRun], notes: Notes) -> None:
    """As when the two times are swapped, or 2026011312 is read as a count of seconds."""
    late = [run for run in runs if run.valid_at[-1] < run.issued_at]
    if 2 * len(late) > len(runs):
        notes.warn(
            f"most runs of {quoted(late[0].source)} come too late for any forecast: the one issued "
            f"at {format_time(late[0].issued_at)} ends at {format_time(late[0].valid_at[-1])}. "
            "Check issued_at, and write it like 2026-01-01T00:00:00Z"
        )


def _in_order(
    source: str, parts: list[tuple[Indices | None, Points]], notes: Notes
) -> tuple[Indices | None, Points]:
    """One source's rows from all files, by issue time and then by valid time, each pair once."""
    issue_times = [issued_at for issued_at, _ in parts if issued_at is not None]
    if 0 < len(issue_times) < len(parts):
        raise InputError(
            f"the weather source {quoted(source)} has issued_at in one file and not in another; "
            "add the column, or give the two different names"
        )
    points = _joined([points for _, points in parts])
    issued_at = np.concatenate(issue_times) if issue_times else np.zeros(len(points), np.int64)
    order = np.lexsort((points.valid_at, issued_at))
    issued_at, points = issued_at[order], points[order]

    repeats = np.r_[False, (np.diff(issued_at) == 0) & (np.diff(points.valid_at) == 0)]
    instant = np.cumsum(~repeats)
    differs = repeats & (np.diff(points.values["wind_ms"], prepend=np.nan) != 0)
    if conflicts := len(np.unique(instant[differs])):
        example = f"{quoted(source)} has several wind speeds for "
        example += format_time(points.valid_at[differs][0])
        if 2 * conflicts > instant[-1]:
            raise InputError(
                f"the weather source {example}, as for most times; add a column issued_at to tell "
                "runs apart, or a column source to tell models, places or heights apart"
            )
        notes.warn(f"{counted(conflicts, 'conflicting repeat')} read as missing: {example}")
    kept = ~repeats & ~np.isin(instant, instant[differs])
    return issued_at[kept] if issue_times else None, points[kept]


def _joined(parts: list[Points]) -> Points:
    values = {
        name: np.concatenate([part.values.get(name, np.full(len(part), np.nan)) for part in parts])
        for name in RUN_VARIABLES
    }
    filled = {name: column for name, column in values.items() if not np.isnan(column).all()}
    return Points(np.concatenate([part.valid_at for part in parts]), filled)


def _split(source: str, issued_at: Indices, points: Points) -> Iterator[WeatherRun]:
    firsts = np.flatnonzero(np.diff(issued_at, prepend=-np.inf)).tolist()
    for first, end in pairwise([*firsts, len(points)]):
        if end - first > MOST_POINTS:
            raise InputError(
                f"the run of {quoted(source)} issued at {format_time(issued_at[first])} has "
                f"{end - first:,} points, and the limit is {MOST_POINTS:,}; "
                "give each run its own issued_at"
            )
        yield points[first:end].as_run(source, int(issued_at[first]))


def _read_rows(table: Table, default_source: str, has_delay: bool) -> FileRows:
    values = _value_columns(table, [spelled(name) for name in table.names])
    if "wind_ms" not in values and not all(name in values for name in COMPONENTS):
        raise InputError(
            f"none of the columns {listed(table.names)} is a wind speed; "
            f"name it wind_ms, or give both u_ms and v_ms. A header such as {_HEADER} is read"
        )
    source = table.named(vocabulary.names_source)[:1]
    used = [*source, *table.unit_column(), *(column.place for column in values.values())]
    times = _time_columns(table, used, has_delay)
    used += [at for time in times for at in time.used]
    if unused := [name for at, name in enumerate(table.names) if at not in used]:
        table.notes.tell(f"weather columns that are not used: {listed(unused)}")
    rows, written = read_timed_rows(table.take(sorted({*used}), times[0].parts), *times)
    for role, one in zip(("valid_at", "issued_at"), written, strict=False):
        if one.name != role:
            table.notes.tell(f"weather {role}: {quoted(one.name)}")
    if stated := _OPEN_METEO_OFFSET.search(table.titles):
        written = [
            replace(one, offset=np.nan_to_num(one.offset, nan=int(stated[1]))) for one in written
        ]

    sources, places = read_sources(rows, source, default_source)
    # In an hour that the clock repeats, the later time is the one that cannot flatter.
    issued_at = written[1].instants(is_later=True).astype(np.int64) if written[1:] else None
    valid_at = written[0].in_utc(places if issued_at is None else issued_at * len(sources) + places)
    given = {name: _read_variable(rows, name, column) for name, column in values.items()}
    placed = ~np.isnan(valid_at)
    points = Points.from_given(np.nan_to_num(valid_at).astype(np.int64), given)[placed]
    if not points.has_wind.any():
        raise InputError("no row has a wind speed")
    return FileRows(
        sources, places[placed], None if issued_at is None else issued_at[placed], points
    )


def _time_columns(table: Table, taken: list[int], has_delay: bool) -> list[TimeColumns]:
    """Those of the valid time, and of any issue time.

    A second time that has no known name is refused, since it may be the issue time.
    """
    kinds = {at: column_kind(cells) for at, cells in enumerate(table.sample) if at not in taken}
    times = [
        at
        for at, kind in kinds.items()
        if kind and not _MAY_BE_A_VALUE.fullmatch(table.sample[at][0])
    ]

    def named(test: vocabulary.NameTest) -> list[int]:
        return [at for at in kinds if kinds[at] and test(table.names[at])]

    issued = table.matching("issued_at") or named(vocabulary.names_issue_time)
    starts = named(vocabulary.names_model_start)
    issued = issued or starts
    issue_time = [issue_time_in(table, at) for at in issued[:1]]
    valid = table.matching("valid_at") or named(_names_valid_time)
    unclear = InputError(
        f"cannot tell the times among {listed(table.names)}; name the time that a row is for "
        "valid_at, and the time when its run could be had issued_at"
    )
    others = [at for at in times if valid and at not in valid and kinds[at] != "clock"]
    try:
        time = choose_time(table, taken=[*taken, *issued, *starts, *others])
    except InputError:
        raise unclear from None
    if len(issued) > 1 or not time.date or (not issued and {*times} - {*time.used}):
        raise unclear
    if issued and issued == starts and not has_delay:
        raise InputError(
            f"{quoted(table.names[issued[0]])} is when the weather model started, and its run "
            "came hours later; give --weather-delay, such as 7h for a global model, or 0s"
        )
    if issued and has_days_alone(table, issued[0]) and not has_delay:
        raise InputError(
            f"{quoted(table.names[issued[0]])} has no time of day, so a run could be used before "
            "it came; give --weather-delay, the time from midnight until it did, or 24h if unsure"
        )
    return [time, *issue_time]


def _value_columns(table: Table, names: list[str]) -> dict[str, ValueColumn]:
    chosen = {}
    for variable, header in _COLUMN_NAMES.items():
        found = [
            ValueColumn(
                place,
                {
                    VARIABLES[variable].units[unit]
                    for unit in match.group("unit_above", "unit", "unit_below")
                    if unit
                },
                int(match["height"] or HUB_HEIGHT_M),
            )
            for place, match in enumerate(map(header.fullmatch, names))
            if match
        ]
        if not found:
            continue
        best = chosen[variable] = min(found, key=lambda one: abs(one.height_m - HUB_HEIGHT_M))
        if rivals := [one for one in found if one.height_m == best.height_m and one != best]:
            both = " and ".join(quoted(table.names[one.place]) for one in (best, rivals[0]))
            raise InputError(f"{both} could each be {variable}; remove or rename one of them")
        surface = [one for one in found if one.height_m == SURFACE_HEIGHT_M]
        if variable == "wind_ms" and surface:
            chosen["wind_10m_ms"] = surface[0]
    _keep_the_wind_nearest_the_hub(chosen)
    return chosen


def _keep_the_wind_nearest_the_hub(chosen: dict[str, ValueColumn]) -> None:
    """A speed at 10 m gives way to u and v at 100 m, and the reverse."""
    heights = {chosen[name].height_m if name in chosen else None for name in COMPONENTS}
    components_m = heights.pop() if len(heights) == 1 else None
    speed = chosen.get("wind_ms")
    if components_m is None or (speed and _is_nearer_the_hub(speed.height_m, components_m)):
        for name in COMPONENTS:
            chosen.pop(name, None)
    elif speed and speed.height_m != components_m:
        del chosen["wind_ms"]
    if chosen.get("wind_10m_ms") == chosen.get("wind_ms"):
        chosen.pop("wind_10m_ms", None)


def _is_nearer_the_hub(height_m: int, other_m: int) -> bool:
    return abs(height_m - HUB_HEIGHT_M) < abs(other_m - HUB_HEIGHT_M)


def _read_variable(rows: Rows, name: str, column: ValueColumn) -> Array:
    variable, notes = VARIABLES[name], rows.table.notes
    header = quoted(rows.table.names[column.place])
    is_speed = name.endswith("_ms")
    unit_column = rows.table.unit_column() if is_speed and not column.units else []
    numbers, found = rows.measured(column.place, is_speed, unit_column)
    speeds = {Conversion(one.name, one.factor) for one in found if one.measures == "speed"}
    stated = column.units | speeds if is_speed else column.units
    if len(stated) > 1:
        raise InputError(f"{header} comes in several units; convert it to one")

    def fits(unit: Conversion) -> bool:
        impossible = variable.is_impossible(unit.convert(numbers))
        return bool(2 * impossible.sum() <= np.isfinite(numbers).sum())

    # Kelvin and pascals are far from the other units' ranges, but km/h is not from m/s.
    is_told_apart = name in ("temperature_c", "pressure_hpa")
    choices = stated or (variable.units.values() if is_told_apart else [variable.own_unit])
    limits = f"outside {variable.least:g} to {variable.most:g} {variable.own_unit.name}"
    if not (unit := next(filter(fits, choices), None)):
        units = ", ".join(dict.fromkeys(unit.name for unit in variable.units.values()))
        raise InputError(f"{header} is mostly {limits}; put its unit in the header: {units}")
    if not stated and unit == variable.own_unit:
        notes.warn(f"{header} has no unit and is taken as {unit.name}")
    if rows.table.names[column.place] != name:
        notes.tell(f"weather {name}: {header}, in {unit.name}")
    values = unit.convert(numbers)
    if impossible := np.count_nonzero(variable.is_impossible(values)):
        notes.warn(f"{header}: {counted(impossible, 'value')} {limits} read as missing")
    return values
