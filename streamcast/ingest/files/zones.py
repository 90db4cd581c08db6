"""From wall time to UTC, through clock changes."""

import re
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from math import isnan
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, counted, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.stamps import parse_offset
from streamcast.times import DAY, HOUR, format_time

_SEASONS = {
    "cet/cest": "CET",
    "mez/mesz": "CET",
    "mez": "CET",
    "eet/eest": "EET",
    "wet/west": "WET",
    "gmt/bst": "Europe/London",
    "est/edt": "America/New_York",
    "cst/cdt": "America/Chicago",
    "mst/mdt": "America/Denver",
    "pst/pdt": "America/Los_Angeles",
    "aest/aedt": "Australia/Sydney",
}
_REGIONAL_HOURS = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "JST": 9, "KST": 9},
}
"""Some exports keep such a label all the year round, so --timezone goes before them."""
_IN_TITLE = re.compile(
    r"(?:time ?zone|zeitzone|fuseau horaire|zona horaria)[ :=]+(.+)"
    r"|\btimes?(?:stamps?)? (?:are |is )?(?:in )?(UTC\S*|GMT\S*|local)",
    re.IGNORECASE,
)
_IN_TEXT = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
    rf"|\b(?:{'|'.join(pair for pair in _SEASONS if '/' in pair)})\b"
    r"|(?<![a-z])(?:(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?|[CEW]ET|MEZ)(?![a-z])|^[-+]\d\d:\d\d$",
    re.IGNORECASE,
)
_LOCAL = re.compile(r"lo[ck]al|ortszeit|(?-i:[(\[][A-Z]{1,2}[SD]T[)\]])", re.IGNORECASE)


def parse_zone(name: str) -> tzinfo:
    name = name.strip()
    if name.upper() in ("UTC", "Z", "GMT"):
        return UTC
    if any(map(str.isdigit, name)) and not isnan(offset := parse_offset(name.upper())):
        return timezone(timedelta(seconds=offset))
    known = _zone_names()
    if name.lower() not in known:
        like = get_close_matches(name.lower(), known, n=1, cutoff=0.5) or ["europe/berlin"]
        raise InputError(
            f"the time zone {quoted(name)} is not known; give --timezone a name such as "
            f"{known[like[0]]}, or an offset such as +01:00"
        )
    return ZoneInfo(known[name.lower()])


@cache
def _zone_names() -> dict[str, str]:
    return {zone.lower(): zone for zone in available_timezones()} | _SEASONS


def is_zone_name(label: str) -> bool:
    """Such as Europe/Berlin. One with no region, such as Poland, may as well be a price area."""
    return "/" in label and label.lower() in _zone_names()


def stated_offsets(labels: list[str], options: ReadOptions) -> Array:
    """Seconds ahead of UTC for each of a column's labels, such as +01:00 or EDT, or else NaN."""
    hours = _REGIONAL_HOURS | ({"CST": -6} if "CDT" in labels else {})
    regional = {} if options.timezone else hours
    return np.array(
        [regional[one] * HOUR if one in regional else parse_offset(one) for one in labels]
    )


def find_zone(
    column_name: str, titles: str, label: str, options: ReadOptions, notes: Notes
) -> tzinfo | None:
    """The zone of times with no offset, and this `label` at most. None leaves UTC as a guess."""
    if options.timezone:
        zone, source = parse_zone(options.timezone), "as given"
    elif "/" in label:
        zone, source = parse_zone(label), "as the times say"
    elif label:
        raise InputError(f"the zone {quoted(label)} has several meanings; give --timezone")
    elif stated := _stated_zone(column_name, titles):
        zone, source = stated, "as the file says"
    elif (site := parse_zone(options.default_timezone or "UTC")) is not UTC:
        zone, source = site, "from the site's settings (if not, give --timezone)"
    elif _LOCAL.search(column_name) or _IN_TITLE.search(titles):
        raise InputError("the file says that its times are local; give the zone with --timezone")
    else:
        notes.warn("the times have no zone and are taken as UTC; if not, give --timezone")
        return None
    notes.tell(f"time zone: {zone}, {source}")
    return zone


def _stated_zone(column_name: str, titles: str) -> tzinfo | None:
    title = _IN_TITLE.search(titles)
    statement = (title[1] or title[2]).strip() if title else ""
    for text in (column_name, statement):
        # "(UTC+01:00) Amsterdam, Berlin" is how Windows names a zone that also has summer time.
        if (found := _IN_TEXT.search(text)) and not re.match(r"\(UTC.*\) \w", text):
            return parse_zone(found[0])
    return None


def to_utc(
    wall: Array, zone: tzinfo | None, group: Indices, filled: Mask, stamped_end: bool, notes: Notes
) -> Array:
    """NaN for rows that cannot be placed. `filled` rows hold a value.

    Within a group, such as a turbine or a run, the rows' order tells a repeated hour's two passes.
    """
    jumps = np.diff(wall)
    oldest_first = slice(None, None, -1 if (jumps < 0).sum() > (jumps > 0).sum() else 1)
    wall, group, filled = wall[oldest_first], group[oldest_first], filled[oldest_first]
    if stamped_end:
        wall = _with_midnight_at_days_end(wall)
    if zone is None:
        _refuse_clock_change(wall, group)
        return wall[oldest_first]
    return _through_clock_changes(wall, zone, group, filled, stamped_end, notes)[oldest_first]


