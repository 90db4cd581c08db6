"""Files a site's schedules: a block is fixed, then stored, and only then published."""

import json
import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import inf

from streamcast.daemon.mqtt.delivery import Outcome
from streamcast.daemon.mqtt.findings import RETRY_SECONDS
from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.mqtt.session import Session
from streamcast.engine.forecast import Block, Forecast
from streamcast.engine.schedules.book import News, ScheduleBook, ScheduleView
from streamcast.settings.config import Published, Settings
from streamcast.store.schedules import ScheduleRecord
from streamcast.store.store import Store, StoreError
from streamcast.times import MINUTE, format_time

log = logging.getLogger(__name__)

LATE_SECONDS = MINUTE
"""A gate has shut once it is this much more than the site's grace in the past."""
_LOOK_SECONDS = 10
"""How often a site that gives no forecasts looks for gates that have shut."""


class Outbox:
    """One schedule's messages: each at least once, and the newest again on every connection."""

    def __init__(self, topic: str, link: Link | None) -> None:
        self._topic, self._link = topic, link
        self._unanswered: list[str] = []
        self._newest: str | None = None
        self._in_flight = 0
        self._sent_on: Session | None = None
        self._retry_at = inf
        # The broker's answer may come on the thread that publishes, before that call returns.
        self._lock = threading.RLock()

    def owed(self, coming: Sequence[str] = ()) -> list[str]:
        """What must go out after a restart. One that was delivered and replaced is not among it."""
        with self._lock:
            return [*self._unanswered, *coming] or [*filter(None, [self._newest])]

    def offer(self, messages: Sequence[str]) -> None:
        with self._lock:
            self._unanswered += messages
            self._newest = messages[-1] if messages else self._newest
            self.refresh()

    def refresh(self) -> None:
        with self._lock:
            session = self._link and self._link.session
            if not session or self._in_flight:
                return
            if (
                self._unanswered
                or session is not self._sent_on
                or time.monotonic() > self._retry_at
            ):
                self._sent_on, self._retry_at = session, inf
                messages = self.owed()
                self._in_flight = len(messages)
                for message in messages:
                    session.retain(self._topic, message, 0, partial(self._settle, message))

    def _settle(self, message: str, outcome: Outcome) -> None:
        with self._lock:
            self._in_flight -= 1
            if outcome is Outcome.REFUSED:
                self._retry_at = time.monotonic() + RETRY_SECONDS
            if outcome is not Outcome.LOST and message in self._unanswered:
                self._unanswered.remove(message)
                if self._unanswered:
                    self.refresh()


class _Filing:
    """One schedule, with what has yet to be stored."""

    def __init__(self, book: ScheduleBook, outbox: Outbox, saved: Sequence[str]) -> None:
        self.book, self.outbox = book, outbox
        self.fixed: list[Block] = []
        self.messages: list[str] = []
        self.message = json.loads(saved[-1]) if saved else None
        outbox.offer(saved)

    def add(self, news: Sequence[News], newest_only: bool) -> None:
        self.fixed += (block for each in news for block in each.fixed)
        self.messages += (json.dumps(each.message, separators=(",", ":")) for each in news)
        if newest_only:
            del self.messages[:-1]
        _report_missed(self.book.site_id, self.book.schedule.id, news)


class Desk:
    """`views`, `is_overdue` and `refresh` are for any thread, and the rest for the site's turn."""

    def __init__(self, store: Store, link: Link | None) -> None:
        self.views: tuple[ScheduleView, ...] = ()
        self.is_saved = True
        self._store, self._link = store, link
        self._started_at = time.time()
        self._looked_until = 0.0
        self._filings: list[_Filing] = []
        self._opened: tuple[Published, Settings] | None = None

    @property
    def is_overdue(self) -> bool:
        """No forecast has come for gates that may have shut. `note_shut_gates` deals with that."""
        if not (open_from := self._filings and self._open_from()):
            return False
        dealt_with = min((filing.book.gates_until for filing in self._filings), default=inf)
        return open_from > dealt_with and abs(open_from - self._looked_until) > _LOOK_SECONDS

    def open(self, site: Published, settings: Settings) -> None:
        """`site` holds the settings of the engine that answers. Cheap if nothing has changed."""
        is_same = self._opened and self._opened[0] is site and self._opened[1] is settings
        if not self.is_saved:
            self._save()
        if is_same or not self.is_saved:
            return
        record, filings = ScheduleRecord(self._store, site.id), []
        for schedule in site.schedules:
            book = ScheduleBook(site.id, schedule, site)
            outbox = Outbox(settings.schedule_topic(site.id, schedule.id), self._link)
            filings.append(_Filing(book, outbox, record.load(book)))
        self._opened, self._filings = (site, settings), filings
        self._look()

    def take(self, forecasts: Sequence[Forecast]) -> None:
        if not (self._filings and forecasts):
            return
        open_from = self._open_from()
        for filing in self._filings:
            news = [each for f in forecasts if (each := filing.book.take(f, open_from))]
            filing.add(news, newest_only=bool(open_from))
        self._save()

    def note_shut_gates(self) -> None:
        """A site that has long been stale issues nothing, and its gates pass all the same."""
        if not self.is_overdue:
            return
        self._looked_until = open_from = self._open_from()
        for filing in self._filings:
            if news := filing.book.shut(int(open_from)):
                filing.add([news], newest_only=True)
                self._save()

    def refresh(self) -> None:
        for filing in self._filings:
            filing.outbox.refresh()

    def _open_from(self) -> float:
        """Earlier gates have shut. Zero in a replay, which has no clock to be late by."""
        if not self._opened or self._opened[1].clock != "wall":
            return 0
        return max(self._started_at, time.time() - LATE_SECONDS) - self._opened[0].grace

    def _save(self) -> None:
        if not self._opened:
            return
        site, settings = self._opened
        record, self.is_saved = ScheduleRecord(self._store, site.id), False
        with suppress(StoreError):  # which the store counts and logs
            # What goes out must outlast a power cut, or it could be fixed again, and differently.
            with self._store.transaction(synced=any(filing.messages for filing in self._filings)):
                for filing in self._filings:
                    record.save(filing.book, filing.fixed, filing.outbox.owed(filing.messages))
                    if filing.fixed:
                        oldest = filing.fixed[0].start - settings.retention_seconds
                        record.prune(filing.book.schedule.id, oldest)
            self.is_saved = True
            for filing in self._filings:
                filing.outbox.offer(filing.messages)
                filing.message = (
                    json.loads(filing.messages[-1]) if filing.messages else filing.message
                )
                filing.fixed, filing.messages = [], []
            self._look()

    def _look(self) -> None:
        self.views = tuple(filing.book.view(filing.message) for filing in self._filings)


def _report_missed(site: str, schedule: str, news: Sequence[News]) -> None:
    if missed := [slot for each in news for slot in each.missed]:
        log.warning(
            "site %r: the schedule %r has no values from %s to %s, because there was no forecast "
            "in time for the gate at %s. File those blocks by other means",
            *(site, schedule, *map(format_time, (missed[0].start, missed[-1].end, missed[0].gate))),
        )
