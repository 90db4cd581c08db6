"""Finds the table among lines of text: its separator, titles, header and first row."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

from streamcast.errors import InputError
from streamcast.ingest.files import source, stamps, vocabulary
from streamcast.ingest.files.cells import is_blank, is_number
from streamcast.ingest.files.stamps import stamp_kind
from streamcast.ingest.files.units import is_unit
from streamcast.times import DAY

BLOCK_ROWS = 400
PERIODS_A_DAY = (24, 48, 96, 144, 288)

_SEARCHED_COLUMNS = 100
"""How far to the right the time is looked for."""
_TRIAL_LINES, _TRIAL_CHARACTERS = 200, 4000
_BLOCK_CELLS = 4096
"""More would not stay in the processor's cache."""
_PREAMBLE_ROWS = 3
_LEAST_TIMES = 12
_SPACINGS = (
    re.compile(r"\s{2,}"),
    re.compile(r"\s+(?![\s(\[]|\d\d?:\d\d)"),  # keeps a date with its time, a name with its unit
    re.compile(r"\s+(?![\s(\[])"),
)
_COMMENT = re.compile(r"\s*(#(?!\d{1,3}\w?\s*$)|//|%)")  # "#7" is a turbine.
_SPLIT_DATE = re.compile(r"(?<!\S)(?:(?:19|20)\d\d [01]?\d [0-3]?\d|\d\d? \d\d? (?:19|20)\d\d) \d")
_HEIGHT = re.compile(r"\d{1,3} ?m", re.IGNORECASE)
_PRICE_UNIT = re.compile(r"[(\[]?\S{1,5} ?/ ?[kM]Wh[)\]]?", re.IGNORECASE)
_NUMBERED = re.compile(
    r"(?:|h|he|hr|hour|hora|heure|stunde|p|sp|tp|per|period|hh|q|qh|block|interval)"
    r"(?:[ _]?ending)?[ _.-]?(\d{1,3})(?: ?- ?\d\d?)?h?",
    re.IGNORECASE,
)
_UNIT_AFTER_LABEL = re.compile(r"\s*[(\[]?([kMG]?Wh?)[)\]]?$")

Row = list[str]


class Block(NamedTuple):
    """Rows pass some hundreds at a time, so that ordinary ones need no look of their own."""

    lines: list[int]
    rows: list[Row]


Splitter = Callable[[Iterable[str]], Iterator[Block]]


