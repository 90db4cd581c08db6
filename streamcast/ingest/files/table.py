"""The one table that every kind of file is read from: its columns by name, and their cells."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress, islice
from operator import itemgetter
from typing import Self

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import layout, source, stamps, units, vocabulary
from streamcast.ingest.files.cells import (
    Cells,
    distinct,
    find_codes,
    is_blank,
    is_number,
    marks_shown,
    parse_numbers,
)
from streamcast.ingest.files.layout import Block, Row, is_data
from streamcast.ingest.files.notes import NoTableError, Notes, as_typed, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.units import Unit

DAY_ROW_VALUES = "value at each time"
"""The name of the column into which a row for each day is turned."""

_FOOTER_ROWS = 20
_UNREADABLE_SHARE = 0.05
_PART_OF_TIME = re.compile(r"\s*\d+(\s*$|[-./:])")


@dataclass(frozen=True, slots=True)
class Table:
    """What the top of a file shows, and the rest of its rows, which can be taken once."""

    options: ReadOptions
    notes: Notes
    separator: str
    titles: str
    """The text above the header."""
    header: list[str]
    """Empty where the file has none."""
    names: list[str]
    """For each column, all that the header's rows say of it, or else its number."""
    expected_rows: int
    """As far as is known before they are read."""
    period_seconds: int | None = None
    """The length of numbered periods, where the header shows it."""
    sample: list[list[str]] = field(default_factory=list)
    """For each column, those of its first cells that are not blank."""
    blocks: Iterator[Block] = field(default_factory=lambda: iter(()))
    """Each row has a cell for every name."""

    @property
    def commas_only_separate(self) -> bool:
        return self.separator == "," and not any("," in cell for cell in chain(*self.sample))

    def with_rows(self, blocks: Iterator[Block]) -> Self:
        head: list[Block] = []
        for block in blocks:
            head.append(block)
            if 2 * sum(len(one.rows) for one in head) >= layout.BLOCK_ROWS:
                break
        rows = [cells for block in head for cells in block.rows]
        # Not a footer, but those rows too whose date stands only further up.
        dated = layout.time_places(next(filter(is_data, rows), [""]))
        rows = [
            row
            for row in rows
            if is_data(row) or (not row[min(dated)] and any(map(is_number, row)))
        ]
        sample = [
            [row[at] for row in rows if not is_blank(row[at])] for at in range(len(self.names))
        ]
        return replace(self, sample=sample, blocks=chain(head, blocks))

    def matching(self, name: str) -> list[int]:
        """Of the ways to spell a name, the strictest that fits any column."""
        name = as_typed(name)
        for spelling in (str.strip, str.casefold, vocabulary.folded):
            for names in (self.names, self.header):
                places = [at for at, known in enumerate(names) if spelling(known) == spelling(name)]
                if places and spelling(name):
                    return places
        numbers = [str(place + 1) for place in range(len(self.names))]
        return [numbers.index(name.strip())] if name.strip() in numbers else []

    def find(self, name: str, flag: str = "the column") -> int:
        if not (places := self.matching(name)):
            hint = "" if "".join(self.names).isascii() else "; if they look wrong, give --encoding"
            raise InputError(f"{flag} {name!r} is not among the columns {listed(self.names)}{hint}")
        if len(places) > 1:
            numbers = " or ".join(str(place + 1) for place in places)
            raise InputError(f"several columns are named {name!r}; give {flag} a number: {numbers}")
        return places[0]

    def find_several(self, names: str | None, flag: str) -> list[int]:
        if names is None:
            return []
        parts = [names] if self.matching(names) else names.split(",")
        return list(dict.fromkeys(self.find(part, flag) for part in parts))

    def where(self, conditions: Sequence[str]) -> Self:
        """A row must match for every column that is named, by any of the values given for it."""
        wanted: defaultdict[int, set[str | float]] = defaultdict(set)
        for condition in conditions:
            name, is_split, value = condition.partition("=")
            if not is_split:
                raise InputError(f"--where {condition!r} is not of the form COLUMN=VALUE")
            wanted[self.find(name, "--where")].add(comparable(as_typed(value)))

        def matching(block: Block) -> Block:
            for at, values in wanted.items():
                cells = [row[at] for row in block.rows]
                is_wanted = {cell: comparable(cell) in values for cell in set(cells)}
                kept = [is_wanted[cell] for cell in cells]
                block = Block([*compress(block.lines, kept)], [*compress(block.rows, kept)])
            return block

        blocks = (block for block in map(matching, self.blocks) if block.rows)
        table = replace(self, expected_rows=0).with_rows(blocks)
        described = " and ".join(map(quoted, conditions))
        if not any(table.sample):
            offers = (f"{quoted(self.names[at])} has {self.offered(at)}" for at in wanted)
            raise NoTableError("; ".join([f"no row matches --where {described}", *offers]))
        self.notes.tell(f"rows: only those with {described}")
        return table

    def named(self, test: vocabulary.NameTest) -> list[int]:
        return [at for at, name in enumerate(self.names) if test(name)]

    def unit_column(self) -> list[int]:
        """The one, if any, whose cells are units, or a historian's tags such as "WF1.P_kW"."""
        for at, (name, cells) in enumerate(zip(self.names, self.sample, strict=True)):
            if vocabulary.names_signal(name):
                if any(map(units.units_in_name, set(cells))):
                    return [at]
            # "W" alone is as likely a wind direction.
            elif all(map(units.is_unit, cells)) and any(len(one.strip()) > 1 for one in cells):
                return [at]
        return []

    def offered(self, column: int) -> str:
        return listed(list(dict.fromkeys(self.sample[column])))

    def take(self, columns: Sequence[int], time: Sequence[int] = ()) -> "Rows":
        """The other columns are never kept. Given where the `time` is, a footer is left out."""
        _check_cells(self.expected_rows, len(columns))
        lines = array("q")
        cells = {at: Cells() for at in columns}
        for block in self.blocks:
            _check_cells(len(lines) + len(block.rows), len(columns))
            lines.extend(block.lines)
            for at, column in cells.items():
                column.extend(list(map(itemgetter(at), block.rows)))
        rows = Rows(self, np.frombuffer(lines, np.int64), cells)
        if footer := _footer_rows([cells[at] for at in time]):
            self.notes.tell(
                f"footer: {counted(footer, 'row')} from line {rows.lines[-footer]} left out"
            )
            return rows.only(np.arange(len(rows)) < len(rows) - footer)
        return rows


