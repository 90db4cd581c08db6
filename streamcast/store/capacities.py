"""A site's capacity at each time, so that a repowered farm still learns from its past."""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from streamcast.engine.events import Event, Interval, OutagePlan, ProviderRun
from streamcast.errors import InputError
from streamcast.store.journal import Journal
from streamcast.store.store import ALWAYS, FOREVER, SiteReader
from streamcast.times import format_time

log = logging.getLogger(__name__)

_IN_KW = ("value", "available", "last", "slope", "spread", "refused")
_OVERSHOOT = 1.05
"""A farm may briefly deliver a little more than its rated power."""


class Capacity(NamedTuple):
    since: int
    kw: float


@dataclass(frozen=True, slots=True)
class Capacities:
    """In order of time. The first also holds for all that came before it."""

    changes: Sequence[Capacity]

    def at(self, time: int) -> float:
        return self.changes[max(0, bisect_right(self.changes, time, key=lambda c: c.since) - 1)].kw

    def with_period(self, start: int, end: int | None, kw: float) -> "Capacities":
        """With `kw` from `start` until `end`, or from then on."""
        changes = [change for change in self.changes if change.since < start]
        changes.append(Capacity(start, kw))
        if end is not None and self.changes:
            changes.append(Capacity(end, self.at(end)))
            changes += [change for change in self.changes if change.since > end]
        before = [None, *(change.kw for change in changes)]
        return Capacities([c for c, former in zip(changes, before, strict=False) if c.kw != former])

    def ending_in(self, kw: float) -> "Capacities":
        """As a daemon sees them that has yet to reload the settings that a command has used."""
        matching = [index for index, change in enumerate(self.changes) if change.kw == kw]
        if matching:
            return Capacities(self.changes[: matching[-1] + 1])
        return self.with_period(self.changes[-1].since, None, kw) if self.changes else self

    def scaled(self, event: Event, to_kw: float) -> Event:
        """The event as a farm of `to_kw` would have had it."""
        if isinstance(event, Interval) and (factor := self._factor(event.start, to_kw)) != 1:
            scaled = {name: factor * getattr(event, name) for name in _IN_KW}
            return replace(event, turbines=tuple(factor * kw for kw in event.turbines), **scaled)
        if isinstance(event, ProviderRun):
            points = zip(event.start, event.power_kw, strict=True)
            return replace(event, power_kw=tuple(self._factor(t, to_kw) * kw for t, kw in points))
        if isinstance(event, OutagePlan):
            outages = []
            for outage in event.outages:
                factor = self._factor(outage.end - 1, to_kw)
                available_kw, limit_kw = (
                    kw and factor * kw for kw in (outage.available_kw, outage.limit_kw)
                )
                outages.append(outage._replace(available_kw=available_kw, limit_kw=limit_kw))
            return replace(event, outages=tuple(outages))
        return event

    def _factor(self, time: int, to_kw: float) -> float:
        return to_kw / self.at(time) if self.changes else 1


def capacities_of(site: SiteReader) -> Capacities:
    query = "SELECT since, capacity_kw FROM capacities WHERE site = :site ORDER BY since"
    rows = site.query(query) if site.quantity == "power" else ()
    return Capacities([Capacity(*row) for row in rows])


def note_capacity(journal: Journal) -> None:
    """Notes a change of `capacity_kw`, and tells a repowering from the correction of a mistake."""
    if journal.quantity != "power":
        return
    capacities, end, kw = capacities_of(journal), journal.newest_end(), journal.settings.capacity
    if not capacities.changes or end is None:
        if (only := Capacities([Capacity(ALWAYS, kw)])) != capacities:
            _store(journal, only)
        return
    since, former_kw = capacities.changes[-1]
    if kw == former_kw:
        return
    query = (
        "SELECT max(json_extract(body, '$.value')) FROM events "
        "WHERE site = :site AND kind = :quantity AND known_at > :since AND json_valid(body)"
    )
    peak_kw = journal.value(query, since=since) or 0
    fits_former = kw * _OVERSHOOT < peak_kw if kw < former_kw else peak_kw <= former_kw * _OVERSHOOT
    since = max(since, end) if fits_former else since
    _store(journal, capacities.with_period(since, None, kw))
    reading = (
        f"a change of the farm at {format_time(since)}, and its earlier history is scaled to match"
        if fits_former
        else f"a correction, because its history peaks at {peak_kw:,.0f} kW"
    )
    log.warning(
        "site %r: capacity_kw went from %s to %s. That is taken as %s. "
        "If this is wrong, see `streamcast capacity --help`",
        *(journal.site, f"{former_kw:,.10g}", f"{kw:,.10g}", reading),
    )


def correct_capacity(journal: Journal, start: int | None, end: int | None, kw: float) -> None:
    """Of a past period. From the end of the history on, the settings say what the capacity is."""
    start = ALWAYS if start is None else start
    end = min(journal.newest_end() or ALWAYS, FOREVER if end is None else end)
    if start >= end:
        raise InputError(f"{journal.site} has no history in that period; import it first")
    with journal.store.transaction():
        note_capacity(journal)
        _store(journal, capacities_of(journal).with_period(start, end, kw))
        journal.revise("its past capacity was corrected")


def _store(journal: Journal, capacities: Capacities) -> None:
    with journal.store.transaction():
        journal.write("DELETE FROM capacities WHERE site = :site")
        for since, kw in capacities.changes:
            journal.write("INSERT INTO capacities VALUES (:site, :since, :kw)", since=since, kw=kw)
