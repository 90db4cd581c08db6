"""Which columns make up a row's time, and from their cells to UTC."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from math import nan
from typing import NamedTuple, Self

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import stamps, vocabulary, zones
from streamcast.ingest.files.cells import Cells, distinct
from streamcast.ingest.files.layout import PERIODS_A_DAY
from streamcast.ingest.files.notes import counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.stamps import Clock, Stamps
from streamcast.ingest.files.table import Rows, Table
from streamcast.times import DAY, HOUR, MINUTE, format_duration, format_time

_UNREADABLE_SHARE = 0.01
_FOOTER_ROWS = 20
_EPOCH_DIGITS = 9
_DATE_IN_TITLE = re.compile(
    r"\d{1,4}[-./](?:\d\d?|[A-Za-z]{3})[-./]\d{2,4}|\d\d? [A-Za-z]{3,9} \d{4}"
)
_WHEN_MADE = re.compile(
    r"export|creat|print|updat|generat(ed|e)\b|issue|revis|download|erstellt", re.I
)
_DATE_FOLLOWS = r"\W*(on )?((mon|tue|wed|thu|fri|sat|sun)\w*\W+)?(\w+[ .-]+)?\d"
_ENDS_IN_TITLE = re.compile(
    r"^TOA5\b|\btime ?stamps?\b[^.\n]{0,40}\bend(ing)?\b"
    rf"|\b(period|interval|hour)[ -]ending\b(?!{_DATE_FOLLOWS})",  # Not "period ending 31 May".
    re.IGNORECASE,
)


class TimeColumns(NamedTuple):
    date: list[int]
    """One column; or the year's, month's and day's; or none, where a title gives the date."""
    clock: list[int]
    """None, where the date's cell has it; a time of day, hour or period; or hour and minute."""
    zone: list[int]
    """The one, if any, that gives each row's zone."""

    @property
    def parts(self) -> list[int]:
        return self.date + self.clock

    @property
    def used(self) -> list[int]:
        return self.parts + self.zone


def choose_time(table: Table, given: str | None = None, taken: Collection[int] = ()) -> TimeColumns:
    """As `given`, or as the names and first cells of the columns that are not `taken` show."""
    if not (places := table.find_several(given, "--time-column")):
        free = [at for at in range(len(table.names)) if at not in taken]
        date, clock = _find_time(table, free)
    elif len(places) > 5 or len(places) == 3:
        raise InputError(
            "--time-column takes one column, two as DATE,TIME, or YEAR,MONTH,DAY,HOUR[,MINUTE]"
        )
    elif stamps.column_kind(table.sample[places[0]]) == "clock":
        date, clock = places[1:2], places[:1]
    else:
        split = 3 if len(places) > 3 else 1
        date, clock = places[:split], places[split:]
    return TimeColumns(date, clock, _zone_column(table))


def time_in(table: Table, column: int) -> TimeColumns:
    """For a column that holds whole times, such as when a forecast was issued."""
    return TimeColumns([column], [], _zone_column(table))


def choose_end(table: Table, start: TimeColumns) -> TimeColumns | None:
    """The same columns, but for one that is named as an end and written like the start's last."""
    last = start.parts[-1]
    kind = stamps.column_kind(table.sample[last])
    for at in _named(table, vocabulary.names_end, range(last + 1, len(table.names))):
        if kind in ("stamp", "clock") and stamps.column_kind(table.sample[at]) == kind:
            return start._replace(clock=[at]) if start.clock else start._replace(date=[at])
    return None


def _zone_column(table: Table) -> list[int]:
    return [at for at in range(len(table.names)) if _gives_zones(table, at)][:1]


def _gives_zones(table: Table, column: int) -> bool:
    name, labels = table.names[column], {cell.strip().upper() for cell in table.sample[column]}
    if vocabulary.names_zone(name):
        return bool(labels)
    # "Zone" is as often a price area, such as WEST.
    is_likely = vocabulary.may_name_zone(name) and bool(labels - {"WEST"})
    if not is_likely or any(map(zones.is_zone_name, labels)):
        return is_likely
    return not np.isnan(zones.stated_offsets([*labels], ReadOptions())).any()