def _check_cells(rows: int, columns: int) -> None:
    source.check_rows(rows - 1)
    if rows * columns > source.MAX_CELLS:
        raise InputError(
            f"the columns that are read are over the limit of {source.MAX_CELLS:,} cells; "
            "split the file"
        )


def comparable(text: str) -> str | float:
    """So that 3 matches 3.0 and 03, and letter case does not matter."""
    text = text.strip().casefold()
    return float(text) if text.replace(".", "", 1).isdecimal() and len(text) < 15 else text


def _footer_rows(time_cells: list[Cells]) -> int:
    """How many of the last rows neither begin like a time, even one cut short, nor have two."""
    for back in range(min([_FOOTER_ROWS + 1, *map(len, time_cells)])):
        row = [cells[len(cells) - 1 - back] for cells in time_cells]
        first = next(filter(str.strip, row), "")
        dated = sum(stamps.stamp_kind(cell) in ("stamp", "date") for cell in row)
        if stamps.stamp_kind(first) or _PART_OF_TIME.match(first) or dated > 1:
            return back
    return 0


@dataclass(frozen=True, slots=True)
class Rows:
    """The cells of some of a table's columns."""

    table: Table
    lines: Indices
    cells: dict[int, Cells]

    def __len__(self) -> int:
        return len(self.lines)

    def only(self, rows: Mask) -> "Rows":
        cells = {at: column.only(rows) for at, column in self.cells.items()}
        return Rows(self.table, self.lines[rows], cells)

    def cite(self, row: int | np.integer, column: int) -> str:
        cell, name = self.cells[column][row], self.table.names[column]
        return f"line {self.lines[row]}: {quoted(cell)} in {quoted(name)}"

    def numbers(self, column: int, has_codes: bool = True) -> tuple[Array, Unit | None]:
        """NaN where there is none, and the unit that the cells name.

        `has_codes` where a number such as -9999 means "no value".
        """
        options, notes, name = self.table.options, self.table.notes, self.table.names[column]
        values, is_unreadable, by_unit = parse_numbers(
            self.cells[column], options.decimal, self._likely_mark(), options.missing
        )
        if count := int(is_unreadable.sum()):
            example = f"{self.cite(is_unreadable.argmax(), column)} is not a number"
            if count > max(2, _UNREADABLE_SHARE * len(self)):
                raise InputError(
                    f"{example}, in {counted(count, 'row')}; check the column, or "
                    "name the word with --missing if it means no value"
                )
            notes.warn(f"{counted(count, 'cell')} read as missing; {example}")
        is_code = find_codes(values, options.missing, has_codes)
        for code, times in zip(*np.unique(values[is_code], return_counts=True), strict=True):
            notes.warn(f"{quoted(name)}: {counted(times, 'value')} of {code:g} read as missing")
        values[is_code] = np.nan
        return values, self._common_unit(column, values, by_unit)

    def measured(
        self, column: int, is_speed: bool = False, unit_column: Sequence[int] = ()
    ) -> tuple[Array, set[Unit]]:
        """The numbers, and the units of the cells, the `unit_column`, the name or else a title."""
        values, in_cells = self.numbers(column)
        for at in unit_column:
            in_cells = in_cells or self._common_unit(column, values, self._rows_by_unit(at))
        if stated := {in_cells} if in_cells else units.units_in_name(self.table.names[column]):
            return values, stated
        in_titles = units.units_in_titles(self.table.titles)
        return values, {unit for unit in in_titles if (unit.measures == "speed") == is_speed}

    def _rows_by_unit(self, unit_column: int) -> dict[Unit, Indices]:
        texts, places = distinct(self.cells[unit_column])
        named = [units.units_in_name(text) for text in texts]
        return {
            unit: np.flatnonzero(np.array([unit in one for one in named])[places])
            for unit in set().union(*named)
        }

    def _common_unit(self, column: int, values: Array, by_unit: dict[Unit, Indices]) -> Unit | None:
        """Where rows have different units, their `values` are converted in place."""
        if len(by_unit) < 2:
            return next(iter(by_unit), None)
        names = " and ".join(sorted(unit.name for unit in by_unit))
        if len(kinds := {unit.measures for unit in by_unit}) > 1:
            raise InputError(
                f"{quoted(self.table.names[column])} mixes {names}; "
                "choose the rows of one with --where"
            )
        is_bare = np.nan_to_num(values) != 0
        for unit, rows in by_unit.items():
            values[rows] *= unit.factor
            is_bare[rows] = False
        if is_bare.any():
            raise InputError(
                f"{self.cite(is_bare.argmax(), column)} has no unit, where others have {names}"
            )
        return Unit(names, kinds.pop(), 1.0, is_mixed=True)

    def _likely_mark(self) -> str | None:
        shown = marks_shown(cell for cells in self.table.sample for cell in cells[:50])
        if len(shown) == 1:
            return shown.pop()
        return "." if self.table.commas_only_separate else None


