"""What the broker retains under the daemon's own topics from before this start or reload.

After a backup was restored it is newer than the state, and stands. Once its site, portfolio or
schedule is removed, it is cleared.
"""

import json
import logging
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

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


class RetainedTopics:
    """For the intake's thread."""

    def __init__(self, store: Store, link: Link) -> None:
        self._store, self._link = store, link
        self._in_use: Collection[str] = ()
        self._obsolete: list[tuple[dict[str, str], Settings, Retained]] = []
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
        self._obsolete = [(obsolete, settings, link.fetch_retained(obsolete))] if obsolete else []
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
        for obsolete, settings, retained in self._obsolete:
            if retained.done():
                for topic in [topic for topic, site in obsolete.items() if is_settled(site)]:
                    message = read_message(retained.result().get(topic), settings)
                    self._clear(topic, obsolete.pop(topic), message)
        with suppress(StoreError):  # which the store counts and logs
            while self._cleared:
                if (topic := self._cleared.pop()) not in self._in_use:
                    self._store.change_notes(_OWNER, {topic: None})

    def _clear(self, topic: str, site: str, retained: dict[str, Any] | None) -> None:
        newest = published_until(self._store, site)
        if retained and retained["points"] and parse_time(retained["issued_at"]) > newest:
            log.info("left %s as it is, because another daemon now publishes there", topic)
            self._link.outbox.forget(topic)
            self._cleared.append(topic)
        else:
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
