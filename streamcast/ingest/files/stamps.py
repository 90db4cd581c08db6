"""From cells to what the clock on the wall showed, and its offset from UTC where that is given."""

import re
from collections.abc import Iterable
from functools import lru_cache
from math import isnan, nan
from typing import Literal
from unicodedata import normalize

import numpy as np

from streamcast.arrays import Array
from streamcast.ingest.files.dates import YEARS, days_by_order, read_dates
from streamcast.ingest.files.notes import Notes
from streamcast.ingest.files.options import DateOrder
from streamcast.times import DAY, HOUR, MINUTE, format_time

StampKind = Literal["stamp", "date", "clock", "number"]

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
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.+Z]{2,20}")
_RANGE_END = re.compile(
    r"(?:(?<=:\d\d)|(?<=[A-Z)])) +(?:-|\u2013|TO|BIS) +"
    r".*?\d:\d\d(?::[\d.]+)?(?: ?[AP]M)?(?P<zone>.*)"
)
_ZONE_NAME = re.compile(r"(?: ?[(\[]| )([A-Z]{3,}(?: ?/ ?[A-Z][\w+-]+)+)[)\]]?")
"""CET/CEST or Europe/Berlin: a zone, where CET alone after a time is an offset."""
_SEASONAL = re.compile(r"[CEW]ET|MEZ")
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


def parse_offset(text: str) -> float:
    """Seconds ahead of UTC, or NaN."""
    if text in _NAMED_OFFSET_HOURS:
        return _NAMED_OFFSET_HOURS[text] * HOUR
    match = re.fullmatch(_OFFSET, text)
    if not match or int(match[2]) > 14 or int(match[3] or 0) > 59:
        return nan
    return (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE) * (-1 if match[1] == "-" else 1)


def stamp_kind(cell: str) -> StampKind | None:
    date, clock = _split(cell)
    if clock and isnan(_read_clock(clock)[0]):
        return None
    if days_by_order(date):
        return "stamp" if clock else "date"
    if clock:
        return None if date else "clock"
    return None if isnan(_read_number(date)[0]) else "number"


def parse_stamps(cells: list[str], order: DateOrder | None, notes: Notes) -> tuple[Array, Array]:
    """Wall time in seconds since the epoch, and offsets. NaN marks what a cell does not give."""
    places: dict[str, int] = {}
    rows = [places.setdefault(cell, len(places)) for cell in cells]
    parts = [_split(cell) for cell in places]
    days = read_dates(dict.fromkeys(date for date, _ in parts), order, notes)
    clocks = {clock: _read_clock(clock) for clock in {clock for _, clock in parts}}
    # A bare number among dates is a stray value, not a time.
    if 2 * sum(date in days for date, _ in parts) < len(parts):
        numbers = [(nan, nan) if clock else _read_number(date) for date, clock in parts]
        if not all(isnan(wall) for wall, _ in numbers):
            wall, offset = np.array(numbers).T
            return np.rint(wall[rows]), offset[rows]
    seconds, offset = np.array([clocks[clock] for _, clock in parts]).T
    wall = DAY * np.array([days.get(date, nan) for date, _ in parts]) + seconds
    return np.rint(wall[rows]), offset[rows]


def is_range(cell: str) -> bool:
    """Whether the cell gives both ends of an interval, of which the start is read."""
    return bool(_RANGE_END.search(cell.upper()))


def bare_date(cell: str) -> str:
    """In a column of dates, a spreadsheet may add a time of 00:00, or give a count of days."""
    wall, _ = _read_number(cell.strip())
    return _MIDNIGHT.sub("", cell).strip() if isnan(wall) else format_time(wall)[:10]


def clock_texts(clocks: Iterable[str]) -> dict[str, str]:
    """Each cell of a column of times of day, in a spelling that can follow a date."""
    cells = {cell: cell.strip() for cell in clocks}
    # In "00:00-00:15", an end that varies is no offset.
    ends = {match[2] for text in cells.values() if (match := _BARE_RANGE.search(text))}
    if len(ends) <= 2 and len(ends) < len(cells):
        return cells
    return {cell: _BARE_RANGE.sub(r"\1 - \2", text) for cell, text in cells.items()}


def _split(cell: str) -> tuple[str, str]:
    """The text of the date, and that of the time of day with its zone."""
    if _ISO.fullmatch(cell):  # Most files: several times quicker than what follows.
        return cell[:10], cell[11:]
    if len(cell) > _LONGEST:
        return "", ""
    text, _ = _start_and_zone(cell)
    if ":" not in text and not days_by_order(text):
        compact = _UNPUNCTUATED_CLOCK.match(text)
        if compact and days_by_order(compact[1]):
            return compact[1], f"{compact[2]}:{compact[3]}:{compact[4] or '00'}{compact[5] or ''}"
    clock = _CLOCK.search(text)
    if not clock:
        return text, ""
    return f"{text[: clock.start()]} {text[clock.end() :]}".strip(" :"), clock[0]


def _start_and_zone(cell: str) -> tuple[str, str]:
    """The cell without the end of its range, and any zone with seasons that it names."""
    text = " ".join(normalize("NFKC", cell).upper().split()).strip("=\"'")
    named = _ZONE_NAME.search(text) if ":" in text else None
    zone = named[1].replace(" ", "") if named else ""
    text = _ZONE_NAME.sub("", text) if named else text
    if ranged := _RANGE_END.search(text):
        text, label = text[: ranged.start()], ranged["zone"].strip("() ")
        clock = _CLOCK.search(text)
        # Exports put "(CET)" after a range all the year round.
        if _SEASONAL.fullmatch(label) and not (clock and clock["zone"]):
            zone = label
        elif label and clock and not clock["zone"]:
            text = f"{text} {label}"
    return text, zone


def clock_seconds(cell: str) -> float:
    """Since midnight."""
    return _read_clock(_split(cell)[1])[0]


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
def _read_clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset. Spreadsheets leave out a time of 00:00."""
    if not text:
        return 0, nan
    match = _CLOCK.fullmatch(text)
    if not match:
        return nan, nan
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "P" else 0) if hour <= 12 else hour
    seconds = hour * HOUR + minute * MINUTE + second
    zone = match["zone"] or ""
    offset = parse_offset(zone)
    impossible_offset = isnan(offset) and any(map(str.isdigit, zone))
    if minute > 59 or second >= 61 or seconds > DAY or impossible_offset:
        return nan, nan
    return seconds, offset


def _read_number(text: str) -> tuple[float, float]:
    """Time since the epoch in s, ms, µs or ns, which is UTC, or a spreadsheet's count of days."""
    if _NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
            return (number - _SPREADSHEET_EPOCH_DAYS) * DAY, nan
        for per_second in (1, 1e3, 1e6, 1e9):
            if _EPOCH_SECONDS[0] <= number / per_second < _EPOCH_SECONDS[1]:
                return number / per_second, 0
    return nan, nan


def zone_label(cell: str) -> str:
    """What follows the time as its zone, known or not."""
    match = _CLOCK.fullmatch(_split(cell)[1])
    return (match["zone"] or "") if match else ""


def zone_name(cell: str) -> str:
    """The zone with seasons that the cell names, such as CET/CEST."""
    return _start_and_zone(cell)[1]
