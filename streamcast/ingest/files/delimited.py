"""From lines of text to rows of cells, whatever separates them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice

from streamcast.errors import InputError
from streamcast.ingest.files.row import Row
from streamcast.ingest.files.table import SAMPLE_ROWS, Table, find_table, is_data

_TRIAL_LINES, _TRIAL_CHARACTERS = 200, 4000
_SPACINGS = (
    re.compile(r"\s{2,}"),
    re.compile(r"\s+(?![\s(\[]|\d\d?:\d\d)"),  # keeps a date with its time, a name with its unit
    re.compile(r"\s+(?![\s(\[])"),
)


def delimited_table(lines: Iterator[str]) -> Table | None:
    head = list(islice(lines, SAMPLE_ROWS))
    # A comma may also be a decimal mark, and a space part of anything, so those come last.
    splitters: list[tuple[str, Callable[[Iterable[str]], Iterator[Row]]]] = [
        *((mark, partial(_separated, separator=mark)) for mark in "\t;|,"),
        *((" ", partial(_spaced, spacing=spacing)) for spacing in _SPACINGS),
    ]
    trial = [line[:_TRIAL_CHARACTERS] for line in filter(str.strip, head)][:_TRIAL_LINES]
    counts = [
        sum(is_data(cells) for line in trial for _, cells in split([line]))
        for _, split in splitters
    ]
    for (separator, split), count in zip(splitters, counts, strict=True):
        if 2 * count > max(counts) and (separator != " " or _is_aligned(split(trial))):
            return find_table(split(chain(head, lines)), separator)
    return None


def _separated(lines: Iterable[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallowed_rows(cells, separator):
                raise InputError(f"line {line}: a quotation mark is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a quotation mark is not closed") from None


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """A quoted cell may hold line breaks, but not lines that are rows of data themselves."""
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(is_data(line.split(separator)) for line in inner)


def _spaced(lines: Iterable[str], spacing: re.Pattern[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, start=1):
        cells = spacing.split(line.strip().removeprefix("# "))
        yield number, [cell.strip('"') for cell in cells]


def _is_aligned(rows: Iterator[Row]) -> bool:
    """Whether the row above the data, if there is one, has a cell for each of its columns."""
    above: list[str] = []
    for _, cells in rows:
        if is_data(cells):
            return len(above) in (0, len(cells))
        if any(character.isalpha() for character in "".join(cells)):
            above = cells
    return False
