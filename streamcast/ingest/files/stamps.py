"""The spellings of dates and times: from cells to what the clock on the wall showed."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache
from itertools import pairwise
from math import isnan, nan
from operator import itemgetter
from statistics import median
from typing import Literal, NamedTuple, get_args
from unicodedata import normalize

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.errors import InputError
from streamcast.ingest.files.cells import Cells, Distinct, distinct
from streamcast.ingest.files.notes import Notes, quoted
from streamcast.ingest.files.options import DateOrder
from streamcast.ingest.files.vocabulary import folded
from streamcast.times import DAY, HOUR, MINUTE, format_time

StampKind = Literal["stamp", "date", "clock", "number"]

YEARS = range(1970, 2100)
_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
_EPOCH = date(1970, 1, 1)
_MONTHS = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz maerz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"t|st|nd|rd|th|of|at|de|um|uhr|[年月日년월일]|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
    r"|mo|di|mi|do|fr|sa|so|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
)
_SHAPE = re.compile(r"[\w\s,./'()-]{6,48}")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_DOTTED = re.compile(r"\d\d?\. ?\d\d?\. ?\d{2,4}")

_LONGEST = 80
_OFFSET = r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?(\d\d))?"
_NAMED_OFFSET_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    "EEST": 3,
}
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d\d?)[:H](?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?"
    r"\s?(?:(?P<half>[AP])\.? ?M\b\.?)?(?: UHR)?"
    rf"\s?\(?(?P<zone>{_OFFSET}(?![\d/.-])|(?!AM|PM)[A-Z]{{1,3}}[TZ]\b(?! \d\d?\b)|Z|UTC)?\)?"
    r"(?: UTC| [A-Z]{2,3}T|\[\w+\])?"
)
_RANGE_END = re.compile(
    r"(?:(?<=:\d\d)|(?<=[A-Z)])) +(?:-|\u2013|TO|BIS) +"
    r".*?\d:\d\d(?::[\d.]+)?(?: ?[AP]M)?(?P<zone>.*)"
)
_ZONE_NAME = re.compile(r"(?: ?[(\[]| )([A-Z]{3,}(?: ?/ ?[A-Z][\w+-]+)+)[)\]]?")
"""CET/CEST or Europe/Berlin: a zone, where CET alone after a time is an offset."""
_SEASONAL = {"CET": "CET/CEST", "MEZ": "MEZ/MESZ", "EET": "EET/EEST", "WET": "WET/WEST"}
_HALF_BEFORE = re.compile(r"(?:(오전|上午|午前)|오후|下午|午後) ?(\d\d?(?::\d\d){1,2})")
_DATE_AND_HOUR = re.compile(r"((?:19|20)\d{6})[T_ ]?(\d\d)Z?")
_YEAR = re.compile(r"(\d{4})[-./]\d\d?[-./]\d\d?\b.*|\d\d?[-./]\d\d?[-./](\d{4})\b.*")
_BARE_RANGE = re.compile(r"(?<![\d:])(\d\d?:\d\d)-(\d\d?:\d\d)$")
_UNPUNCTUATED_CLOCK = re.compile(
    r"^(\d{8}[T_ -]?|.{6,}[T ])(\d\d|(?<= )\d(?=\.))[.-]?(\d\d)(?:[.-]?(\d\d))?(Z|[-+]\d{4})?$"
)
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00)?(?:\.0+)?|12:00(?::00)? ?AM)\s*$")
_NUMBER = re.compile(r"\d{5,19}(?:[.,]\d*)?|\d[.,]\d+E\+?\d\d?")
_EPOCH_SECONDS = (6e8, 4.1e9)
_SPREADSHEET_DAYS = (32874, 73050)
_SPREADSHEET_EPOCH_DAYS = 25569
_JUDGED_CELLS = 50


class Clock(NamedTuple):
    seconds: float
    """Since midnight. NaN for one that cannot be read."""
    zone: str = ""
    """As it is written, known or not."""


class Stamps(NamedTuple):
    wall: Array
    """What the clock showed, as seconds since the epoch. NaN where there is no time."""
    zones: list[str]
    zone: Indices
    """Each row's place in `zones`."""
    has_24: bool = False
    """Some day runs to 24:00."""