def _named(table: Table, test: vocabulary.NameTest, places: Collection[int]) -> list[int]:
    return [at for at in places if test(table.names[at]) and table.sample[at]]


def _find_time(table: Table, free: list[int]) -> tuple[list[int], list[int]]:
    kinds = {at: stamps.column_kind(table.sample[at]) for at in free}
    full, dates, clocks, numbers = (
        [at for at in free if kinds[at] == kind] for kind in ("stamp", "date", "clock", "number")
    )
    days = [at for at in full if _is_only_date(table, at, clocks)]
    if len(full) > len(days):
        return [_one_time(table, [at for at in full if at not in days])], []
    named = _named(table, vocabulary.names_time, numbers)
    days = dates or days or [at for at in named if {*map(len, table.sample[at])} == {5}]
    clock = [_one_time(table, clocks)] if clocks else _numbered(table, free)
    rows = max(map(len, table.sample))
    if days and clock and (clocks or 2 * len(set(table.sample[days[0]])) <= rows):
        return [_one_time(table, days)], clock
    if named or days:
        return [_one_time(table, named or days)], []
    # 45000 kW looks like a count of days, but not like a count of seconds.
    if not numbers or len(table.sample[numbers[0]][0]) < _EPOCH_DIGITS:
        parts = [_named(table, test, free)[:1] for test in vocabulary.names_parts_of_date]
        if all(parts) or clocks:
            return [at for [at] in parts] if all(parts) else [], clock
    if not numbers:
        raise InputError(f"cannot tell the time among {listed(table.names)}; give --time-column")
    return numbers[:1], []


def _is_only_date(table: Table, column: int, clocks: list[int]) -> bool:
    """A date may be written with a time, such as 00:00, that means nothing."""
    cells = set(table.sample[column])
    if clocks:
        return any(2 * len(cells) <= len(set(table.sample[at])) for at in clocks)
    return all(stamps.stamp_kind(stamps.bare_date(cell)) == "date" for cell in cells)


def _numbered(table: Table, free: list[int]) -> list[int]:
    """The columns of the hour and the minute, or else of the period: whichever is finer."""
    counts = [at for at in free if all(map(_is_count, table.sample[at]))]
    hour = _named(table, vocabulary.names_hour, counts)[:1]
    minute = _named(table, vocabulary.names_minute, counts)[:1] if hour else []
    choices = [hour + minute, *([at] for at in _named(table, vocabulary.names_period, counts))]
    return max(
        choices, key=lambda ats: len({*zip(*(table.sample[at] for at in ats), strict=False)})
    )


def _is_count(cell: str) -> bool:
    return cell.strip().isdecimal() and len(cell.strip()) <= 3


def _one_time(table: Table, places: list[int]) -> int:
    places = [at for at in places if len(set(table.sample[at])) > 1] or places
    for is_better in (lambda name: "utc" in name.lower(), vocabulary.names_start):
        places = [at for at in places if is_better(table.names[at])] or places
    places = [at for at in places if not vocabulary.names_end(table.names[at])] or places
    if len(places) > 1:
        names = listed([table.names[place] for place in places])
        raise InputError(
            f"any of {names} could be the time; give --time-column, as DATE,TIME if it takes two"
        )
    return places[0]


