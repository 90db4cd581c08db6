"""A program that turns a workbook's sheets into text with tabs, in a process of its own.

calamine holds a whole sheet, out to its furthest cell, and aborts when that does not fit. Here its
memory is capped, so a huge or damaged workbook ends only this process.
"""

import csv
import io
import pickle
import sys
from contextlib import suppress
from datetime import datetime, timedelta

MAX_CELLS = 8_000_000
MAX_BYTES = 640 * 2**20


def _cell_text(value: object) -> object:
    if isinstance(value, float):
        # The number 1.234 must not look like the text "1.234", which may be a thousand.
        text = repr(value).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." else text
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return value


def _sheets(data: bytes, wanted: str | None) -> tuple[list[str], dict[str, bytes]]:
    """The names of all sheets, and the text of those that are wanted."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = [one.name for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
    texts = {}
    for name in names:
        if wanted is not None and wanted.casefold() != name.casefold():
            continue
        sheet, text = book.get_sheet_by_name(name), io.BytesIO()
        if sheet.end is None:
            continue
        if (sheet.end[0] + 1) * (sheet.end[1] + 1) > MAX_CELLS:
            raise MemoryError
        lines = io.TextIOWrapper(text, "utf-8", newline="")
        margin = [""] * (sheet.end[1] + 1 - sheet.width)
        rows = ([*margin, *map(_cell_text, row)] for row in sheet.iter_rows())
        csv.writer(lines, delimiter="\t").writerows(rows)
        lines.flush()
        texts[name] = text.getvalue()
    return names, texts


if __name__ == "__main__":
    with suppress(ImportError, ValueError):  # Not every system can cap a process.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
    pickle.dump(_sheets(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