def _with_midnight_at_days_end(wall: Array) -> Array:
    """A day's last interval may be stamped 00:00 while still bearing that day's date."""
    is_new = np.diff(wall, prepend=np.nan) != 0
    times: Array = wall[is_new]
    back = -np.diff(times, prepend=np.nan)
    times += DAY * ((times % DAY == 0) & (back >= DAY - HOUR) & (back < DAY))
    rows: Indices = np.cumsum(is_new) - 1
    return times[rows]


def _refuse_clock_change(wall: Array, group: Indices) -> None:
    """Times about to be taken as UTC must not skip or repeat an hour as summer time does."""
    times = wall[group == group[0]]
    jumps = np.diff(times)
    if not (jumps > 0).any():
        return
    step = np.median(jumps[jumps > 0])
    for place in np.flatnonzero((np.abs(jumps - step) == HOUR) & (step <= HOUR)):
        due = datetime.fromtimestamp(times[place] + step, UTC)
        skips = jumps[place] > step
        months = (3,) if skips else (4, 10, 11)
        at_the_hour = 1 <= due.hour <= 4 and due.minute * 60 <= step
        if due.isoweekday() == 7 and due.month in months and at_the_hour:
            raise InputError(
                f"the clock {'skips' if skips else 'repeats'} an hour on {due:%Y-%m-%d}, as local "
                "time does; give --timezone, such as Europe/Berlin, or UTC if it is that"
            )


def _through_clock_changes(
    wall: Array, zone: tzinfo, group: Indices, filled: Mask, stamped_end: bool, notes: Notes
) -> Array:
    before, after = offsets(wall, zone)
    skipped, repeated = before < after, before > after
    closing = np.zeros(len(wall), bool)
    if stamped_end:
        # The interval that ends as the clock changes may be stamped by the old clock.
        just_before, just_after = offsets(wall - 1, zone)
        skipped &= just_before < just_after
        closing = (just_before > just_after) & ~repeated
        before = np.where(closing, just_before, before)
        repeated |= closing
    if (skipped & filled).any():
        raise InputError(
            f"{_wall_text(wall[skipped & filled][0])} does not exist in {zone}, where the clock "
            "skips that hour; if the file has no summer time, give --timezone an offset like +01:00"
        )
    if skipped.any():
        notes.warn(f"left out {counted(skipped.sum(), 'empty row')} in the hour that {zone} skips")
    times: Array = np.where(skipped, np.nan, wall - before)
    copies = _usual_copies(wall, group) if repeated.any() else 1
    for day in np.unique(wall[repeated] // DAY):
        night = repeated & (wall // DAY == day)
        for rows in (np.flatnonzero(night & (group == one)) for one in np.unique(group[night])):
            second = _second_pass(wall[rows], copies)
            if closing[rows].sum() <= copies and (np.diff(wall[rows]) >= 0).all():
                second[closing[rows]] = 1  # Standing once, it is the new clock's.
            times[rows] += second * (before - after)[rows]
        _tell_of_repeated_hour(wall[night], times[night], after[night], notes)
    return times


def offsets(wall: Array, zone: tzinfo) -> tuple[Array, Array]:
    """The offset before and after a change, which differ only in a skipped or repeated hour."""

    def offset(seconds: float, fold: int) -> float:
        moment = datetime.fromtimestamp(seconds, UTC).replace(tzinfo=zone, fold=fold)
        return (moment.utcoffset() or timedelta()).total_seconds()

    days, rows = np.unique(wall // DAY * DAY, return_inverse=True)
    before = np.array([offset(day, 0) for day in days])[rows]
    after = np.array([offset(day + DAY, 1) for day in days])[rows]
    for row in np.flatnonzero(before != after):
        before[row], after[row] = offset(wall[row], 0), offset(wall[row], 1)
    return before, after


def _usual_copies(wall: Array, group: Indices) -> int:
    """Some exports hold every row twice, which is then no sign of a repeated hour."""
    _, counts = np.unique(wall[group == group[0]], return_counts=True)
    return int(np.quantile(counts, 0.1))


def _second_pass(wall: Array, copies: int) -> Array:
    """1 for rows after the clock went back, 0 for those before, NaN if their order cannot tell."""
    steps_back = np.flatnonzero(np.diff(wall) < 0)
    if len(steps_back) == 1:
        return np.where(np.arange(len(wall)) > steps_back[0], 1.0, 0.0)
    seen: Counter[float] = Counter()
    second = np.zeros(len(wall))
    for row, time in enumerate(wall):
        second[row] = seen[time] >= copies
        seen[time] += 1
    if len(steps_back) and second.any():
        second[:] = np.nan
    return second


def _tell_of_repeated_hour(wall: Array, times: Array, after: Array, notes: Notes) -> None:
    hour = f"the hour from {_wall_text(wall.min() // HOUR * HOUR)}, which the clock repeats,"
    if np.isnan(times).any():
        notes.warn(f"{hour} is left out: its rows are in no order that tells the two apart")
    elif np.count_nonzero(np.unique(wall[times == wall - after]) < wall.max()) or (
        len(np.unique(times)) > len(np.unique(wall))
    ):
        notes.tell(f"clock change: {hour} stands twice, and is read as two hours")
    else:
        notes.warn(f"{hour} stands only once: it is read as the first, and the second is missing")


def _wall_text(wall: float) -> str:
    return format_time(wall)[:16].replace("T", " ")
