"""From an xlsx workbook to rows of cells."""

import io
import warnings
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Any

from streamcast.errors import InputError
from streamcast.ingest.files import source
from streamcast.ingest.files.archive import open_zip
from streamcast.ingest.files.notes import Notes, listed, quoted
from streamcast.ingest.files.row import Row
from streamcast.ingest.files.table import Table, find_table


def workbook_table(data: bytes, sheet_name: str | None, notes: Notes) -> Table | None:
    sheets = _open_sheets(data)
    if sheet_name is not None:
        names = [sheet.title for sheet in sheets]
        sheets = [sheet for sheet in sheets if sheet.title.casefold() == sheet_name.casefold()]
        if not sheets:
            raise InputError(f"--sheet {sheet_name!r} is not among {listed(names)}")
    tables = {sheet.title: table for sheet in sheets if (table := find_table(_rows(sheet), ""))}
    if len(tables) > 1:
        raise InputError(f"the sheets {listed(list(tables))} all hold data; choose with --sheet")
    for title, table in tables.items():
        notes.tell(f"sheet: {quoted(title)}")
        return table
    return None


def first_sheet_rows(data: bytes) -> Iterator[Row]:
    for sheet in _open_sheets(data)[:1]:
        yield from _rows(sheet)


def _open_sheets(data: bytes) -> list[Any]:
    import openpyxl  # Slow to load, and most files are not workbooks.

    open_zip(data)  # For its limits.
    with source.refusing_damage("workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return list(book.worksheets)


def _rows(sheet: Any) -> Iterator[Row]:
    with source.refusing_damage("workbook"):
        sheet.reset_dimensions()  # Some programs declare too small a range.
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, [cell_text(value) for value in values]


def cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float):
        return f"{value:.17g}" if value.is_integer() else f"{value:.16e}"  # Never like "1.234".
    return "" if value is None else str(value)
