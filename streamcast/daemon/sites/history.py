"""A site's history in order of time, at its present step, to rebuild an engine from."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from math import isfinite, nan

import numpy as np

from streamcast.daemon.store.journal import Entry, Journal
from streamcast.engine.events import Event, Interval
from streamcast.ingest.resample import intervals
from streamcast.ingest.series import Series
from streamcast.times import DAY


def history(journal: Journal, through_position: int, since: int) -> Iterator[Event]:
    """The best version of each interval, with each weather run where it arrived among them."""
    step = journal.step_seconds
    for entries in journal.days(through_position, since):
        timed: list[tuple[int, Event]] = [
            (interval.start + step, interval) for interval in _best(entries, step)
        ]
        timed += [(e.known_at, e.event) for e in entries if not isinstance(e.event, Interval)]
        # The sort is stable: a run that arrived as an interval ended comes after that interval.
        yield from (event for _, event in sorted(timed, key=lambda pair: pair[0]))


def _best(entries: Sequence[Entry], step: int) -> list[Interval]:
    """Of equally complete versions, the live one comes before an import, then the finer step."""
    best: dict[int, Interval] = {}
    ordered = sorted(entries, key=_source)
    for (imported, _), group in groupby(ordered, key=_source):
        latest: dict[int, Interval] = {}
        for entry in group:
            own_step = entry.step_seconds
            # A later import may have gaps that an earlier one filled.
            if isinstance(event := entry.event, Interval) and (
                isfinite(event.value) or not imported or event.start not in latest
            ):
                latest[event.start] = event
        for interval in _at_step(list(latest.values()), own_step, step):
            rival = best.get(interval.start)
            if rival is None or _completeness(interval) > _completeness(rival):
                best[interval.start] = interval
    return list(best.values())


def _source(entry: Entry) -> tuple[bool, int]:
    return entry.imported, entry.step_seconds


def _completeness(interval: Interval) -> float:
    return interval.reporting if isfinite(interval.value) else -1


def _at_step(one_day: list[Interval], own_step: int, step: int) -> Sequence[Interval]:
    """Finer intervals are averaged. Coarser ones cannot be split, and are left out."""
    if own_step == step:
        return one_day
    if step % own_step or not one_day:
        return []
    start = one_day[0].start // DAY * DAY
    values, wind_ms, reporting = np.full((3, DAY // own_step), nan)
    for interval in one_day:
        row = (interval.start - start) // own_step
        values[row] = nan if interval.curtailed else interval.value
        wind_ms[row], reporting[row] = interval.wind_ms, interval.reporting
    series = Series(start, own_step, values, wind_ms, reporting=np.nan_to_num(reporting))
    # A coarse interval that the history reaches only partly into is still to come.
    end = max(interval.start for interval in one_day) + own_step
    return [
        interval
        for interval in intervals(series, step)
        if isfinite(interval.value) and interval.start + step <= end
    ]
