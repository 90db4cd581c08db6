"""From one file to its readings, in UTC and in our units."""

from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.errors import InputError
from streamcast.ingest.files import time_column, where
from streamcast.ingest.files.columns import Columns, choose_columns
from streamcast.ingest.files.formats import load_table
from streamcast.ingest.files.notes import Notes, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.sides import AVAILABLE, Side
from streamcast.ingest.files.table import Table
from streamcast.ingest.files.units import METRES_PER_SECOND, Unit
from streamcast.ingest.files.value_column import ValueReader


@dataclass(frozen=True, slots=True)
class Readings:
    """Every array has a row for each reading, in the file's order."""

    times: Indices
    turbine: Indices
    """Places in `turbine_names`."""
    turbine_names: list[str]
    """One empty name where the file has the farm as a whole."""
    values: Array
    """Shape (readings, 1): the quantity."""
    is_energy: bool
    stamped_end: bool
    sides: dict[Side, Array] = field(default_factory=dict)
    farm_sides: frozenset[Side] = frozenset()
    """Those for which every turbine bears the whole farm's value."""
    turbines_in_columns: bool = False
    is_share: bool = False
    """Each turbine's values are as if it had the whole capacity."""
    label: str = ""
    """The names of the quantity's columns, and their unit."""
    register_limits: dict[float, float] = field(default_factory=dict)
    condition: str = "COLUMN=VALUE"
    """What to suggest for `--where`, if times turn out to have several values."""


def read_file(path: Path, options: ReadOptions, notes: Notes) -> Readings:
    return read_table(load_table(path, options, notes), str(path), options, notes)


def read_table(table: Table, file_name: str, options: ReadOptions, notes: Notes) -> Readings:
    if options.where:
        table = where.only_matching(table, options.where, notes)
    columns = choose_columns(table, options)
    lines, taken = table.take(columns.used, notes, columns.time)
    cells = dict(zip(columns.used, taken, strict=True))

    stamps = cells[columns.time[0]]
    if len(columns.time) == 2:
        stamps = time_column.join_date_and_time(stamps, cells[columns.time[1]])
    time_name = " + ".join(table.names[column] for column in columns.time)
    stamped_end = time_column.is_stamped_end(time_name, stamps, options, notes)
    wall, offset = time_column.read_wall_times(stamps, lines, options, notes)
    if not (timed := ~np.isnan(wall)).all():
        cells = {column: list(compress(texts, timed)) for column, texts in cells.items()}
        stamps, lines = list(compress(stamps, timed)), list(compress(lines, timed))
        wall, offset = wall[timed], offset[timed]

    if columns.plant is not None:
        where.warn_of_several_plants(table.names[columns.plant], cells[columns.plant], notes)
    names, turbine = [file_name if options.file_per_turbine else ""], np.zeros(len(wall), np.int64)
    if columns.turbine is not None:
        notes.tell(f"turbine: {quoted(table.names[columns.turbine])}")
        names, turbine = _number_turbines(cells[columns.turbine])
    reader = ValueReader(table, lines, options, notes)
    values, unit = _read_quantity(reader, columns, cells)
    sides = {side: reader.side(side, at, cells[at], unit) for side, at in columns.sides.items()}

    times = wall - offset
    if (local := np.isnan(offset)).any():
        zone = time_column.find_zone(
            time_name, table.titles, stamps[local.argmax()], options, notes
        )
        filled = np.count_nonzero(np.nan_to_num(values), axis=0) > 0
        times[local] = time_column.place_in_utc(
            wall[local], zone, turbine[local], filled[local], stamped_end, notes
        )
    else:
        unused = ", so --timezone is not used" if options.timezone else ""
        notes.tell(f"time zone: each time gives its own{unused}")

    if len(columns.values) > 1:
        names = [table.names[column] for column in columns.values]
        if len(set(names)) < len(names):
            names = [f"{table.names[column]} (column {column + 1})" for column in columns.values]
        times, turbine = np.tile(times, len(names)), np.arange(len(names)).repeat(len(times))
    placed = ~np.isnan(times)
    return Readings(
        times[placed].astype(np.int64),
        turbine[placed],
        names,
        values.reshape(-1, 1)[placed],
        unit.measures == "energy",
        stamped_end,
        {side: np.tile(column, len(values))[placed] for side, column in sides.items()},
        frozenset(sides if len(values) > 1 else _shares_of_farm(reader, columns, unit)),
        turbines_in_columns=len(values) > 1,
        is_share=unit.measures == "share",
        label=f"{listed([table.names[at] for at in columns.values])}, in {unit.name}",
        register_limits=reader.register_limits,
        condition=where.suggest_condition(table, columns),
    )


def _shares_of_farm(reader: ValueReader, columns: Columns, power_unit: Unit) -> list[Side]:
    """Turbines' capacities in service add up, but their shares in service are averaged."""
    at = columns.sides.get(AVAILABLE)
    is_share = at is not None and reader.capacity_unit(at, power_unit, set()).measures == "share"
    return [AVAILABLE] if is_share else []


def _number_turbines(cells: list[str]) -> tuple[list[str], Indices]:
    places: dict[str, int] = {}
    turbine = np.array([places.setdefault(cell, len(places)) for cell in cells])
    return [name.strip() for name in places], turbine


def _read_quantity(
    reader: ValueReader, columns: Columns, cells: dict[int, list[str]]
) -> tuple[Array, Unit]:
    """Shape (columns of the quantity, rows), and the unit that the file has them in."""
    if reader.options.quantity != "power":
        given = reader.options.unit
        speeds = [reader.speed(at, cells[at], "wind speed", given) for at in columns.values]
        return np.array(speeds), METRES_PER_SECOND
    unit_cells = [] if columns.unit is None else cells[columns.unit]
    read = [reader.power(at, cells[at], unit_cells) for at in columns.values]
    values, units = zip(*read, strict=True)
    if len({unit.measures for unit in units}) > 1:
        raise InputError("--power-column mixes kinds, such as power and energy; choose one")
    return np.array(values), units[0]
