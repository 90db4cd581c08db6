"""A site's history in order of time, at its present step, for a rebuild or an export."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from math import isfinite, nan

import numpy as np

from streamcast.engine.events import Event, Interval
from streamcast.ingest.resample import intervals
from streamcast.ingest.series import Series
from streamcast.store.journal import Entry, JournalReader
from streamcast.times import DAY


def history(
    journal: JournalReader, through_position: int, since: int, weather: bool = True
) -> Iterator[Event]:
    """The best version of each interval, with each run and plan where it arrived among them."""
    for _, events in history_by_day(journal, through_position, since, weather):
        yield from events


def history_by_day(
    journal: JournalReader, through_position: int, since: int, weather: bool = True
) -> Iterator[tuple[int, list[Event]]]:
    """The end of each day that has events, and those."""
    step = journal.step_seconds
    for entries in filter(None, journal.days(through_position, since, weather)):
        timed: list[tuple[int, Event]] = [
            (interval.start + step, interval) for interval in _best(entries, step)
        ]
        timed += [(e.known_at, e.event) for e in entries if not isinstance(e.event, Interval)]
        # The sort is stable: a run that arrived as an interval ended comes after that interval.
        timed.sort(key=lambda pair: pair[0])
        yield -(-entries[0].known_at // DAY) * DAY, [event for _, event in timed]


def _best(entries: Sequence[Entry], step: int) -> list[Interval]:
    """The most complete version wins; among equals the live one, and then the finer step.

    Where an import was told to overwrite, the live versions do not count.
    """
    best: dict[int, Interval] = {}
    overwritten = {
        entry.event.start - entry.event.start % step
        for entry in entries
        if entry.overwrites and isinstance(entry.event, Interval) and isfinite(entry.event.value)
    }
    ranks: dict[int, tuple[bool, float]] = {}
    for (imported, own_step), group in groupby(sorted(entries, key=_source), key=_source):
        latest: dict[int, Interval] = {}
        for entry in group:
            # A later import may have gaps that an earlier one filled.
            if isinstance(event := entry.event, Interval) and (
                isfinite(event.value) or not imported or event.start not in latest
            ):
                latest[event.start] = event
        for interval in _at_step(list(latest.values()), own_step, step):
            start = interval.start
            rank = imported and start in overwritten, _completeness(interval)
            if start not in best or rank > ranks[start]:
                best[start], ranks[start] = interval, rank
    # A file holds no neighbours, so what the site saw of them stands whichever version wins.
    for entry in entries:
        seen = entry.event
        if isinstance(seen, Interval) and seen.neighbours and entry.step_seconds == step:
            winner = best[seen.start]
            if not winner.neighbours:
                best[seen.start] = replace(winner, neighbours=seen.neighbours)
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
    values, wind_ms, reporting, available_kw = np.full((4, DAY // own_step), nan)
    for interval in one_day:
        row = (interval.start - start) // own_step
        values[row] = nan if interval.curtailed else interval.value
        wind_ms[row], reporting[row] = interval.wind_ms, interval.reporting
        available_kw[row] = interval.available
    series = Series(
        start,
        own_step,
        values,
        wind_ms,
        reporting=np.nan_to_num(reporting),
        available_kw=available_kw,
    )
    # A coarse interval that the history reaches only partly into is still to come.
    end = max(interval.start for interval in one_day) + own_step
    return [
        interval
        for interval in intervals(series, step)
        if isfinite(interval.value) and interval.start + step <= end
    ]
