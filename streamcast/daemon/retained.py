"""What the broker retains under the daemon's own topics from before this start or reload.

After a backup was restored it is newer than the state, and stands. Once its site, portfolio or
schedule is removed, it is cleared, unless another daemon has taken that over.
"""

import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from streamcast.daemon.mqtt.link import Link
from streamcast.settings.config import Published, Settings
from streamcast.store.record import has_record
from streamcast.store.retention import published_until, stored_sites
from streamcast.store.store import Store, StoreError
from streamcast.times import parse_time

log = logging.getLogger(__name__)

Retained = Future[dict[str, bytes]]

_OWNER = "topics"
"""Its notes name each topic that may hold a message of ours, with the id of its site."""


def _topics_of(site: Published, settings: Settings) -> Iterator[str]:
    yield settings.forecast_topic(site.id)
    for schedule in site.schedules:
        yield settings.schedule_topic(site.id, schedule.id)
        yield settings.draft_topic(site.id, schedule.id)


def read_message(payload: bytes | None, settings: Settings) -> dict[str, Any] | None:
    """None unless it looks like a message of ours, from a time that has come."""
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        message: dict[str, Any] = json.loads(payload or b"")
        is_past = parse_time(message["issued_at"]) <= time.time() or settings.clock == "event"
        if is_past and all(isinstance(point, dict) for point in message["points"]):
            return message
    return None


class _Obsolete(NamedTuple):
    """Topics that the settings no longer have, and what the broker retains."""

    topics: dict[str, list[str]]
    """By site, until they are dealt with."""
    status_topics: set[str]
    """Those that a daemon would have whose first site is one that has left."""
    settings: Settings
    retained: Retained

    def is_fleet_split(self) -> bool:
        """Another daemon then runs what has left, and may retain the very same messages."""
        for topic in self.status_topics:
            with suppress(ValueError, TypeError, KeyError, RecursionError):
                if json.loads(self.retained.result()[topic])["status"] == "online":
                    return True
        return False

    def newest_issue(self, topics: Iterable[str]) -> int:
        messages = (read_message(self.retained.result().get(t), self.settings) for t in topics)
        return max((parse_time(m["issued_at"]) for m in messages if m and m["points"]), default=0)


class RetainedTopics:
    """For the intake's thread."""

    def __init__(self, store: Store, link: Link) -> None:
        self._store, self._link = store, link
        self._in_use: Collection[str] = ()
        self._status_topic = ""
        self._obsolete: _Obsolete | None = None
        self._cleared: list[str] = []

    def note(self, sites: Collection[Published], settings: Settings) -> dict[str, str]:
        """Stores the topics in use. Gives all others that were ever used, each with its site."""
        stored = {topic: site.decode() for topic, site in self._store.notes(_OWNER).items()}
        wanted = {topic: site.id for site in sites for topic in _topics_of(site, settings)}
        known = stored or dict(self._of_an_earlier_release(settings))
        new = {t: site.encode() for t, site in (known | wanted).items() if t not in stored}
        self._store.change_notes(_OWNER, new)
        return {topic: site for topic, site in known.items() if topic not in wanted}

    def use(
        self, sites: Collection[Published], settings: Settings, obsolete: dict[str, str]
    ) -> Retained:
        """Gives what the broker retains on the topics that are new to this process."""
        former, link = self._in_use, self._link
        self._in_use = {topic for site in sites for topic in _topics_of(site, settings)}
        by_site = defaultdict(list)
        for topic, site_id in obsolete.items():
            by_site[site_id].append(topic)
        gone = by_site.keys() - {site.id for site in sites}
        statuses = {*map(settings.status_topic_under, gone)} - {self._status_topic}
        self._status_topic, self._obsolete = settings.status_topic, None
        if obsolete:
            retained = link.fetch_retained([*obsolete, *statuses])
            self._obsolete = _Obsolete(by_site, statuses, settings, retained)
        new = {topic for topic in self._in_use if topic not in former}
        if settings.clock == "event":  # A replay publishes every forecast, however old.
            new -= {settings.forecast_topic(site.id) for site in sites}
        if new:
            return link.fetch_retained(new)
        nothing: Retained = Future()
        nothing.set_result({})
        return nothing

    def clear_obsolete(self, is_settled: Callable[[str], bool]) -> None:
        """`is_settled` says whether a site's worker has taken up the present settings."""
        if (obsolete := self._obsolete) and obsolete.topics and obsolete.retained.done():
            is_split = obsolete.is_fleet_split()
            for site in [*filter(is_settled, obsolete.topics)]:
                ours = published_until(self._store, site)
                topics = obsolete.topics.pop(site)
                has_moved = is_split or obsolete.newest_issue(topics) > ours
                for topic in topics:
                    (self._leave if has_moved else self._clear)(topic)
        with suppress(StoreError):  # which the store counts and logs
            while self._cleared:
                if (topic := self._cleared.pop()) not in self._in_use:
                    self._store.change_notes(_OWNER, {topic: None})

    def _leave(self, topic: str) -> None:
        log.info("left %s as it is, because another daemon now publishes there", topic)
        self._link.outbox.forget(topic)
        self._cleared.append(topic)

    def _clear(self, topic: str) -> None:
        log.info("clearing %s, which the settings no longer have", topic)
        self._link.outbox.put(topic, "", on_answer=partial(self._note_answer, topic))

    def _note_answer(self, topic: str, is_accepted: bool) -> None:
        if is_accepted:
            self._cleared.append(topic)

    def _of_an_earlier_release(self, settings: Settings) -> Iterator[tuple[str, str]]:
        """Format 2 noted no topics."""
        for site in stored_sites(self._store):
            if has_record(self._store, site):
                yield settings.forecast_topic(site), site
            for schedule in self._store.notes(f"schedules/{site}"):
                yield settings.schedule_topic(site, schedule), site
