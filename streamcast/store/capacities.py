"""A site's capacity at each time, so that a repowered farm still learns from its past."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from streamcast.engine.events import Event, Interval, OutagePlan, ProviderRun

_IN_KW = ("value", "available", "last", "slope", "spread", "refused")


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