def table_in(data: bytes, options: ReadOptions, notes: Notes) -> Table:
    texts = source.texts_in(data, options.encoding, options.sheet, notes)
    tables = {name: one for name, text in texts.items() if (one := _table_of(text, options, notes))}
    if len(tables) > 1:
        raise InputError(f"the sheets {listed(list(tables))} all hold data; choose with --sheet")
    for name, table in tables.items():
        if name:
            notes.tell(f"sheet: {quoted(name)}")
        return table
    raise _refusal([line for text in texts.values() for line in _first_lines(text)])


def _first_lines(text: source.Text) -> list[str]:
    return list(islice(chain.from_iterable(text.blocks()), layout.BLOCK_ROWS))


def _table_of(text: source.Text, options: ReadOptions, notes: Notes) -> Table | None:
    if not (found := layout.find_splitter(_first_lines(text), text.separator)):
        return None
    separator, split = found
    blocks = split(layout.checked_lines(text.blocks(), separator))
    head = [row for row in zip(*next(blocks, Block([], [])), strict=True) if layout.trimmed(row[1])]
    lines, rows = [line for line, _ in head], [cells for _, cells in head]
    if (first := layout.find_first_row(rows)) is None:
        return None
    widths = sorted(len(layout.trimmed(cells)) for cells in rows[first:] if is_data(cells))
    usual_width = widths[len(widths) // 2]
    place, times = _find_times_of_day(rows, first)
    if not times:
        place = layout.find_header(rows[:first], usual_width)
    above = [layout.uncommented(cells) for cells in rows[:first]]
    header, width, top = [], widths[-1], 0
    if place is not None:
        header, width, top = above[place], len(rows[place]), place + 1
        first = next(row for row in range(top, len(rows)) if is_data(rows[row]))
    names = layout.column_names(above[place - 1] if place else [], header, above[top:first], width)
    titles = "\n".join(" ".join(cells) for cells in above[:place])
    table = Table(options, notes, separator, titles, header, names, text.line_count)
    body = chain([Block(lines[first:], rows[first:])], blocks)
    if times:
        return _by_time(table, times, body)
    return table.with_rows(_cleaned(table, body, min(layout.time_places(rows[first])), usual_width))


def _find_times_of_day(rows: list[Row], first: int) -> tuple[int | None, layout.TimesOfDay | None]:
    for place in reversed(range(first)):
        if times := layout.find_times_of_day(rows[place], rows[first:]):
            return place, times
    return None, None


def _cleaned(table: Table, blocks: Iterator[Block], time: int, usual_width: int) -> Iterator[Block]:
    """Without empty rows, comments and repeated headers, and all of one width."""
    width, short = len(table.names), []
    for block in blocks:
        if _is_ordinary(block.rows, width, time):
            yield block
            continue
        kept = Block([], [])
        for line, cells in zip(*block, strict=True):
            if _is_aside(cells, table.header):
                continue
            if len(cells) < usual_width and is_data([*cells, ""]):
                short.append(line)
            kept.lines.append(line)
            kept.rows.append(_fitted(line, cells, width, table.separator))
        yield kept
    if short:
        table.notes.warn(
            f"{counted(len(short), 'row')} with too few cells, the first at line {short[0]}: "
            "the last columns are taken to be empty"
        )


def _is_ordinary(rows: list[Row], width: int, time: int) -> bool:
    """Each is whole, its time begins with a digit, and it does not begin as a comment does."""
    if set(map(len, rows)) != {width}:
        return False
    times = sorted(map(itemgetter(time), rows))
    firsts = {cell[:1] for cell in set(map(itemgetter(0), rows))} if time else set()
    return times[0][:1].isdigit() and times[-1][0] <= "9" and firsts.isdisjoint("#/%")


def _is_aside(cells: Row, header: Row) -> bool:
    """An empty row, a comment, or the header again where exports were joined."""
    if not "".join(cells).strip() or layout.is_comment(cells[0]):
        return True
    names = set(filter(None, cells))
    if len(names) < 2 or names.isdisjoint(header) or is_data(cells):
        return False
    if layout.uncommented(cells) != header:
        raise InputError("a second, different header follows; give each table its own file")
    return True


def _fitted(line: int, cells: Row, width: int, separator: str) -> Row:
    if len(cells) == width:
        return cells
    # Cells that slid sideways would be read from the wrong column.
    is_shifted = len(layout.trimmed(cells)) > width or (separator == " " and len(cells) < width)
    if is_shifted and is_data(cells):
        raise InputError(
            f"line {line} has {len(cells)} cells where the table has {width}; "
            "a cell that holds the separator must be in quotation marks"
        )
    return cells[:width] + [""] * (width - len(cells))


def _by_time(table: Table, times: layout.TimesOfDay, days: Iterator[Block]) -> Table:
    """From a row for each day to a row for each time."""
    width = len(table.names)
    others = [at for at in range(width) if at not in times.labels]

    def spread() -> Iterator[tuple[int, Row]]:
        for line, cells in chain.from_iterable(zip(*block, strict=True) for block in days):
            padded = cells + [""] * (width - len(cells))
            shared = [padded[at] for at in others]
            if not any(map(stamps.stamp_kind, shared)) and not padded[0].strip()[:1].isdigit():
                continue  # A total, a note, or the header again.
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"line {line} has more values than a day has times, as when the clock goes "
                    "back; export in UTC, or with a row for each time"
                )
            for at, label in times.labels.items():
                # A short day has fewer periods, so an empty one may not exist at all.
                if not (times.period_seconds and is_blank(padded[at])):
                    yield line, [*shared, label, padded[at]]

    time_name = "period" if times.period_seconds else "time of day"
    names = [
        *(table.names[at] for at in others),
        time_name,
        f"{DAY_ROW_VALUES} {times.unit}".strip(),
    ]
    turned = replace(
        table,
        header=names,
        names=names,
        expected_rows=table.expected_rows * len(times.labels),
        period_seconds=times.period_seconds,
    ).with_rows(layout.in_blocks(spread()))
    if not any(turned.sample):
        raise InputError("every value is missing")
    return turned


def _refusal(lines: list[str]) -> InputError:
    """Says what the likeliest row lacks."""
    split = (
        [cell.strip(' \r\n"') for cell in re.split("[,;|\t]", line, maxsplit=20)] for line in lines
    )
    filled = [(line, cells) for line, cells in enumerate(split, start=1) if any(cells)]
    numeric = [(line, cells) for line, cells in filled if cells[1:] and any(map(is_number, cells))]
    for line, cells in numeric:
        for cell in cells:
            if cause := stamps.year_out_of_range(cell):
                return InputError(f"line {line}: {quoted(cell)} {cause}")
    found = f"; line {numeric[0][0]} is {quoted(','.join(numeric[0][1]))}" if numeric else ""
    error = NoTableError(
        f"found no rows with a time and a value, like '2026-01-01 00:10,1520.5'{found}"
    )
    wide = [cells for _, cells in filled if any(cells[1:])]
    error.header = wide[-1] if wide and not numeric else []
    return error