@dataclass(frozen=True, slots=True)
class Times:
    """Each row's time as it is written."""

    table: Table
    name: str
    wall: Array
    """NaN where there is none."""
    offset: Array
    """NaN where the row states none."""
    zone_label: str
    """What such rows say of their zone."""
    is_start: bool = False
    """The rows give whole intervals, as a range or by number, and the time is the start."""
    has_24: bool = False

    def only(self, rows: Mask) -> Self:
        return replace(self, wall=self.wall[rows], offset=self.offset[rows])

    @property
    def says_end(self) -> bool:
        """Whether the name, a title or the times themselves show that each ends its interval."""
        if self.is_start:
            return False
        if vocabulary.names_end(self.name) or _ENDS_IN_TITLE.search(self.table.titles):
            return True
        return bool(self.shortfall_seconds) and not vocabulary.names_start(self.name)

    @property
    def shortfall_seconds(self) -> int:
        """An end may be written as its interval's last second or minute: 00:09:59, or 00:29."""
        wall = self.wall[~np.isnan(self.wall)]
        for short, step in ((1, 5 * MINUTE), (MINUTE, 30 * MINUTE)):
            if (
                len(wall) > 1
                and (wall[0] + short) % step == 0
                and not ((wall + short) % step).any()
            ):
                return short
        return 0

    def is_stamped_end(self) -> bool:
        given, notes = self.table.options.stamped, self.table.notes
        if self.is_start or given:
            stamped, doubt = "start" if self.is_start else given, ""
        elif self.says_end:
            stamped, doubt = "end", " (if not, give --stamped start)"
        else:
            stamped, doubt = "start", " (if not, give --stamped end)"
            if self.has_24:
                notes.warn(
                    "days run to 24:00, as when each time ends its interval; give --stamped end"
                )
        notes.tell(f"time: {quoted(self.name)}, the {stamped} of each interval{doubt}")
        return stamped == "end"

    def in_utc(self, group: Indices, filled: Mask | None = None, is_end: bool = False) -> Array:
        """NaN for a row that cannot be placed. See `zones.to_utc`."""
        times = self.wall - self.offset
        if not (local := np.isnan(times) & ~np.isnan(self.wall)).any():
            return times
        rows = slice(None) if local.all() else local
        filled = np.ones(len(times), bool) if filled is None else filled
        times[rows] = zones.to_utc(
            self.wall[rows], self.zone(), group[rows], filled[rows], is_end, self.table.notes
        )
        return times

    def instants(self, is_later: bool) -> Array:
        """For times in no order. Of an hour that the clock repeats, the first pass or the later."""
        times = self.wall - self.offset
        if (local := np.isnan(times) & ~np.isnan(self.wall)).any():
            offsets = zones.offsets(self.wall[local], self.zone() or UTC)
            times[local] = self.wall[local] - (np.minimum(*offsets) if is_later else offsets[0])
        return times

    def zone(self) -> tzinfo | None:
        table = self.table
        return zones.find_zone(self.name, table.titles, self.zone_label, table.options, table.notes)


def read_times(rows: Rows, columns: TimeColumns) -> Times:
    table = rows.table
    if not columns.clock and len(columns.date) == 1:
        cells = rows.cells[columns.date[0]]
        return _times(
            rows, columns, stamps.parse_stamps(cells, table.options.date_order, table.notes)
        )
    midnights = _midnights(rows, columns)
    if not columns.clock:
        return _times(
            rows, columns, stamps.stamps_of(midnights, [Clock(0)], np.zeros(len(rows), np.int64))
        )
    texts, places = distinct(rows.cells[columns.clock[0]])
    numbers = np.array([int(text) if _is_count(text) else nan for text in texts])
    if np.isfinite(numbers[places]).mean() <= 0.5:
        clocks = [stamps.read_clock(text) for text in stamps.spelled_clocks(texts)]
    elif seconds := _period_seconds(table, columns, numbers[np.isfinite(numbers)]):
        return _periods(rows, columns, midnights, (numbers - (0 not in numbers))[places], seconds)
    else:
        clocks = [Clock(hour * HOUR if hour <= 24 else nan) for hour in numbers.tolist()]
    for at in columns.clock[1:]:
        midnights += MINUTE * _whole_numbers(rows.cells[at], range(60))
    times = _times(rows, columns, stamps.stamps_of(midnights, clocks, places))
    if not columns.date and (np.abs(np.diff(times.wall)) > DAY / 2).any():
        raise InputError("the rows run past midnight, but have no dates; add a column of dates")
    return times


def _times(rows: Rows, columns: TimeColumns, read: Stamps) -> Times:
    table, labels, zone = rows.table, read.zones, read.zone
    for at in columns.zone:
        texts, places = distinct(rows.cells[at])
        zone = np.where(np.array([bool(one) for one in labels])[zone], zone, len(labels) + places)
        labels = labels + [text.strip().upper() for text in texts]
    offset = zones.stated_offsets(labels, table.options)[zone]
    is_local = np.isnan(offset) & ~np.isnan(read.wall)
    label = labels[zone[is_local.argmax()]] if is_local.any() else ""
    named = sorted({one for one in labels if "/" in one and one != "N/A"})
    if len(named) > 1 and is_local.any() and not table.options.timezone:
        raise InputError(f"the rows are in the zones {listed(named)}; export them in one zone")
    name = " + ".join(table.names[at] for at in columns.parts)
    is_range = any(map(stamps.is_range, stamps.spelled_clocks(table.sample[columns.parts[-1]])[:1]))
    return Times(table, name, read.wall, offset, label, is_range, read.has_24)


def _whole_numbers(cells: Cells, allowed: range) -> Array:
    texts, places = distinct(cells)
    numbers = [int(text) if len(text) < 9 and text.strip().isdecimal() else -1 for text in texts]
    return np.array([number if number in allowed else nan for number in numbers])[places]


def _midnights(rows: Rows, columns: TimeColumns) -> Array:
    """A date that stands only on its day's first row goes for the rows below it too."""
    table = rows.table
    if not columns.date:
        texts, places = [_date_in_title(rows, columns)], np.zeros(len(rows), np.int64)
    elif len(columns.date) == 1:
        texts, places = distinct(rows.cells[columns.date[0]])
    else:
        parts = (map(str.strip, rows.cells[at]) for at in columns.date)
        texts, places = distinct(map("-".join, zip(*parts, strict=True)))
    dates = [stamps.bare_date(text) for text in texts]
    is_dated = np.array([bool(date.strip("-")) for date in dates])[places]
    above = np.maximum.accumulate(np.where(is_dated, np.arange(len(rows)), 0))
    midnights: Array = stamps.read_dates(dates, table.options.date_order, table.notes)[
        places[above]
    ]
    return midnights


def _date_in_title(rows: Rows, columns: TimeColumns) -> str:
    lines = [line for line in rows.table.titles.splitlines() if not _WHEN_MADE.search(line)]
    found: set[str] = {text for line in lines for text in _DATE_IN_TITLE.findall(line)}
    if len(dates := [text for text in found if stamps.stamp_kind(text) == "date"]) != 1:
        raise InputError(
            f"{rows.cite(0, columns.clock[0])} is a time of day, but its row has no date, and no "
            "title names one day; add a column of dates such as 2026-01-01"
        )
    rows.table.notes.tell(f"date: {quoted(dates[0])}, from the title")
    return dates[0]


def _period_seconds(table: Table, columns: TimeColumns, numbers: Array) -> int | None:
    """How long each numbered period lasts. None for numbers that are hours on the clock."""
    name, options = table.names[columns.clock[0]], table.options
    count = int(numbers.max()) + (0 in numbers)
    if table.period_seconds or len(columns.clock) > 1:
        return table.period_seconds
    if vocabulary.names_hour(name) or (count <= 25 and not vocabulary.names_period(name)):
        is_ending = vocabulary.names_hour_ending(name) or (count >= 24 and 0 not in numbers)
        return HOUR if is_ending and count <= 25 and options.stamped != "start" else None
    if options.file_step_seconds or np.median(np.diff(np.sort(numbers), prepend=0)) > 1:
        return options.file_step_seconds
    periods = next((one for one in PERIODS_A_DAY if count <= one + one // 24), 0)
    if not periods or count < 23:
        raise InputError(
            f"{quoted(name)} numbers periods up to {count}, which does not show how long one is; "
            "give --file-step, such as 15min"
        )
    length = format_duration(DAY // periods)
    if count < periods:
        table.notes.warn(
            f"{quoted(name)} numbers no whole day, so a period is taken as {length}; "
            "if not, give --file-step"
        )
    return DAY // periods


def _periods(
    rows: Rows, columns: TimeColumns, midnights: Array, number: Array, seconds: int
) -> Times:
    """Markets number a day's periods as they pass, so a day of 25 hours has more of them.

    A day that ends with the usual number goes by the clock.
    """
    read = Stamps(midnights + number * seconds, [""], np.zeros(len(rows), np.int64))
    times = replace(_times(rows, columns, read), is_start=True)
    if not len(local := np.flatnonzero(np.isnan(times.offset) & ~np.isnan(times.wall))):
        return times
    zone = times.zone() or UTC
    days, day = np.unique(midnights[local], return_inverse=True)
    first, last = (zones.offsets(at, zone)[0] for at in (days, days + DAY))
    filled_seconds = np.zeros(len(days))
    np.maximum.at(filled_seconds, day, (number[local] + 1) * seconds)
    if (is_overfull := filled_seconds > np.maximum(DAY, DAY + first - last)).any():
        raise InputError(
            f"{format_time(days[is_overfull][0])[:10]} has more periods of "
            f"{format_duration(seconds)} than that day has in {zone}; "
            "check --timezone, or give --file-step"
        )
    times.offset[local] = np.where(filled_seconds == DAY, nan, first)[day]
    rows.table.notes.tell(f"periods: {format_duration(seconds)} each, counted from midnight")
    return times


def has_days_alone(table: Table, column: int) -> bool:
    return stamps.column_kind([*dict.fromkeys(table.sample[column])]) == "date"


def read_arrivals(rows: Rows, column: int) -> Array:
    """When each row became known, at the latest. So a day with no time counts from its end."""
    return read_instants(rows, column, True, DAY * has_days_alone(rows.table, column))


def read_instants(rows: Rows, column: int, is_later: bool, added_seconds: int = 0) -> Array:
    """A column of times that may have empty cells, which give NaN. See `Times.instants`."""
    written = read_times(rows, time_in(rows.table, column))
    times = replace(written, wall=written.wall + added_seconds).instants(is_later)
    is_unread = np.isnan(times) & [cell.strip() not in ("", "-") for cell in rows.cells[column]]
    if is_unread.any():
        raise InputError(
            f"{rows.cite(is_unread.argmax(), column)} is not a time; "
            "write one like 2026-01-01T00:10:00Z"
        )
    return times


def read_timed_rows(rows: Rows, *columns: TimeColumns) -> tuple[Rows, list[Times]]:
    """The rows that have all these times. A few that have not are left out, with a warning."""
    times = [read_times(rows, one) for one in columns]
    is_timed = np.ones(len(rows), bool)
    for one, read in zip(columns, times, strict=True):
        if len(bad := np.flatnonzero(np.isnan(read.wall) & is_timed)):
            cell = " ".join(rows.cells[at][bad[0]] for at in one.parts).strip()
            cause = stamps.year_out_of_range(cell) or f"in {quoted(read.name)} is not a time"
            example = f"line {rows.lines[bad[0]]}: {quoted(cell)} {cause}"
            is_timed[bad] = False
            footer = min(int(is_timed[::-1].argmax()), _FOOTER_ROWS)
            if not is_timed.any() or len(bad) - footer > max(1, _UNREADABLE_SHARE * len(rows)):
                raise InputError(
                    f"{example}, in {counted(len(bad), 'row')}; check the column, "
                    "and write times like 2026-01-01T00:10:00Z"
                )
            rows.table.notes.warn(
                f"left out {counted(len(bad), 'row')} with no readable time; {example}"
            )
    if is_timed.all():
        return rows, times
    return rows.only(is_timed), [one.only(is_timed) for one in times]
