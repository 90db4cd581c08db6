"""From a row for each day, with a column for each time, to a row for each time."""

import re
from collections.abc import Iterator
from itertools import chain, pairwise

from streamcast.errors import InputError
from streamcast.ingest.files import stamps
from streamcast.ingest.files.row import Row
from streamcast.times import DAY, HOUR, MINUTE

VALUE_NAME = "value at each time"
_LEAST_TIMES = 12
_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_NUMBERED = re.compile(
    r"(?P<word>[^\W\d]{0,12}?)(?:[ _]?ending)?[ _.-]?(?P<number>\d{1,3})(?: ?- ?\d\d?)?h?",
    re.IGNORECASE,
)
_PERIOD_WORD = re.compile(
    r"|h|he|hr|hour|hora|heure|stunde|p|sp|per|period|hh|q|qh|block|interval", re.IGNORECASE
)
_UNIT = re.compile(r"\s*[(\[]?([kMG]?Wh?)[)\]]?$")


def by_time(head: list[Row], rest: Iterator[Row], first_data: int) -> Iterator[Row] | None:
    """The rows anew, if one above `first_data` names the times of a day."""
    for place in reversed(range(first_data)):
        line, header = head[place]
        labels = [_UNIT.sub("", cell.strip()) for cell in header]
        times = _clock_labels(labels)
        if not times and _has_bare_dates(head[first_data:]):
            times = _numbered_labels(labels)
        if times:
            others = [at for at in range(len(header)) if at not in times]
            unit = " ".join({match[1] for at in times if (match := _UNIT.search(header[at]))})
            names = [header[at] for at in others] + ["time of day", f"{VALUE_NAME} {unit}"]
            days = chain(head[place + 1 :], rest)
            return chain(head[:place], [(line, names)], _spread(days, times, others, len(header)))
    return None


def _has_bare_dates(days: list[Row]) -> bool:
    """Numbered columns beside times of day are turbines, not hours."""
    cells = {cell for _, row in days[:3] for cell in row[:_LEAST_TIMES]}
    return not any(
        stamps.stamp_kind(stamps.bare_date(cell)) in ("stamp", "clock") for cell in cells
    )


def _clock_labels(labels: list[str]) -> dict[int, str]:
    spelled = stamps.clock_texts(labels)
    clocks = {
        at: spelled[label]
        for at, label in enumerate(labels)
        if stamps.stamp_kind(spelled[label]) == "clock"
    }
    if len(clocks) < _LEAST_TIMES:
        return {}
    first, second, *_, last = seconds = [stamps.clock_seconds(text) for text in clocks.values()]
    if last <= first and any(a - b > DAY / 2 for a, b in pairwise(seconds[:-1])):
        raise InputError(
            f"each row runs from {labels[min(clocks)]} past midnight, so it holds parts of two "
            "dates; export whole calendar days, or with a row for each time"
        )
    if stamps.is_range(next(iter(clocks.values()))) or last % DAY or second != 2 * first:
        return clocks
    # From 00:15 to midnight, each label is the end of its interval.
    ends = [*seconds[:-1], DAY]
    return {at: _range(end - first, end) for at, end in zip(clocks, ends, strict=True)}


def _numbered_labels(labels: list[str]) -> dict[int, str]:
    """Hours or periods, counted from 0 or 1. Those that only a long day has get no time."""
    matches = {at: _NUMBERED.fullmatch(label) for at, label in enumerate(labels)}
    numbers = {
        at: int(match["number"])
        for at, match in matches.items()
        if match and _PERIOD_WORD.fullmatch(match["word"])
    }
    first = min(numbers.values(), default=0)
    if first > 1 or list(numbers.values()) != list(range(first, first + len(numbers))):
        return {}
    for periods in _PERIODS_A_DAY:
        if len(numbers) in (periods, periods + periods // 24):
            step = DAY // periods
            starts = {at: (number - first) * step for at, number in numbers.items()}
            return {at: _range(s, s + step) if s < DAY else "" for at, s in starts.items()}
    return {}


def _range(start: float, end: float) -> str:
    return " - ".join(f"{at // HOUR:02.0f}:{at % HOUR // MINUTE:02.0f}" for at in (start, end))


def _spread(
    days: Iterator[Row], times: dict[int, str], others: list[int], width: int
) -> Iterator[Row]:
    timeless = [at for at, clock in times.items() if not clock]
    for line, cells in days:
        padded = cells + [""] * (width - len(cells))
        shared = [padded[at] for at in others]
        if not any(map(stamps.stamp_kind, shared)) and not cells[0].strip()[:1].isdigit():
            continue  # A total, a note, or the header again.
        if any(cell.strip() for cell in chain(cells[width:], (padded[at] for at in timeless))):
            raise InputError(
                f"line {line} has more values than a day has times, as when the clock goes back; "
                "export in UTC, or with a row for each time"
            )
        for at, clock in times.items():
            if clock:
                yield line, [*shared, clock, padded[at]]
