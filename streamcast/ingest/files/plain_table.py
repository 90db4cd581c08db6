"""A table whose columns are known by name, in any form that a history may have."""

import re
from pathlib import Path

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import InputError
from streamcast.ingest.files import stamps, time_column, zones
from streamcast.ingest.files.columns import find_column, matching_columns
from streamcast.ingest.files.formats import load_table
from streamcast.ingest.files.notes import NoTableError, Notes, quoted
from streamcast.ingest.files.numbers import is_blank
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.source import read_bytes
from streamcast.ingest.files.table import Table
from streamcast.ingest.files.value_column import ValueReader


class PlainTable:
    """Each column comes as an array with a place for every row. Errors do not name the file.

    Of `options`, those about zones, dates, numbers, the encoding and the sheet apply.
    """

    def __init__(self, path: Path, options: ReadOptions | None = None) -> None:
        self._options = options or ReadOptions()
        self.notes = Notes()
        try:
            self._table = load_table(path, self._options, self.notes)
        except NoTableError as error:
            self._table = _header_alone(path, error)
        self.names = self._table.names
        self.lines, self._cells = self._table.take(range(len(self.names)), self.notes)
        self._reader = ValueReader(self._table, self.lines, self._options, self.notes)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return bool(matching_columns(self._table, name))

    def texts(self, name: str) -> list[str]:
        return [cell.strip() for cell in self._column(name)[1]]

    def numbers(self, name: str) -> Array:
        """NaN where a cell is empty."""
        return self._reader.numbers(*self._column(name)) if self.lines else np.empty(0)

    def times(self, name: str) -> Array:
        """Seconds since the epoch, and NaN where a cell is empty."""
        cells = self.texts(name)
        if not cells:
            return np.empty(0)
        times, offset = stamps.parse_stamps(cells, self._options.date_order, self.notes)
        for row in np.flatnonzero(np.isnan(times)):
            if not is_blank(cells[row]):
                raise InputError(
                    f"line {self.lines[row]}: {quoted(cells[row])} in {quoted(name)} is not a "
                    "time; write one like 2026-01-01T00:10:00Z"
                )
        if (local := np.isnan(offset) & ~np.isnan(times)).any():
            example, titles = cells[local.argmax()], self._table.titles
            zone = time_column.find_zone(name, titles, example, self._options, self.notes)
            offset[local] = zones.offsets(times[local], zone)[0] if zone else 0
        return times - offset

    def _column(self, name: str) -> tuple[int, list[str]]:
        place = find_column(self._table, name, "the column")
        return place, self._cells[place]


def _header_alone(path: Path, otherwise: NoTableError) -> Table:
    """A list with nothing in it, such as that of a farm with no outages."""
    lines = read_bytes(path).decode("utf-8-sig", errors="replace").strip().splitlines()
    if len(lines) != 1:
        raise otherwise
    names = [name.strip('" ') for name in re.split("[,;\t]", lines[0])]
    return Table(",", "", names, names, [[] for _ in names], len(names), iter(()))
