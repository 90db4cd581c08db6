"""Names the layouts whose times are spread over columns of plain numbers."""

from streamcast.errors import InputError
from streamcast.ingest.files import vocabulary
from streamcast.ingest.files.notes import quoted
from streamcast.ingest.files.stamps import bare_date, stamp_kind
from streamcast.ingest.files.table import Table

_LEAST_PERIODS = 12
_MOST_HOURS = 25
_ADVICE = "add a column of times such as 2026-01-01 00:30"


def refuse_split_date(header: list[str]) -> None:
    """For a table that has no other time."""
    if vocabulary.names_parts_of_date(header):
        raise InputError(f"the year, month and day each have their own column; {_ADVICE}")


def refuse_numbered_periods(table: Table, time: list[int]) -> None:
    """A number does not say how long its period is, nor when the day's first one starts."""
    dates = table.sample[time[0]]
    if 2 * len(set(dates)) > len(dates) or any(stamp_kind(bare_date(d)) != "date" for d in dates):
        return
    for place in time[1:] or range(len(table.names)):
        name, cells = table.names[place], {cell.strip() for cell in table.sample[place]}
        if len(cells) < _LEAST_PERIODS or not all(c.isdecimal() and len(c) <= 3 for c in cells):
            continue
        if vocabulary.names_period(name) and max(map(int, cells)) > _MOST_HOURS:
            raise InputError(
                f"each time is a date and the number of a period, in {quoted(name)}; {_ADVICE}"
            )
        if vocabulary.names_hour(name) and len(time) == 1:
            raise InputError(
                f"each time is a date and an hour, in {quoted(name)}; give --time-column "
                f"{time[0] + 1},{place + 1}, and --stamped end if the hours run from 1 to 24"
            )
