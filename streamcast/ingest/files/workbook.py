"""From an xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from typing import Any

from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, listed, quoted
from streamcast.ingest.files.source import check_size
from streamcast.ingest.files.table import Row, Table, find_table

ZIP = b"PK\x03\x04"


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


def _open_sheets(data: bytes) -> list[Any]:
    import openpyxl  # Slow to load, and most files are not workbooks.

    with _refusing_damage(), warnings.catch_warnings(action="ignore"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        # zipfile never yields more than a member declares.
        check_size(sum(member.file_size for member in members))
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError("this is a zip archive, not an xlsx workbook; unpack it first")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return list(book.worksheets)


def _rows(sheet: Any) -> Iterator[Row]:
    with _refusing_damage():
        sheet.reset_dimensions()  # Some programs declare too small a range.
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, [_text(value) for value in values]


def _text(value: object) -> str:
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


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise.
        raise InputError(f"the workbook is damaged: {quoted(str(error))}") from None
