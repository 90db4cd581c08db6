"""Finds the table among rows of cells: its titles, its header and its data."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from streamcast.errors import InputError
from streamcast.ingest.files import limits, vocabulary
from streamcast.ingest.files.day_rows import by_time
from streamcast.ingest.files.notes import Notes, counted
from streamcast.ingest.files.numbers import is_blank, is_number
from streamcast.ingest.files.row import Row
from streamcast.ingest.files.stamps import stamp_kind
from streamcast.ingest.files.units import is_unit

SAMPLE_ROWS = 400
_SEARCHED_COLUMNS = 100
"""How far to the right the time is looked for."""
_FOOTER_ROWS = 20
_PART_OF_TIME = re.compile(r"\s*\d+(\s*$|[-./:])")
_COMMENT = re.compile(r"\s*(#(?!\d{1,3}\w?\s*$)|//|%)")  # "#7" is a turbine.


@dataclass(frozen=True, slots=True)
class Table:
    separator: str
    """Empty for a workbook."""
    titles: str
    """The text above the header."""
    header: list[str]
    """Empty where the file has none."""
    names: list[str]
    """For each column, its header and any unit from the row below, or else its number."""
    sample: list[list[str]]
    """For each column, those of its first cells that are not blank."""
    usual_width: int
    """How many cells most rows fill."""
    rows: Iterator[Row]

    def body(self) -> Iterator[Row]:
        """The rows, without comments and repeated headers."""
        return (row for row in self.rows if row[1][0][:1].isdigit() or not self._is_aside(row[1]))

    def take(
        self, columns: Sequence[int], notes: Notes, time: Sequence[int] = ()
    ) -> tuple[list[int], list[list[str]]]:
        """The line numbers and these columns' cells. The rest of a wide file is never kept.

        Given which of them hold the `time`, a footer is left out.
        """
        width, most_rows = len(self.names), min(limits.MAX_CELLS // len(columns), limits.MAX_ROWS)
        lines: list[int] = []
        short: list[int] = []
        cells_by_row: list[str] = []
        for line, cells in self.body():
            if len(cells) != width:
                if self.separator and len(cells) < self.usual_width:
                    short.append(line)
                cells = self._fitted(line, cells)
            lines.append(line)
            cells_by_row += [cells[column] for column in columns]
            if len(lines) > most_rows:
                raise InputError(
                    f"line {line} is past the limit of {limits.MAX_CELLS:,} cells or "
                    f"{limits.MAX_ROWS:,} rows; split the file"
                )
        taken = [cells_by_row[place :: len(columns)] for place in range(len(columns))]
        if footer := _footer_rows([taken[columns.index(column)] for column in time]):
            notes.tell(f"footer: {counted(footer, 'row')} from line {lines[-footer]} left out")
            lines, taken = lines[:-footer], [cells[:-footer] for cells in taken]
        if short := [line for line in short if line <= lines[-1]]:
            notes.warn(
                f"{counted(len(short), 'row')} with too few cells, the first at line {short[0]}: "
                "the last columns are taken to be empty"
            )
        return lines, taken

    def _is_aside(self, cells: list[str]) -> bool:
        """A comment, or the header again where exports were joined."""
        if _is_comment(cells[0]):
            return True
        names = set(filter(None, cells))
        if len(names) < 2 or names.isdisjoint(self.header) or is_data(cells):
            return False
        if _uncommented(cells) != self.header:
            raise InputError("a second, different header follows; give each table its own file")
        return True

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.names)
        # Cells that slid sideways would be read from the wrong column.
        shifted = len(_trimmed(cells)) > width or (self.separator == " " and len(cells) < width)
        if shifted and is_data(cells):
            raise InputError(
                f"line {line} has {len(cells)} cells where the table has {width}; "
                "a cell that holds the separator must be in quotation marks"
            )
        return cells + [""] * (width - len(cells))


def _footer_rows(time_cells: list[list[str]]) -> int:
    """How many of the last rows have nothing like a time. One that was cut short still has."""
    last_rows = zip(*(reversed(cells[-_FOOTER_ROWS - 1 :]) for cells in time_cells), strict=True)
    for count, cells in enumerate(last_rows):
        cell = next(filter(str.strip, cells), "")
        if stamp_kind(cell) or _PART_OF_TIME.match(cell):
            return count
    return 0


def sample_of(rows: list[list[str]], width: int) -> list[list[str]]:
    return [
        [row[column] for row in rows if column < len(row) and not is_blank(row[column])]
        for column in range(width)
    ]


def is_data(cells: list[str]) -> bool:
    """Whether a row has a date in it, and room for a value."""
    if len(cells) < 2 or _is_comment(cells[0]):
        return False
    kinds = map(stamp_kind, cells[:_SEARCHED_COLUMNS])
    return any(kind in ("stamp", "date", "number") for kind in kinds)


def find_table(all_rows: Iterator[Row], separator: str) -> Table | None:
    rows = _filled(all_rows)
    head = list(islice(rows, SAMPLE_ROWS))
    first = _first_data_row([cells for _, cells in head])
    if first is None:
        return None
    if spread := by_time(head, rows, first):
        return find_table(spread, separator)
    above = [_uncommented(cells) for _, cells in head[:first]]
    data = [cells for _, cells in head[first:] if is_data(cells)]
    widths = sorted(len(_trimmed(cells)) for cells in data)
    usual_width = widths[len(widths) // 2]
    place = _header_place(above, usual_width)
    if place is None:
        header, width = [], widths[-1]
    else:
        header = above[place]
        width = max(len(header), len(head[place][1]))
        first = next(row for row in range(place + 1, len(head)) if is_data(head[row][1]))
    names = _names(header, above[0 if place is None else place + 1 : first], width)
    return Table(
        separator,
        titles="\n".join(" ".join(cells) for cells in above[:place]),
        header=header,
        names=names,
        sample=sample_of(data, width),
        usual_width=usual_width,
        rows=chain(head[first:], rows),
    )


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    for line, cells in rows:
        if line > limits.MAX_ROWS:
            raise InputError(f"the file is over the limit of {limits.MAX_ROWS:,} rows; split it")
        if len(cells) > limits.MAX_COLUMNS:
            raise InputError(f"line {line} is over the limit of {limits.MAX_COLUMNS:,} columns")
        if cells and (cells[0].strip() or "".join(cells).strip()):
            yield line, cells


def _first_data_row(rows: list[list[str]]) -> int | None:
    """Titles can hold dates too, but not in the data's column with a number beside them."""
    shapes = [_shape(cells) for cells in rows]
    counts = Counter(shape for shape in shapes if shape)
    if not counts:
        return None
    usual = max(counts, key=lambda shape: (shape.has_number, counts[shape]))
    first = shapes.index(usual)
    while first and (above := shapes[first - 1]) and above.time_column == usual.time_column:
        first -= 1
    return first