def parse_offset(text: str) -> float:
    """Seconds ahead of UTC, or NaN."""
    if text in _NAMED_OFFSET_HOURS:
        return _NAMED_OFFSET_HOURS[text] * HOUR
    match = re.fullmatch(_OFFSET, text)
    if not match or int(match[2]) > 14 or int(match[3] or 0) > 59:
        return nan
    return (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE) * (-1 if match[1] == "-" else 1)


@lru_cache(maxsize=4096)
def stamp_kind(cell: str) -> StampKind | None:
    day, clock = _split(cell)
    if clock and isnan(clock.seconds):
        return None
    if _days_by_order(day):
        return "stamp" if clock else "date"
    if clock:
        return None if day else "clock"
    return None if isnan(_read_number(day)) else "number"


def column_kind(cells: Sequence[str]) -> StampKind | None:
    """What most of these cells are."""
    kinds = Counter(map(stamp_kind, spelled_clocks(cells[:_JUDGED_CELLS])))
    if kinds["stamp"]:  # Midnight may stand as a bare date.
        kinds["stamp"] += kinds.pop("date", 0)
    return kinds.most_common(1)[0][0] if kinds else None


def parse_stamps(cells: Cells, order: DateOrder | None, notes: Notes) -> Stamps:
    """For a column that has the date and the time in one cell."""
    judged = range(0, len(cells), len(cells) // _JUDGED_CELLS + 1)
    kinds = Counter(stamp_kind(cells[row]) for row in judged)
    # A bare number among dates is a stray value, not a time.
    if kinds["number"] > kinds["stamp"] + kinds["date"]:
        return _parse_numbers(cells)
    days, day, clocks, clock = _split_all(cells)
    return stamps_of(read_dates(days, order, notes)[day], clocks, clock)


def stamps_of(midnights: Array, clocks: list[Clock], clock: Indices) -> Stamps:
    zones = Distinct()
    zone = zones.places(one.zone for one in clocks)[clock]
    midnights += np.rint([one.seconds for one in clocks])[clock]
    return Stamps(midnights, list(zones), zone, any(one.seconds == DAY for one in clocks))


def _split_all(cells: Cells) -> tuple[list[str], Indices, list[Clock], Indices]:
    """The dates and the clocks that occur, each with every row's place among them.

    Both repeat, so most cells are only cut before the hour, and each piece is parsed once.
    """
    fronts, backs = Distinct(), Distinct()
    day, clock = np.empty((2, len(cells)), np.int64)
    for rows, texts in cells.blocks():
        if len(set(map(len, texts))) == 1:
            front = list(map(itemgetter(slice(texts[0].find(":") - 2)), texts))
        else:
            front = [text[: text.find(":") - 2] for text in texts]
        day[rows] = fronts.places(front)
        clock[rows] = backs.places(map(str.removeprefix, texts, front))
    days, rests = [_split(text) for text in fronts], [_split(text) for text in backs]
    is_day = np.array([bool(_days_by_order(text)) and not time for text, time in days], bool)
    is_clock = np.array([bool(time) and not text for text, time in rests], bool)
    ends_in_digit = np.array([text[-1:].isdigit() for text in fronts], bool)
    starts_in_digit = np.array([text[:1].isdigit() for text in backs], bool)
    is_cut = is_day[day] & is_clock[clock] & ~(ends_in_digit[day] & starts_in_digit[clock])
    texts, places = distinct(cells.only(~is_cut))
    whole = [_split(text) for text in texts]
    day[~is_cut], clock[~is_cut] = len(days) + places, len(rests) + places
    # A piece that no row uses must not vote on the order of dates.
    used, day = _in_use(day)
    dates = [text for text, _ in days + whole]
    # Spreadsheets leave out a time of 00:00.
    return [dates[at] for at in used], day, [time or Clock(0) for _, time in rests + whole], clock


def _in_use(places: Indices) -> tuple[list[int], Indices]:
    is_used = np.bincount(places) > 0
    return np.flatnonzero(is_used).tolist(), (np.cumsum(is_used) - 1)[places]


def _parse_numbers(cells: Cells) -> Stamps:
    wall = np.fromiter((_read_number(text.strip("=\"' ")) for text in cells), float)
    first = next(iter(cells.only(~np.isnan(wall))), "0").strip("=\"' ").replace(",", ".")
    zone = "UTC" if float(first) >= _EPOCH_SECONDS[0] else ""
    return Stamps(np.rint(wall), [zone], np.zeros(len(cells), np.int64))


def _read_number(text: str) -> float:
    """From a count since the epoch in s, ms, µs or ns, or a spreadsheet's count of days."""
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
            return (number - _SPREADSHEET_EPOCH_DAYS) * DAY
        for per_second in (1, 1e3, 1e6, 1e9):
            if _EPOCH_SECONDS[0] <= number / per_second < _EPOCH_SECONDS[1]:
                return number / per_second
    return nan


def is_range(cell: str) -> bool:
    """Whether the cell gives both ends of an interval, of which the start is read."""
    return bool(_RANGE_END.search(cell.upper()))


def bare_date(cell: str) -> str:
    """In a column of dates, a spreadsheet may add a time of 00:00, or give a count of days."""
    wall = _read_number(cell.strip())
    text = _MIDNIGHT.sub("", cell) if isnan(wall) else format_time(wall)[:10]
    day, clock = _split(text)
    return text if clock else day


def spelled_clocks(cells: Iterable[str]) -> list[str]:
    """In a column of cells like "00:00-00:15", an end that varies is no offset."""
    texts = [cell.strip() for cell in cells]
    ends = {match[2] for text in texts if (match := _BARE_RANGE.search(text))}
    if len(ends) <= 2 and len(ends) < len(set(texts)):
        return texts
    return [_BARE_RANGE.sub(r"\1 - \2", text) for text in texts]


def read_clock(cell: str) -> Clock:
    """For a cell that holds only a time of day, which may also be written as 23.30."""
    day, clock = _split(cell if ":" in cell else f"2000-01-01 {cell}")
    return clock if clock and day.strip() in ("", "2000-01-01") else Clock(nan)


def _split(cell: str) -> tuple[str, Clock | None]:
    """The text of the date, and the time of day."""
    if len(cell) > _LONGEST or not any(map(str.isdigit, cell)):
        return cell.strip(), None
    text, zone = _start_and_zone(cell)
    if ":" not in text and not _days_by_order(text):
        if (hour := _DATE_AND_HOUR.fullmatch(text)) and _days_by_order(hour[1]):
            return hour[1], Clock(
                int(hour[2]) * HOUR if int(hour[2]) <= 24 else nan, "Z" * text.endswith("Z")
            )
        compact = _UNPUNCTUATED_CLOCK.match(text)
        if compact and _days_by_order(compact[1]):
            text = f"{compact[1]} {compact[2]}:{compact[3]}:{compact[4] or '00'}{compact[5] or ''}"
    if not (match := _CLOCK.search(text)):
        return text, None
    return f"{text[: match.start()]} {text[match.end() :]}".strip(" :"), _clock(match, zone)


def _start_and_zone(cell: str) -> tuple[str, str]:
    """The cell without the end of its range, and any zone with seasons that it names."""
    text = " ".join(normalize("NFKC", cell).upper().split()).strip("=\"'")
    if not text.isascii():
        text = _HALF_BEFORE.sub(lambda half: f"{half[2]} {'AM' if half[1] else 'PM'}", text)
    named = _ZONE_NAME.search(text) if ":" in text else None
    zone = named[1].replace(" ", "") if named else ""
    text = _ZONE_NAME.sub("", text) if named else text
    if ranged := _RANGE_END.search(text):
        text, label = text[: ranged.start()], ranged["zone"].strip("() ")
        clock = _CLOCK.search(text)
        # Exports put "(CET)" after a range all the year round.
        if label in _SEASONAL and not (clock and clock["zone"]):
            zone = _SEASONAL[label]
        elif label and clock and not clock["zone"]:
            text = f"{text} {label}"
    return text, zone


def _clock(match: re.Match[str], named_zone: str) -> Clock:
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "P" else 0)
    seconds = hour * HOUR + minute * MINUTE + second
    zone = match["zone"] or ""
    has_offset = not isnan(parse_offset(zone))
    if minute > 59 or second >= 61 or seconds > DAY or (re.search(r"\d", zone) and not has_offset):
        return Clock(nan)
    return Clock(seconds, zone if has_offset else named_zone or zone)


def year_out_of_range(cell: str) -> str:
    """Why the cell is no time, if its year is the cause."""
    match = _YEAR.fullmatch(cell.strip()[:_LONGEST])
    if not match or (year := int(match[1] or match[2])) in YEARS:
        return ""
    return (
        f"has the year {year}, and only {YEARS[0]} to {YEARS[-1]} are read; "
        "correct the dates in the file"
    )


@lru_cache(maxsize=4096)
def _days_by_order(text: str) -> dict[DateOrder, int]:
    """Days since the epoch, under each order in which the text is a date."""
    if not _SHAPE.fullmatch(text):
        return {}
    parts = re.findall(r"\d+|[^\W\d]+", folded(text))
    parts = [part for part in parts if not _FILLER.fullmatch(part)]
    if len(parts) == 1 and (compact := _COMPACT.fullmatch(parts[0])):
        parts = list(compact.groups())
    if len(parts) != 3:
        return {}
    days = {order: _day(*(parts[order.index(field)] for field in "ymd")) for order in _ORDERS}
    found = {order: day for order, day in days.items() if day is not None}
    if not all(map(str.isdecimal, parts)) and len(found) > 1:
        del found["ymd"]  # 14-Jan-15 is the 14th.
    if found and (len(parts[0]) == 4 or not all(map(str.isdecimal, parts))):
        return dict.fromkeys(_ORDERS, next(iter(found.values())))
    return found


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2 or (month.isdecimal() and len(month) > 2):
        return None
    try:
        number = int(year) if len(year) == 4 else YEARS.start + (int(year) - YEARS.start) % 100
        found = date(number, _month(month), int(day))
    except ValueError:
        return None
    return (found - _EPOCH).days if number in YEARS else None


def _month(text: str) -> int:
    fitting = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if len(text) >= 3 and any(name.startswith(text) for name in names.split())
    ]
    return fitting[0] if len(fitting) == 1 else int(text)


def read_dates(texts: Sequence[str], given: DateOrder | None, notes: Notes) -> Array:
    """The midnight that begins each date, all read in one order. NaN where a text is no date."""
    days = {text: _days_by_order(text) for text in texts}
    open_to_order = {text: by for text, by in days.items() if by and _depends_on_order(by)}
    order = given or "ymd"
    if open_to_order:
        order = given or _find_order(open_to_order)
        example = next(iter(open_to_order))
        notes.tell(f"dates: in the order {order}, as in {quoted(example.strip())}")
        for text, by_order in open_to_order.items():
            if order not in by_order:
                raise InputError(
                    f"{quoted(text.strip())} is not a date in the order {order}; "
                    "check --date-order, and that all rows use the same order"
                )
    return np.array([DAY * days[text].get(order, nan) for text in texts], float)


def _depends_on_order(by_order: dict[DateOrder, int]) -> bool:
    return len(by_order) < len(_ORDERS) or len(set(by_order.values())) > 1


def _find_order(days: dict[str, dict[DateOrder, int]]) -> DateOrder:
    read = {order: [by[order] for by in days.values() if order in by] for order in _ORDERS}
    most = max(map(len, read.values()))
    fitting = [order for order in _ORDERS if len(read[order]) == most]
    # With two-digit years, a wrong order turns each new day into a new year.
    fitting = [order for order in fitting if not _years_apart(read[order])] or fitting
    # Nobody writes the month first with dots.
    if "dmy" in fitting and all(_DOTTED.search(text) for text in days):
        return "dmy"
    for text, by_order in days.items():
        if len({by_order[order] for order in fitting if order in by_order}) > 1:
            flags = " or ".join(f"--date-order {order}" for order in fitting)
            raise InputError(
                f"cannot tell the day from the month in dates like {quoted(text.strip())}; "
                f"give {flags}"
            )
    return fitting[0]


def _years_apart(days: list[int]) -> bool:
    gaps = [later - earlier for earlier, later in pairwise(sorted(set(days)))]
    return bool(gaps) and median(gaps) >= 365
