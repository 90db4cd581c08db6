"""From a table's time cells to UTC."""

from datetime import UTC, tzinfo

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import stamps, vocabulary, zones
from streamcast.ingest.files.notes import Notes, counted, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.times import DAY, HOUR

_UNREADABLE_SHARE = 0.01
_FOOTER_ROWS = 20


def join_date_and_time(dates: list[str], clocks: list[str]) -> list[str]:
    """A date that stands only on its day's first row goes for the rows below it too."""
    bare = {date: stamps.bare_date(date) for date in set(dates)}
    spelled = stamps.clock_texts(clocks)
    hours = {clock: f"{text}:00" for clock, text in spelled.items() if text.isdecimal()}
    if all(len(text) <= len("24:00") for text in hours.values()):
        spelled |= hours
    joined, day = [], ""
    for date, clock in zip(dates, clocks, strict=True):
        day = bare[date] or day
        joined.append(f"{day} {spelled[clock]}" if spelled[clock] else f"{date} ?".strip())
    return joined


def is_stamped_end(name: str, cells: list[str], options: ReadOptions, notes: Notes) -> bool:
    if stamps.is_range(cells[0]):
        stamped, doubt = "start", ""
    elif options.stamped:
        stamped, doubt = options.stamped, ""
    elif vocabulary.names_end(name):
        stamped, doubt = "end", " (if not, give --stamped start)"
    else:
        stamped, doubt = "start", " (if not, give --stamped end)"
        if any(" 24:00" in cell or "T24:00" in cell for cell in cells):
            notes.warn("days run to 24:00, as when each time ends its interval; give --stamped end")
    notes.tell(f"time: {quoted(name)}, the {stamped} of each interval{doubt}")
    return stamped == "end"


def read_wall_times(
    cells: list[str], lines: list[int], options: ReadOptions, notes: Notes
) -> tuple[Array, Array]:
    """Wall times and offsets. A footer, and a few damaged rows, are NaN and reported."""
    wall, offset = stamps.parse_stamps(cells, options.date_order, notes)
    bad, good = np.flatnonzero(np.isnan(wall)), np.flatnonzero(~np.isnan(wall))
    if len(bad):
        cause = stamps.year_out_of_range(cells[bad[0]]) or "is not a time"
        example = f"line {lines[bad[0]]}: {quoted(cells[bad[0]])} {cause}"
        footer = min(int((bad > good.max(initial=0)).sum()), _FOOTER_ROWS)
        if not len(good) or len(bad) - footer > max(1, _UNREADABLE_SHARE * len(cells)):
            raise InputError(f"{example}, in {counted(len(bad), 'row')}; check --time-column")
        notes.warn(f"left out {counted(len(bad), 'row')} with no readable time; {example}")
    return wall, offset


def find_zone(
    name: str, titles: str, cell: str, options: ReadOptions, notes: Notes
) -> tzinfo | None:
    """The zone of times with no offset, such as `cell`. None leaves UTC as an assumption."""
    if options.timezone:
        zone, source = zones.parse_zone(options.timezone), "as given"
    elif named := stamps.zone_name(cell):
        zone, source = zones.parse_zone(named), "as the times say"
    elif label := stamps.zone_label(cell):
        raise InputError(f"the zone {quoted(label)} has several meanings; give --timezone")
    elif stated := zones.stated_zone(name, titles):
        zone, source = stated, "as the file says"
    elif (site := zones.parse_zone(options.default_timezone or "UTC")) is not UTC:
        zone, source = site, "from the site's settings (if not, give --timezone)"
    elif zones.says_local(name, titles):
        raise InputError("the file says that its times are local; give the zone with --timezone")
    else:
        notes.warn("the times have no zone and are taken as UTC; if not, give --timezone")
        return None
    notes.tell(f"time zone: {zone}, {source}")
    return zone


def place_in_utc(
    wall: Array,
    zone: tzinfo | None,
    turbine: Indices,
    filled: Mask,
    stamped_end: bool,
    notes: Notes,
) -> Array:
    jumps = np.diff(wall)
    oldest_first = slice(None, None, -1 if (jumps < 0).sum() > (jumps > 0).sum() else 1)
    wall, turbine, filled = wall[oldest_first], turbine[oldest_first], filled[oldest_first]
    if stamped_end:
        wall = _with_midnight_at_days_end(wall)
    if zone is None:
        zones.refuse_clock_change(wall, turbine)
        return wall[oldest_first]
    return zones.to_utc(wall, zone, turbine, filled, stamped_end, notes)[oldest_first]


def _with_midnight_at_days_end(wall: Array) -> Array:
    """A day's last interval may be stamped 00:00 while still bearing that day's date."""
    is_new = np.diff(wall, prepend=np.nan) != 0
    times: Array = wall[is_new]
    back = -np.diff(times, prepend=np.nan)
    times += DAY * ((times % DAY == 0) & (back >= DAY - HOUR) & (back < DAY))
    rows: Indices = np.cumsum(is_new) - 1
    return times[rows]
