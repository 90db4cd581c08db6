"""A site's history in order of time, at its present step, to rebuild or export."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import isfinite, nan
from operator import itemgetter

import numpy as np

from streamcast.engine.events import Event, Interval, Issue, Outage, OutagePlan
from streamcast.ingest.series import Series, intervals
from streamcast.store.journal import Entry, JournalReader, Origin, announced_late
from streamcast.store.store import FOREVER
from streamcast.times import DAY

_LONGEST_ISSUED_GAP_SECONDS = 16 * DAY
"""No run reaches further, so later issues in a gap would all be stale."""


def history(journal: JournalReader, through_position: int, since: int) -> Iterator[Event]:
    """The best version of each interval and all other news, with an issue at every step."""
    for _, events in history_by_day(journal, through_position, since):
        yield from events


def history_by_day(
    journal: JournalReader, through_position: int, since: int
) -> Iterator[tuple[int, list[Event]]]:
    """The end of each day that has news, and the events up to then."""
    step, issue_times = journal.step_seconds, journal.issue_times(through_position)
    plans = plans_in_hindsight(journal.plans(through_position))

    def issues(after: int, through: int) -> list[tuple[int, Event]]:
        first = max(after - after % step + step, issue_times.start)
        return [(t, Issue(t)) for t in range(first, min(through + 1, issue_times.stop), step)]

    def plans_between(after: int, through: int) -> list[tuple[int, Event]]:
        first, last = (bisect_right(plans, t, key=itemgetter(0)) for t in (after, through))
        return [(time + 1, plan) for time, plan in plans[first:last]]

    for day_end, entries in journal.days(through_position, since):
        timed: list[tuple[int, Event]] = [
            (entry.known_at + 1, entry.event)
            for entry in entries
            if not isinstance(entry.event, Interval | OutagePlan)
        ]
        timed += plans_between(since, day_end)
        timed += [(interval.start + step, interval) for interval in _best_intervals(entries, step)]
        day_start = max(since, day_end - DAY)
        timed += issues(since, min(since + _LONGEST_ISSUED_GAP_SECONDS, day_start))
        timed += issues(day_start, day_end)
        timed.sort(key=itemgetter(0))  # which is stable, so an issue follows the news of its time
        yield day_end, [event for _, event in timed]
        since = day_end
    last = (issue_times.stop - 1) // step * step
    gap_end = min(since + _LONGEST_ISSUED_GAP_SECONDS, last)
    if rest := issues(since, gap_end) + issues(max(since, gap_end, last - step), last):
        yield last, [event for _, event in rest]


def intervals_between(journal: JournalReader, start: int, end: int) -> Iterator[Interval]:
    """The best version of each stored interval that starts in the period, in order."""
    for day_end, entries in journal.days(FOREVER, start - start % DAY, intervals_only=True):
        day = sorted(_best_intervals(entries, journal.step_seconds), key=lambda each: each.start)
        yield from (interval for interval in day if start <= interval.start < end)
        if day_end >= end:
            return


def _best_intervals(entries: Sequence[Entry], step: int) -> list[Interval]:
    """Of one day. Each is known at its end, however late it came.

    An import that was told to overwrite wins. Otherwise the most complete version does; among
    equals the live one, and then the one from the finer step.
    """
    stored = [(e, e.event) for e in entries if isinstance(e.event, Interval)]
    overwriting = (i for e, i in stored if e.origin == Origin.OVERWRITING and _has_value(i))
    overwritten = {i.start - i.start % step for i in overwriting}
    candidates = defaultdict(list)
    for (imported, own_step), versions in _latest_versions(stored).items():
        for interval in _at_step(versions, own_step, step):
            completeness = interval.reporting if _has_value(interval) else -1
            rank = imported and interval.start in overwritten, completeness, not imported, -own_step
            candidates[interval.start].append((rank, interval))
    # A file holds no neighbours, so what the site saw of them stands whichever version wins.
    seen = {i.start: i.neighbours for e, i in reversed(stored) if i.neighbours}
    best = (max(ranked, key=itemgetter(0))[1] for ranked in candidates.values())
    return [
        replace(i, known_at=None, neighbours=i.neighbours or seen.get(i.start, ())) for i in best
    ]


def _latest_versions(
    stored: Sequence[tuple[Entry, Interval]],
) -> dict[tuple[bool, int], list[Interval]]:
    """For each origin and step. A gap in a later import leaves what an earlier one had."""
    latest: defaultdict[tuple[bool, int], dict[int, Interval]] = defaultdict(dict)
    for entry, interval in stored:
        imported = entry.origin != Origin.LIVE
        versions = latest[imported, entry.step_seconds]
        if _has_value(interval) or not imported or interval.start not in versions:
            versions[interval.start] = interval
    return {origin: list(versions.values()) for origin, versions in latest.items()}


def _has_value(interval: Interval) -> bool:
    return isfinite(interval.value)


def _at_step(one_day: list[Interval], own_step: int, step: int) -> Sequence[Interval]:
    """Finer intervals are averaged. Coarser ones cannot be split, and are left out."""
    if own_step == step:
        return one_day
    if step % own_step:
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
        counted=all(interval.counted for interval in one_day),
    )
    # A coarse interval that the history reaches only partly into is still to come.
    end = max(interval.start for interval in one_day) + own_step
    return [i for i in intervals(series, step) if _has_value(i) and i.start + step <= end]


def plans_in_hindsight(plans: Sequence[tuple[int, OutagePlan]]) -> list[tuple[int, OutagePlan]]:
    """The plan in force after each time, had every outage been announced before it began."""
    begun: defaultdict[int, list[Outage]] = defaultdict(list)
    before = OutagePlan(0)
    for time, plan in plans:
        for outage in announced_late(plan, time, before):
            begun[outage.start - 1].append(outage)
        before = plan
    announced = dict(plans)
    in_force, late, changes = OutagePlan(0), list[Outage](), []
    for time in sorted({*announced, *begun}):
        in_force = announced.get(time, in_force)
        late = [outage for outage in (*late, *begun.get(time, ())) if outage.end > time]
        changes.append((time, replace(in_force, outages=(*in_force.outages, *late), known_at=time)))
    return changes