class _Shape(NamedTuple):
    time_column: int
    has_number: bool


def _shape(cells: list[str]) -> _Shape | None:
    if not is_data(cells):
        return None
    kinds = [stamp_kind(cell) for cell in cells[:_SEARCHED_COLUMNS]]
    dates = [column for column, kind in enumerate(kinds) if kind in ("stamp", "date")]
    column = dates[0] if dates else kinds.index("number")
    return _Shape(column, any(map(is_number, cells[:column] + cells[column + 1 :])))


def _header_place(above: list[list[str]], width: int) -> int | None:
    """The row that names the time, or else the fullest row of words; of equals, the last."""
    ranked = []
    for place, cells in enumerate(above):
        words = [cell for cell in cells if any(map(str.isalpha, cell))]
        if len(cells) < 2 or not words or is_data(cells) or stamp_kind(cells[0]):
            continue
        names_time = any(map(vocabulary.names_time, words))
        wide_enough = len(cells) >= width
        if names_time or (wide_enough and not _is_unit_row(cells)):
            ranked.append((wide_enough, names_time, min(len(words), width), place))
    return max(ranked)[-1] if ranked else None


def _is_unit_row(cells: list[str]) -> bool:
    return any(map(is_unit, cells))


def _names(header: list[str], below: list[list[str]], width: int) -> list[str]:
    units = next(filter(_is_unit_row, below), [])
    names = []
    for column in range(width):
        name, unit = (row[column] if column < len(row) else "" for row in (header, units))
        names.append(" ".join(f"{name or f'column {column + 1}'} {unit}".split()))
    return names


def _is_comment(cell: str) -> bool:
    return bool(_COMMENT.match(cell)) and not is_blank(cell)


def _uncommented(cells: list[str]) -> list[str]:
    return _trimmed([cells[0].lstrip("#/% ").strip('"'), *cells[1:]])


def _trimmed(cells: list[str]) -> list[str]:
    trimmed = [cell.strip() for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed
