"""One site's part of the intake: its aligner, what awaits the next commit, and its counts."""

import logging
import time
from collections.abc import Sequence

from streamcast.engine.events import Event
from streamcast.ingest.alignment.aligner import Aligner
from streamcast.ingest.readings import Changes, Entry, Flaw, Rejection, quote
from streamcast.ingest.settings import Clock
from streamcast.settings.config import SiteSettings
from streamcast.store.journal import Journal
from streamcast.times import DAY, MINUTE

log = logging.getLogger(__name__)

_COMPLAINT_SECONDS = MINUTE
_REMINDER_SECONDS = 15 * MINUTE
_PROBLEM_SHOWN_SECONDS = DAY


class Feed:
    def __init__(
        self, site: SiteSettings, clock: Clock, journal: Journal, former: "Feed | None" = None
    ) -> None:
        """`former` is the site's feed before a reload or an import, whose counts go on."""
        self.readings: int = former.readings if former else 0
        self.last_reading_at: float | None = former.last_reading_at if former else None
        self.rejected: dict[str, int] = former.rejected if former else {f.value: 0 for f in Flaw}
        self.unread: int = former.unread if former else 0
        """Messages on the site's topics that held none of its tags."""
        self.errors: int = former.errors if former else 0
        self.last_rejections: dict[str, tuple[float, str]] = (
            former.last_rejections if former else {}
        )
        """By reason: when the newest arrived, and its explanation."""
        self._site = site
        self._problems: dict[str, tuple[float, str]] = (
            former._problems if former and former._site == site else {}
        )
        """By title: when it was last found, and the advice."""
        self._id = site.id
        self._clock = clock
        self._journal = journal
        self._events: list[Event] = []
        self._changes: Changes = {}
        self._is_listening = False
        self._unlogged: dict[str, str] = {}
        self._complained_at: dict[str, float] = {}
        state = journal.store.notes(journal.notes_owner)
        try:
            self._aligner = Aligner(site, clock, state, journal)
        except Exception:
            self._fail("the readings of its unfinished intervals are damaged, and were dropped")
            self._changes = dict.fromkeys(state)
            self._aligner = Aligner(site, clock, {}, journal)

    @property
    def clock_offset_seconds(self) -> float | None:
        """How far the gateway's stamps are ahead of their arrival."""
        return self._aligner.clock.offset_seconds

    @property
    def clock_problem(self) -> str:
        problem = self._aligner.clock.problem
        return problem and f"{problem[0].upper()}{problem[1:]}."

    @property
    def problems(self) -> dict[str, str]:
        """What a person must act on: advice by title."""
        since = time.time() - _PROBLEM_SHOWN_SECONDS
        return {title: advice for title, (at, advice) in self._problems.items() if at > since}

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
            self._reject(rejection, topic, arrived_at)
        if not entries:
            self._note_unread(topic)
        for title, advice in aligned.problems.items():
            # Replaced, not changed, since another thread reads it.
            self._problems = self._problems | {title: (arrived_at, advice)}
            self._unlogged[title] = advice
        if aligned.advice and self._may_complain(aligned.advice):
            log.warning("site %r: %s", self._id, aligned.advice)

    def tick(self, now: float, listening: bool) -> None:
        self._is_listening = listening
        try:
            self._events += self._aligner.tick(now, listening)
        except Exception:
            self._fail("failed to close an interval")
        if (problem := self._aligner.clock.problem) and self._may_complain(
            "clock", _REMINDER_SECONDS
        ):
            log.warning("site %r: %s", self._id, problem)
        # Once a backlog is in, so that what is counted in it is told whole.
        for title in [*self._unlogged] if listening else ():
            if self._may_complain(title, _REMINDER_SECONDS):
                log.warning("site %r: %s. %s", self._id, title, self._unlogged.pop(title))
        awaits_values = listening and self._aligner.awaits_sparkplug_values
        if awaits_values and self._may_complain("sparkplug", _REMINDER_SECONDS):
            log.warning(
                "site %r: a Sparkplug value has not been sent again since a restart or a lost "
                "message, so it does not count. Check that its edge node is online. With "
                "request_rebirth = true, a node that is online is asked for its values",
                self._id,
            )

    def has_unsaved(self) -> bool:
        self._changes |= self._aligner.take_changes()
        return bool(self._changes or self._events)

    def save(self, now: float) -> None:
        """Within the intake's transaction, which may yet fail and be tried again."""
        self._journal.store.change_notes(self._journal.notes_owner, self._changes)
        arrived_at = int(now) if self._clock == "wall" else None
        self._journal.append(self._events, arrived_at, queued=not self._is_listening)

    def mark_saved(self) -> bool:
        """Whether the journal has grown."""
        has_grown = bool(self._events)
        self._events, self._changes = [], {}
        return has_grown

    def _reject(self, rejection: Rejection, topic: str, arrived_at: float) -> None:
        reason = rejection.reason.value
        self.last_rejections[reason] = arrived_at, rejection.explanation
        self.rejected[reason] += 1
        if self._may_complain(reason):
            log.warning(
                "site %r: rejected a message on %s: %s (%s, %d so far)",
                *(self._id, quote(topic), rejection.explanation, reason, self.rejected[reason]),
            )

    def _note_unread(self, topic: str) -> None:
        """Usual on a topic that other tags share, so it is a warning only until a reading comes."""
        self.unread += 1
        if self._may_complain("unread", DAY if self.readings else _COMPLAINT_SECONDS):
            log.log(
                logging.INFO if self.readings else logging.WARNING,
                "site %r: a message on %s has none of the tags that the site reads (%d so far). "
                "`streamcast check` lists the tags that arrive",
                *(self._id, quote(topic), self.unread),
            )

    def _fail(self, problem: str) -> None:
        self.errors += 1
        if self._may_complain("failure"):
            log.exception("site %r: %s", self._id, problem)

    def _may_complain(self, subject: str, pause_seconds: int = _COMPLAINT_SECONDS) -> bool:
        now = time.monotonic()
        if now - self._complained_at.get(subject, float("-inf")) < pause_seconds:
            return False
        self._complained_at[subject] = now
        return True
