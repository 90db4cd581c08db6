"""One site's part of the intake: its aligner, what awaits the next commit, and its counts."""

import logging
import time
from collections.abc import Sequence

from streamcast.daemon.settings import SiteSettings
from streamcast.daemon.store.journal import Journal
from streamcast.engine.events import Event
from streamcast.ingest.alignment.aligner import Aligner
from streamcast.ingest.readings import Changes, Entry, Reason, Rejection, quote
from streamcast.ingest.settings import Clock

log = logging.getLogger(__name__)

_COMPLAINT_SECONDS = 60


class Feed:
    def __init__(self, site: SiteSettings, clock: Clock, journal: Journal) -> None:
        self.readings = 0
        self.last_reading_at: float | None = None
        self.rejected = {reason.value: 0 for reason in Reason}
        self.errors = 0
        self._id = site.id
        self._clock = clock
        self._journal = journal
        self._events: list[Event] = []
        self._changes: Changes = {}
        self._complained_at: dict[str, float] = {}
        state, history_end = journal.store.notes(journal.notes_owner), journal.newest_end()
        try:
            self._aligner = Aligner(site, clock, state, history_end)
        except Exception:
            self._fail("the readings of its open intervals are damaged, and were dropped")
            self._changes = dict.fromkeys(state)
            self._aligner = Aligner(site, clock, {}, history_end)

    def add(self, entries: Sequence[Entry], topic: str, arrived_at: float) -> None:
        try:
            aligned = self._aligner.add(entries, arrived_at)
        except Exception:
            self._fail(f"failed on a message on {quote(topic)}")
            return
        self._events += aligned.events
        if aligned.accepted:
            self.readings += aligned.accepted
            self.last_reading_at = arrived_at
        for rejection in aligned.rejections:
            self._reject(rejection, topic)
        if aligned.advice and self._may_complain("advice"):
            log.warning("site %r: %s", self._id, aligned.advice)

    def tick(self, now: float, listening: bool) -> None:
        try:
            self._events += self._aligner.tick(now, listening)
        except Exception:
            self._fail("failed to close an interval")

    def has_unsaved(self) -> bool:
        self._changes |= self._aligner.take_changes()
        return bool(self._changes or self._events)

    def save(self, now: float) -> None:
        """Within the intake's transaction, which may yet fail and be tried again."""
        self._journal.store.change_notes(self._journal.notes_owner, self._changes)
        self._journal.append(self._events, int(now) if self._clock == "wall" else None)

    def mark_saved(self) -> bool:
        """Whether the journal has grown."""
        has_grown = bool(self._events)
        self._events, self._changes = [], {}
        return has_grown

    def _reject(self, rejection: Rejection, topic: str) -> None:
        reason = rejection.reason.value
        self.rejected[reason] += 1
        if self._may_complain(reason):
            log.warning(
                "site %r: rejected a message on %s: %s (%s, %d so far)",
                *(self._id, quote(topic), rejection.explanation, reason, self.rejected[reason]),
            )

    def _fail(self, problem: str) -> None:
        self.errors += 1
        if self._may_complain("failure"):
            log.exception("site %r: %s", self._id, problem)

    def _may_complain(self, subject: str) -> bool:
        now = time.monotonic()
        if now - self._complained_at.get(subject, float("-inf")) < _COMPLAINT_SECONDS:
            return False
        self._complained_at[subject] = now
        return True
