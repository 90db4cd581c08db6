"""From a file's bytes to its table, whatever the format. The content tells that, not the name."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NoReturn

from streamcast.errors import InputError
from streamcast.ingest.files import archive, source, split_times, stamps
from streamcast.ingest.files.delimited import delimited_table
from streamcast.ingest.files.notes import NoTableError, Notes, listed, quoted
from streamcast.ingest.files.numbers import is_number
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.parquet import PARQUET, parquet_rows
from streamcast.ingest.files.row import Row
from streamcast.ingest.files.table import SAMPLE_ROWS, Table, find_table
from streamcast.ingest.files.workbook import first_sheet_rows, workbook_table

_EXAMINED_COLUMNS = 20


def load_table(path: Path, options: ReadOptions, notes: Notes) -> Table:
    """The table of a file, or of a zip's only file."""
    data = source.read_bytes(path)
    if archive.is_archive(data):
        found = list(islice(archive.members(data, options.member), 2))
        if len(found) > 1:
            names = listed([name for name, _ in found])
            raise InputError(f"the zip holds several files, such as {names}; unpack it first")
        [(_, data)] = found
    return table_in(data, options, notes)


def table_in(data: bytes, options: ReadOptions, notes: Notes) -> Table:
    if not data or data.isspace():
        raise NoTableError("the file is empty")
    source.refuse_other_formats(data)
    if data.startswith(archive.ZIP):
        return workbook_table(data, options.sheet, notes) or _refuse(first_sheet_rows(data))
    if data.startswith(PARQUET):
        return find_table(parquet_rows(data), "") or _refuse(parquet_rows(data))
    encoding = source.find_encoding(data, options.encoding, notes)
    lines = enumerate(source.text_lines(data, encoding), start=1)
    return delimited_table(source.text_lines(data, encoding)) or _refuse(
        (number, re.split("[,;|\t]", line)) for number, line in lines
    )


def _refuse(rows: Iterator[Row]) -> NoReturn:
    """Says what the likeliest row lacks."""
    example = "like '2026-01-01 00:10,1520.5'"
    head = [
        (line, [cell.strip(' \r\n"') for cell in cells[:_EXAMINED_COLUMNS]])
        for line, cells in islice(rows, SAMPLE_ROWS)
    ]
    for _, cells in head:
        split_times.refuse_split_date(cells)
    numeric = [row for row in head if len(row[1]) > 1 and any(map(is_number, row[1]))]
    for line, cells in numeric:
        for cell in cells:
            if cause := stamps.year_out_of_range(cell):
                raise InputError(f"line {line}: {quoted(cell)} {cause}")
    for line, cells in numeric:
        for cell in cells:
            if stamps.stamp_kind(cell) == "clock":
                raise InputError(
                    f"line {line}: {quoted(cell)} is a time of day, but its row "
                    f"{quoted(','.join(cells))} has no date. A day number does not say which day "
                    "it is; add a column of dates such as 2026-01-01"
                )
    found = f"; line {numeric[0][0]} is {quoted(','.join(numeric[0][1]))}" if numeric else ""
    raise NoTableError(f"found no rows with a time and a value, {example}{found}")
