"""From the spelling of a date to a day, and from a file's dates to their order."""

import re
from collections.abc import Collection
from datetime import date
from functools import lru_cache
from itertools import pairwise
from statistics import median
from typing import get_args

from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, quoted
from streamcast.ingest.files.options import DateOrder
from streamcast.ingest.files.vocabulary import folded

YEARS = range(1970, 2100)
ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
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


@lru_cache(maxsize=4096)
def days_by_order(text: str) -> dict[DateOrder, int]:
    """Days since the epoch, under each order in which the text is a date."""
    if not _SHAPE.fullmatch(text):
        return {}
    parts = re.findall(r"\d+|[^\W\d]+", folded(text))
    parts = [part for part in parts if not _FILLER.fullmatch(part)]
    if len(parts) == 1 and (compact := _COMPACT.fullmatch(parts[0])):
        parts = list(compact.groups())
    if len(parts) != 3:
        return {}
    days = {order: _day(*(parts[order.index(field)] for field in "ymd")) for order in ORDERS}
    found = {order: day for order, day in days.items() if day is not None}
    if not all(map(str.isdecimal, parts)) and len(found) > 1:
        del found["ymd"]  # 14-Jan-15 is the 14th.
    if found and (len(parts[0]) == 4 or not all(map(str.isdecimal, parts))):
        return dict.fromkeys(ORDERS, next(iter(found.values())))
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


def read_dates(texts: Collection[str], given: DateOrder | None, notes: Notes) -> dict[str, int]:
    """The day of each text that is a date, all in one order."""
    days = {text: days_by_order(text) for text in texts}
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
    return {text: by_order[order] for text, by_order in days.items() if by_order}


def _depends_on_order(by_order: dict[DateOrder, int]) -> bool:
    return len(by_order) < len(ORDERS) or len(set(by_order.values())) > 1


def _find_order(days: dict[str, dict[DateOrder, int]]) -> DateOrder:
    read = {order: [by[order] for by in days.values() if order in by] for order in ORDERS}
    most = max(map(len, read.values()))
    fitting = [order for order in ORDERS if len(read[order]) == most]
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
