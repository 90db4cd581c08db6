"""Writes into each new interval of a site what its neighbours had reported by then."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from streamcast.engine.events import Interval, Sighting
from streamcast.engine.neighbours import is_fresh, sight
from streamcast.settings.config import SiteSettings
from streamcast.store.journal import Entry, Journal

TOGETHER_SECONDS = 0.5
"""Gateways send on the same stroke of the clock, and which message comes first is chance."""
_REMEMBERED_INTERVALS = 64


@dataclass
class _Site:
    site: SiteSettings
    journal: Journal
    wake: Callable[[], object]
    watchers: list["_Site"] = field(default_factory=list)
    arrivals: dict[int, float] = field(default_factory=dict)
    """When each of the latest intervals was stored, by its end. Replaced, never changed."""
    is_waiting: bool = False

    def sighting(self, issued_at: int) -> Sighting | None:
        if (interval := self.journal.interval_ending_by(issued_at)) is None:
            return None
        end = interval.start + self.site.step_seconds
        plan = self.journal.newest_plan(known_by=end - 1) if self.site.outages else None
        sighting = sight(self.site.id, self.site, interval, plan.outages if plan else ())
        return sighting if sighting and is_fresh(sighting, issued_at) else None


class Neighbours:
    """`arrange` is for the intake's thread, and `add_sightings` for each site's own turn."""

    def __init__(self) -> None:
        self._sites: dict[str, _Site] = {}

    def arrange(
        self, sites: Mapping[str, tuple[SiteSettings, Journal, Callable[[], object]]]
    ) -> None:
        """Each site's settings, its journal, and what wakes it."""
        everyone = {name: _Site(*parts) for name, parts in sites.items()}
        for each in everyone.values():
            for name in each.site.neighbours:
                everyone[name].watchers.append(each)
        self._sites = {n: r for n, r in everyone.items() if r.watchers or r.site.neighbours}

    def note_news(self, site: str) -> None:
        """The site's journal may have grown."""
        each = self._sites.get(site)
        if each and (end := each.journal.newest_end()) and end not in each.arrivals:
            kept = [*each.arrivals.items()][-_REMEMBERED_INTERVALS:]
            each.arrivals = dict([*kept, (end, time.monotonic())])
            for watcher in each.watchers:
                if watcher.is_waiting:
                    watcher.wake()

    def add_sightings(self, site: str, entries: Sequence[Entry], answered: int) -> Iterator[Entry]:
        """The entries, with sightings stored in those after `answered`.

        It ends early at an interval that should wait a moment for a neighbour.
        """
        sites = self._sites
        if (own := sites.get(site)) is None or not own.site.neighbours:
            yield from entries
            return
        others = [sites[name] for name in own.site.neighbours]
        self.note_news(site)
        for entry in entries:
            event, end = entry.event, entry.known_at
            if entry.position > answered and isinstance(event, Interval) and not event.neighbours:
                # Set first, so that a neighbour that comes in meanwhile wakes it.
                own.is_waiting = True
                if any(_is_about_to_report(other, own, end) for other in others):
                    return
                own.is_waiting = False
                if seen := tuple(filter(None, (other.sighting(end) for other in others))):
                    event = replace(event, neighbours=seen)
                    own.journal.amend(entry.position, event)
            yield entry._replace(event=event)


def _is_about_to_report(other: _Site, own: _Site, end: int) -> bool:
    """Only a neighbour that came together with the site last time is given the moment to again."""
    ours, theirs = own.arrivals, other.arrivals
    if end != max(ours, default=None) or time.monotonic() - ours[end] >= TOGETHER_SECONDS:
        return False
    if not theirs:
        return len(ours) == 1
    previous_end = end - max(own.site.step_seconds, other.site.step_seconds)
    if end % other.site.step_seconds or not previous_end <= max(theirs) < end:
        return False
    last_time = max(ours.keys() & theirs.keys(), default=None)
    return last_time is None or theirs[last_time] - ours[last_time] < TOGETHER_SECONDS
