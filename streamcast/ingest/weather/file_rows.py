"""From one weather file to its rows, in UTC and in our units."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from itertools import compress
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import stamps, time_column
from streamcast.ingest.files.formats import load_table
from streamcast.ingest.files.notes import Notes, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.table import Table
from streamcast.ingest.files.value_column import ValueReader
from streamcast.ingest.weather.columns import ValueColumn, choose_weather_columns
from streamcast.ingest.weather.points import SOURCE_RULE, Points, is_source_name
from streamcast.ingest.weather.variables import VARIABLES, spelled

_UNREADABLE_SHARE = 0.01
_OPEN_METEO_OFFSET = re.compile(
    r"^latitude longitude elevation utc_offset_seconds .*\n\S+ \S+ \S+ (-?\d{1,5}) ", re.MULTILINE
)
"""Its CSV states one offset above the header, and keeps it even across a clock change."""


@dataclass(frozen=True, slots=True)
class FileRows:
    """Every array has an entry for each row that has its times, in the file's order."""

    sources: list[str]
    source: Indices
    """Places in `sources`."""
    issued_at: Indices | None
    points: Points


def read_rows(path: Path, default_source: str, options: ReadOptions, notes: Notes) -> FileRows:
    table = load_table(path, options, notes)
    columns = choose_weather_columns(table)
    lines, taken = table.take(columns.used, notes, time=[columns.valid_at])
    cells = dict(zip(columns.used, taken, strict=True))
    if unused := [name for place, name in enumerate(table.names) if place not in cells]:
        notes.tell(f"weather columns that are not used: {listed(unused)}")

    places = [place for place in (columns.valid_at, columns.issued_at) if place is not None]
    clocks = [stamps.parse_stamps(cells[place], options.date_order, notes) for place in places]
    if stated := _OPEN_METEO_OFFSET.search(table.titles):
        clocks = [(wall, np.nan_to_num(offset, nan=int(stated[1]))) for wall, offset in clocks]
    for role, place in zip(("valid_at", "issued_at"), places, strict=False):
        if table.names[place] != role:
            notes.tell(f"weather {role}: {quoted(table.names[place])}")
    timed = np.ones(len(lines), bool)
    for place, (wall, _) in zip(places, clocks, strict=True):
        _report_unreadable(table.names[place], cells[place], lines, wall, timed, notes)
        timed &= ~np.isnan(wall)
    if not timed.all():
        cells = {place: list(compress(texts, timed)) for place, texts in cells.items()}
        lines = list(compress(lines, timed))
    valid, *issued = (
        _Times(table, table.names[place], cells[place], wall[timed], offset[timed])
        for place, (wall, offset) in zip(places, clocks, strict=True)
    )

    labels = [""] * len(lines) if columns.source is None else cells[columns.source]
    sources, source = number_sources(labels, default_source)
    issued_at = issued[0].latest_reading(options, notes) if issued else None
    run = source if issued_at is None else issued_at * len(sources) + source
    valid_at = valid.in_order_of_rows(run, options, notes)

    # The power file's decimal mark says nothing about a file that commas separate.
    own_options = replace(options, decimal=None) if table.separator == "," else options
    reader = ValueReader(table, lines, own_options, notes)
    given = {
        name: _read_variable(reader, name, column, cells[column.place])
        for name, column in columns.values.items()
    }
    placed = ~np.isnan(valid_at)
    points = Points.from_given(np.nan_to_num(valid_at).astype(np.int64), given)[placed]
    if not points.has_wind.any():
        raise InputError("no row has a wind speed")
    issued_at = None if issued_at is None else issued_at[placed]
    return FileRows(sources, source[placed], issued_at, points)


@dataclass(frozen=True, slots=True)
class _Times:
    table: Table
    name: str
    cells: list[str]
    wall: Array
    offset: Array
    """NaN where a cell names no zone."""

    def in_order_of_rows(self, run: Indices, options: ReadOptions, notes: Notes) -> Array:
        """Within a run, the order tells the two passes of a repeated hour apart; else NaN."""
        times = self.wall - self.offset
        if (local := np.isnan(self.offset)).any():
            zone, filled = self._zone(options, notes), np.ones(local.sum(), bool)
            wall = self.wall[local]
            times[local] = time_column.place_in_utc(wall, zone, run[local], filled, False, notes)
        return times

    def latest_reading(self, options: ReadOptions, notes: Notes) -> Indices:
        """In an hour that the clock repeats, the later time is the one that cannot flatter."""
        times = self.wall - self.offset
        if (local := np.isnan(self.offset)).any():
            zone = self._zone(options, notes) or UTC
            walls, rows = np.unique(self.wall[local], return_inverse=True)
            moments = (datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone) for wall in walls)
            latest = [max(one.timestamp(), one.replace(fold=1).timestamp()) for one in moments]
            times[local] = np.array(latest)[rows]
        return times.astype(np.int64)

    def _zone(self, options: ReadOptions, notes: Notes) -> tzinfo | None:
        example = self.cells[np.isnan(self.offset).argmax()]
        return time_column.find_zone(self.name, self.table.titles, example, options, notes)


def _report_unreadable(
    name: str, cells: list[str], lines: list[int], wall: Array, timed: Mask, notes: Notes
) -> None:
    if not len(bad := np.flatnonzero(np.isnan(wall) & timed)):
        return
    example = f"line {lines[bad[0]]}: {quoted(cells[bad[0]])} in {quoted(name)} is not a time"
    if len(bad) == timed.sum() or len(bad) > max(1, _UNREADABLE_SHARE * len(cells)):
        raise InputError(
            f"{example}, in {counted(len(bad), 'row')}; write times like 2026-01-01T00:00:00Z"
        )
    notes.warn(f"left out {counted(len(bad), 'row')} with no readable time; {example}")


def number_sources(labels: list[str], default: str) -> tuple[list[str], Indices]:
    names = {label: label.strip() or default for label in dict.fromkeys(labels)}
    places = {name: place for place, name in enumerate(dict.fromkeys(names.values()))}
    for name in places:
        if not is_source_name(name):
            raise InputError(f"{quoted(name)} cannot name a source: {SOURCE_RULE}")
    return list(places), np.array([places[names[label]] for label in labels])


def _read_variable(reader: ValueReader, name: str, column: ValueColumn, cells: list[str]) -> Array:
    variable, header = VARIABLES[name], quoted(reader.table.names[column.place])
    numbers, in_cells = reader.numbers_and_units(column.place, cells)
    stated = column.units | {variable.units.get(spelled(unit.name)) for unit in in_cells}
    if len(stated) > 1:
        raise InputError(f"{header} comes in several units; convert it to one")
    unit = next(iter(stated), None) or variable.own_unit
    if not stated:
        reader.notes.warn(f"{header} has no unit and is taken as {unit.name}")
    if reader.table.names[column.place] != name:
        reader.notes.tell(f"weather {name}: {header}, in {unit.name}")
    values = unit.convert(numbers)
    impossible = np.count_nonzero(variable.is_impossible(values))
    limits = f"outside {variable.least:g} to {variable.most:g} {variable.own_unit.name}"
    if 2 * impossible > np.count_nonzero(~np.isnan(values)):
        units = ", ".join(dict.fromkeys(unit.name for unit in variable.units.values()))
        raise InputError(f"{header} is mostly {limits}; put its unit in the header: {units}")
    if impossible:
        reader.notes.warn(f"{header}: {counted(impossible, 'value')} {limits} read as missing")
    return values