def find_splitter(head: list[str], known: str | None) -> tuple[str, Splitter] | None:
    """The separator that gives rows of data, and how to split lines by it."""
    if known:
        return known, partial(_separated, separator=known)
    trial = [line[:_TRIAL_CHARACTERS] for line in filter(str.strip, head)][:_TRIAL_LINES]
    # A comma may also be a decimal mark, and a space part of anything, so those come last.
    counts = {
        mark: sum(is_data(next(_reader([line], mark))) for line in trial if mark in line)
        for mark in "\t;|,"
    }
    spacings = [] if 2 * max(counts.values()) > len(trial) else _SPACINGS
    spaced = {one: [_split_spaced(line, one) for line in trial] for one in spacings}
    spaced_counts = {one: sum(map(is_data, rows)) for one, rows in spaced.items()}
    most = max([*counts.values(), *spaced_counts.values()])
    for mark, count in counts.items():
        if 2 * count > most:
            return mark, partial(_separated, separator=mark)
    for spacing, count in spaced_counts.items():
        if 2 * count > most and _is_aligned(spaced[spacing]):
            return " ", partial(_spaced, spacing=spacing)
    return None


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separated(lines: Iterable[str], separator: str) -> Iterator[Block]:
    reader, line, count = _reader(lines, separator), 1, BLOCK_ROWS
    while True:
        rows: list[Row] = []
        try:
            rows.extend(islice(reader, count))
        except csv.Error:
            after = _line_numbers(line, rows, separator)[-1]
            raise InputError(f"line {after}: a quotation mark is not closed") from None
        if not rows:
            return
        is_one_each = reader.line_num == line + len(rows) - 1
        numbers = (
            [*range(line, line + len(rows))]
            if is_one_each
            else _line_numbers(line, rows, separator)[:-1]
        )
        yield Block(numbers, rows)
        line = reader.line_num + 1
        count = min(BLOCK_ROWS, _BLOCK_CELLS // (len(rows[-1]) + 1) + 1)


def _line_numbers(first: int, rows: list[Row], separator: str) -> list[int]:
    """Of each row and the next. A quoted cell may hold line breaks, but not whole rows of data."""
    lines = [first]
    for cells in rows:
        inner = [line for cell in cells for line in cell.split("\n")[1:]]
        if any(is_data(line.split(separator)) for line in inner):
            raise InputError(f"line {lines[-1]}: a quotation mark is not closed")
        lines.append(lines[-1] + 1 + len(inner))
    return lines


def _spaced(lines: Iterable[str], spacing: re.Pattern[str]) -> Iterator[Block]:
    return in_blocks((at, _split_spaced(line, spacing)) for at, line in enumerate(lines, start=1))


def _split_spaced(line: str, spacing: re.Pattern[str]) -> Row:
    return [cell.strip('"') for cell in spacing.split(line.strip().removeprefix("# "))]


def _is_aligned(rows: list[Row]) -> bool:
    """Whether the row above the data, if there is one, has a cell for each of its columns."""
    above: Row = []
    for cells in rows:
        if is_data(cells):
            return len(above) in (0, len(cells))
        if _words(cells):
            above = cells
    return False


def checked_lines(blocks: Iterable[list[str]], separator: str) -> Iterator[str]:
    """Too wide a row is refused before it is split, when it would take many times the memory."""

    def checked(lines: list[str]) -> list[str]:
        for line in lines if max(map(len, lines)) >= source.MAX_COLUMNS else ():
            marks = len(line.split()) if separator == " " else line.count(separator)
            if marks >= source.MAX_COLUMNS:
                raise InputError(f"a line is over the limit of {source.MAX_COLUMNS:,} columns")
        return lines

    return chain.from_iterable(map(checked, blocks))


def in_blocks(rows: Iterator[tuple[int, Row]]) -> Iterator[Block]:
    while some := list(islice(rows, BLOCK_ROWS)):
        yield Block([line for line, _ in some], [cells for _, cells in some])


def is_data(cells: Row) -> bool:
    """Whether a row has a time in it, and room for a value."""
    if len(cells) < 2 or is_comment(cells[0]):
        return False
    searched = cells[:_SEARCHED_COLUMNS]
    return (
        any(stamp_kind(cell) in ("stamp", "date", "number") for cell in searched)
        or ("clock" in map(stamp_kind, searched) and any(map(is_number, searched)))
        or bool(_SPLIT_DATE.search(" ".join(cell.strip().replace(" ", "_") for cell in searched)))
    )


def time_places(cells: Row) -> frozenset[int]:
    """Where a row of data has its time. A number counts only if nothing else does."""
    kinds = dict(enumerate(map(stamp_kind, cells[:_SEARCHED_COLUMNS])))
    written = [at for at, kind in kinds.items() if kind and kind != "number"]
    return frozenset(written or [at for at, kind in kinds.items() if kind][:1] or [0])


def find_first_row(rows: list[Row]) -> int | None:
    """Titles can hold dates too, but not in the data's columns with a number beside them."""
    places = [time_places(cells) if is_data(cells) else frozenset() for cells in rows]
    shapes = [
        (times, any(is_number(cell) for at, cell in enumerate(cells) if at not in times))
        for times, cells in zip(places, rows, strict=True)
    ]
    if not (counts := Counter(shape for shape in shapes if shape[0])):
        return None
    usual = max(counts, key=lambda shape: (shape[1], counts[shape]))
    first = shapes.index(usual)
    while first and (places[first - 1] & usual[0] or _is_figures(rows[first - 1], rows[first])):
        first -= 1
    # A small table of when the file was made may stand above the real header.
    for place in range(first + 1, min(first + _PREAMBLE_ROWS + 1, len(rows) - 1)):
        is_wider = len(trimmed(rows[place])) > max(len(trimmed(row)) for row in rows[:place])
        if is_wider and not places[place] and any(map(vocabulary.names_time, _words(rows[place]))):
            return next((row for row in range(place, len(rows)) if places[row]), first)
    return first


def _is_figures(cells: Row, like: Row) -> bool:
    """A row whose date stands elsewhere, and not a header of hours or of turbines' numbers."""
    is_header = not cells[0] and cells[1:] in (
        [*map(str, range(n, n + len(cells) - 1))] for n in (0, 1)
    )
    has_number = not _words(cells) and any(map(is_number, cells))
    return has_number and len(cells) == len(like) and not is_header


def find_header(above: list[Row], width: int) -> int | None:
    """The row that names the time, or else the fullest row of words; of equals, the last."""
    ranked: list[tuple[bool, bool, bool, int, int]] = []
    for place, row in enumerate(above):
        cells = uncommented(row)
        if len(cells) < 2 or not (words := _words(cells)) or is_data(cells) or stamp_kind(cells[0]):
            continue
        names_time, is_wide = any(map(vocabulary.names_time, words)), len(cells) >= width
        # A logger gives the time a "unit" too, such as TS, which does not make that row a header.
        is_terse = all(len(word) <= 2 or is_unit(word) for word in words)
        is_second = is_terse and any(rank[:2] == (True, True) for rank in ranked)
        is_first = not is_terse and not any(rank[0] for rank in ranked)
        if (names_time and not is_second) or (is_wide and (is_first or not _has_units(cells))):
            is_own = not is_comment(row[0])
            ranked.append((is_wide, names_time, is_own, min(len(words), width), place))
    return max(ranked)[-1] if ranked else None


def column_names(above: Row, header: Row, below: list[Row], width: int) -> list[str]:
    """The header's, with what the rows around it add: a group, a height, a statistic, a unit."""
    own = header + [""] * (width - len(header))
    named = list(filter(None, own))
    has_twins = len(set(named)) < len(named)
    lower = [row for row in below if has_twins or _has_heights(row)][:2]
    if all(is_unit(cell) or not cell for cell in above):
        below, above = [*below, above], []
    lower += [row for row in islice(filter(_has_units, below), 1) if row not in lower]
    parts = [own, *lower]
    if len(above) > 1 and (has_twins or _has_heights(own)):
        is_vague = [own.count(name) > 1 or bool(_HEIGHT.fullmatch(name)) for name in own]
        groups = zip(_filled_rightward(above, width), is_vague, strict=False)
        parts.insert(0, [group if vague else "" for group, vague in groups])
    elif lower and _has_heights(lower[0]):
        parts[0] = _filled_rightward(own, len(lower[0]))  # Merged cells.
    joined = (" ".join(row[at] for row in parts if at < len(row)) for at in range(width))
    return [
        " ".join((name if own[at] or _HEIGHT.search(name) else f"column {at + 1} {name}").split())
        for at, name in enumerate(joined)
    ]


def _filled_rightward(cells: Row, width: int) -> Row:
    filled = cells + [""] * (width - len(cells))
    for at in range(1, width):
        filled[at] = filled[at] or filled[at - 1]
    return filled


def _has_units(cells: Row) -> bool:
    return any(is_unit(cell) or _PRICE_UNIT.fullmatch(cell) for cell in cells)


def _has_heights(cells: Row) -> bool:
    return any(map(_HEIGHT.fullmatch, cells))


def _words(cells: Row) -> Row:
    return [cell for cell in cells if any(map(str.isalpha, cell))]


def is_comment(cell: str) -> bool:
    return bool(_COMMENT.match(cell)) and not is_blank(cell)


def uncommented(cells: Row) -> Row:
    return trimmed([cells[0].lstrip("#/% ").strip('"'), *cells[1:]])


def trimmed(cells: Row) -> Row:
    stripped = [cell.strip() for cell in cells]
    while stripped and not stripped[-1]:
        stripped.pop()
    return stripped


class TimesOfDay(NamedTuple):
    """The header of a table with a row for each day, and a column for each time."""

    labels: dict[int, str]
    """By column: a time of day, or the number of a period, from 1."""
    period_seconds: int | None
    """Where the labels are numbers."""
    unit: str


def find_times_of_day(header: Row, days: list[Row]) -> TimesOfDay | None:
    labels = [_UNIT_AFTER_LABEL.sub("", cell.strip()) for cell in header]
    unit = " ".join({match[1] for cell in header if (match := _UNIT_AFTER_LABEL.search(cell))})
    if clocks := _clock_labels(labels):
        return TimesOfDay(clocks, None, unit)
    # Numbered columns beside times of day are turbines, not hours.
    cells = {cell for row in days[:3] for cell in row[:_LEAST_TIMES]}
    if any(stamp_kind(stamps.bare_date(cell)) in ("stamp", "clock") for cell in cells):
        return None
    numbers = {at: int(one[1]) for at, one in enumerate(map(_NUMBERED.fullmatch, labels)) if one}
    first = min(numbers.values(), default=0)
    if first <= 1 and list(numbers.values()) == list(range(first, first + len(numbers))):
        for periods in PERIODS_A_DAY:
            if len(numbers) in (periods, periods + periods // 24):
                counted = {at: str(number - first + 1) for at, number in numbers.items()}
                return TimesOfDay(counted, DAY // periods, unit)
    return None


def _clock_labels(labels: list[str]) -> dict[int, str]:
    spelled = enumerate(stamps.spelled_clocks(labels))
    clocks = {at: text for at, text in spelled if stamp_kind(text) == "clock"}
    if len(clocks) < _LEAST_TIMES:
        return {}
    first, second, *_, last = seconds = [stamps.read_clock(one).seconds for one in clocks.values()]
    if last <= first and any(a - b > DAY / 2 for a, b in pairwise(seconds[:-1])):
        raise InputError(
            f"each row runs from {labels[min(clocks)]} past midnight, so it holds parts of two "
            "dates; export whole calendar days, or with a row for each time"
        )
    if stamps.is_range(next(iter(clocks.values()))) or last % DAY or second != 2 * first:
        return clocks
    # From 00:15 to midnight, each label is the end of its interval.
    edges = ["00:00", *clocks.values()]
    return {
        at: f"{start} - {end}" for at, (start, end) in zip(clocks, pairwise(edges), strict=True)
    }
