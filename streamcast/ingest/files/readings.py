"""From one file to its readings, in UTC and in our units."""

from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.errors import InputError
from streamcast.ingest.files import source, time_column
from streamcast.ingest.files.columns import Columns, choose_columns
from streamcast.ingest.files.delimited import delimited_table
from streamcast.ingest.files.notes import Notes, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.table import Table
from streamcast.ingest.files.value_column import ValueReader
from streamcast.ingest.files.workbook import ZIP, workbook_table


@dataclass(frozen=True, slots=True)
class Readings:
    """Every array has a row for each reading, in the file's order."""

    times: Indices
    turbine: Indices
    """Places in `turbine_names`."""
    turbine_names: list[str]
    """One empty name where the file has the farm as a whole."""
    values: Array
    """Shape (readings, 3): the quantity, measured wind speed and forecast wind speed."""
    is_energy: bool
    stamped_end: bool


def read_file(path: Path, options: ReadOptions, notes: Notes) -> Readings:
    table = _load_table(path, options, notes)
    columns = choose_columns(table, options)
    lines, taken = table.take(columns.used, notes)
    cells = dict(zip(columns.used, taken, strict=True))

    stamps = cells[columns.time[0]]
    if len(columns.time) == 2:
        stamps = time_column.join_date_and_time(stamps, cells[columns.time[1]])
    time_name = " + ".join(table.names[column] for column in columns.time)
    stamped_end = time_column.is_stamped_end(time_name, stamps[0], options, notes)
    wall, offset = time_column.read_wall_times(stamps, lines, options, notes)
    if not (timed := ~np.isnan(wall)).all():
        cells = {column: list(compress(texts, timed)) for column, texts in cells.items()}
        stamps, lines = list(compress(stamps, timed)), list(compress(lines, timed))
        wall, offset = wall[timed], offset[timed]

    names, turbine = [str(path) if options.file_per_turbine else ""], np.zeros(len(wall), np.int64)
    if columns.turbine is not None:
        notes.tell(f"turbine: {quoted(table.names[columns.turbine])}")
        names, turbine = _number_turbines(cells[columns.turbine])
    values, is_energy = _read_values(ValueReader(table, lines, options, notes), columns, cells)

    times = wall - offset
    if (local := np.isnan(offset)).any():
        zone = time_column.find_zone(
            time_name, table.titles, stamps[local.argmax()], options, notes
        )
        filled = np.count_nonzero(np.nan_to_num(values[:, :, 0]), axis=0) > 0
        times[local] = time_column.place_in_utc(
            wall[local], zone, turbine[local], filled[local], stamped_end, notes
        )
    else:
        unused = ", so --timezone is not used" if options.timezone else ""
        notes.tell(f"time zone: each time gives its own{unused}")

    if len(columns.values) > 1:
        names = [table.names[column] for column in columns.values]
        times, turbine = np.tile(times, len(names)), np.arange(len(names)).repeat(len(times))
    placed = ~np.isnan(times)
    return Readings(
        times[placed].astype(np.int64),
        turbine[placed],
        names,
        np.concatenate(values)[placed],
        is_energy,
        stamped_end,
    )


def _load_table(path: Path, options: ReadOptions, notes: Notes) -> Table:
    data = source.read_bytes(path)
    if not data or data.isspace():
        raise InputError("the file is empty")
    if data.startswith(ZIP):
        table = workbook_table(data, options.sheet, notes)
    else:
        encoding = source.find_encoding(data, options.encoding, notes)
        table = delimited_table(source.text_lines(data, encoding))
    if table is None:
        raise InputError(
            "found no rows with a time and a value, like '2026-01-01 00:10,1520.5'; "
            "give a table as CSV, TSV, gzip or xlsx"
        )
    return table


def _number_turbines(cells: list[str]) -> tuple[list[str], Indices]:
    places: dict[str, int] = {}
    turbine = np.array([places.setdefault(cell, len(places)) for cell in cells])
    return [name.strip() for name in places], turbine


def _read_values(
    reader: ValueReader, columns: Columns, cells: dict[int, list[str]]
) -> tuple[Array, bool]:
    """Shape (columns of the quantity, rows, 3), and whether the quantity stands as energy."""
    values = np.full((len(columns.values), len(reader.lines), 3), np.nan)
    measures = set()
    for place, column in enumerate(columns.values):
        if reader.options.quantity == "power":
            unit_cells = [] if columns.unit is None else cells[columns.unit]
            values[place, :, 0], unit = reader.power(column, cells[column], unit_cells)
            measures.add(unit.measures)
        else:
            given = reader.options.unit
            values[place, :, 0] = reader.speed(column, cells[column], "wind speed", given)
    if len(measures) > 1:
        raise InputError("--power-column names both power and energy; choose one kind")
    if columns.wind is not None:
        values[:, :, 1] = reader.speed(columns.wind, cells[columns.wind], "measured wind")
    if columns.weather is not None:
        values[:, :, 2] = reader.speed(columns.weather, cells[columns.weather], "forecast wind")
    return values, "energy" in measures
