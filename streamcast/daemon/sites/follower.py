"""A site's engine together with its place in the journal."""

import logging
import time
from collections.abc import Iterator, Set
from dataclasses import replace
from typing import Self

from streamcast.daemon.sites.fingerprint import fingerprint_of, is_of_other_code
from streamcast.engine.event_codec import encode_event
from streamcast.engine.events import Event, Interval, Issue, OutagePlan, gap_starts
from streamcast.engine.forecast import Forecast
from streamcast.engine.site import SiteEngine
from streamcast.errors import InputError
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.checkpoints import Checkpoint, Draft
from streamcast.store.codec import decode_checkpoint, encode_checkpoint
from streamcast.store.history import history, history_by_day
from streamcast.store.journal import Entry, Journal

log = logging.getLogger(__name__)

BASELINE = "new-reference"
DAMAGED = "its saved model is damaged"

_BASELINE_STEPS = 300
_DRAFT_SECONDS = 1.0
"""The most work of a rebuild that a stop loses, beside that of one day."""
_ENTRIES_AT_ONCE = 200


class Follower:
    """After any exception its engine is in an unknown state, and a new follower must take over."""

    def __init__(
        self, journal: Journal, site: SiteSettings, settings: Settings, skip: Set[str] = frozenset()
    ) -> None:
        self.site = site
        self.engine = SiteEngine(site, settings.recipes)
        self.fingerprint = fingerprint_of(self.engine)
        self.position = 0
        self.revision = 0
        """Of the history that it has learned."""
        self.latest: Forecast | None = None
        self.applying: Event | None = None
        """After an exception, the event that raised it. `skip` holds such events, encoded."""
        self.unsaved_seconds = 0.0
        """The processor time that a restart would need to get here from the checkpoint."""
        self.unsaved_events = 0
        self.misfit = "it has no saved model"
        """Why `restore` failed."""
        self._journal = journal
        self._settings = settings
        self._skip = skip
        self._capacities = journal.capacities().ending_in(site.capacity)
        self._skipped_until = 0

    @classmethod
    def baseline(
        cls, journal: Journal, site: SiteSettings, settings: Settings, skip: Set[str]
    ) -> Self:
        """One that can answer at once, because it learns from the last few steps only."""
        site = site.model_copy(update={"model": BASELINE, "extra_members": ()})
        follower = cls(journal, site, settings, skip)
        follower.position = journal.issued_position()
        news = journal.after(follower.position, 1, live_only=True)
        end = journal.newest_end(news[0].known_at) if news else journal.newest_end()
        if end is not None:
            since = end - _BASELINE_STEPS * site.step_seconds
            if plan := journal.newest_plan(known_by=since):
                follower._apply(plan)
            for event in history(journal, follower.position, since, weather=False):
                follower._apply(event)
        return follower

    def restore(self) -> bool:
        """False if there is no checkpoint that fits, and the engine must be rebuilt."""
        checkpoint = self._journal.checkpoint()
        if checkpoint is None:
            return False
        if checkpoint.fingerprint != self.fingerprint:
            is_upgraded = is_of_other_code(checkpoint.fingerprint)
            self.misfit = "streamcast was upgraded" if is_upgraded else "its settings have changed"
            return False
        return self._load(checkpoint)

    def rebuild(self) -> Iterator[Event]:
        """Walk through the history, and yield each event once it is applied.

        It goes on from the draft that an earlier walk has left, and leaves drafts itself.
        """
        journal, self.revision = self._journal, self._journal.revision().number
        self._capacities = journal.capacities().ending_in(self.site.capacity)
        draft = journal.checkpoints.load_draft(self.fingerprint, self.revision)
        if draft and self._load(draft.checkpoint):
            since = draft.learned_until
        else:
            since, self.position = 0, journal.issued_position()
        for day_end, events in history_by_day(journal, self.position, since):
            for event in events:
                self._apply(event)
                yield event
            if self.unsaved_seconds > _DRAFT_SECONDS:
                journal.checkpoints.save_draft(Draft(self._checkpoint(), day_end))
        yield from self._catch_up()

    def follow(self, entry: Entry) -> Forecast | None:
        forecast = self._apply(entry.event)
        self.position = entry.position
        return forecast

    def refit_if_owed(self) -> None:
        started = time.thread_time()
        self.engine.refit_if_owed()
        self.unsaved_seconds += time.thread_time() - started

    def save(self) -> None:
        """Write a checkpoint, and let go of what has outlived its retention."""
        settings = self._settings
        self._journal.checkpoints.finish_draft(self._checkpoint())
        self._journal.prune(settings.retention_seconds, settings.forecast_retention_seconds)

    def _catch_up(self) -> Iterator[Event]:
        """With the events that another engine has answered since the rebuild began."""
        while entries := self._journal.after(self.position, _ENTRIES_AT_ONCE, live_only=True):
            answered = self._journal.issued_position()
            for entry in entries:
                if entry.position > answered:
                    return
                self.follow(entry)
                yield entry.event

    def _checkpoint(self) -> Checkpoint:
        is_new = not self.position and not self.unsaved_events and self.engine.end is None
        arrays = b"" if is_new else encode_checkpoint(self.engine.state(), self.latest)
        # Even if the disk is full: trying again at once would leave no time for forecasts.
        self.unsaved_seconds, self.unsaved_events = 0.0, 0
        return Checkpoint(self.fingerprint, self.position, arrays, self.revision)

    def _load(self, checkpoint: Checkpoint) -> bool:
        if checkpoint.arrays or checkpoint.position:
            try:
                state, self.latest = decode_checkpoint(checkpoint.arrays)
                self.engine.restore(state)
            except (KeyError, ValueError) as error:
                log.warning("site %r: its checkpoint is unusable (%r)", self.site.id, error)
                self.misfit = DAMAGED
                self.engine = SiteEngine(self.site, self._settings.recipes)
                self.latest = None
                return False
            self.unsaved_events = self.engine.end is None  # so that its weather is saved again
        self.position, self.revision = checkpoint.position, checkpoint.revision
        return True

    def _apply(self, event: Event) -> Forecast | None:
        started, forecast = time.thread_time(), None
        self.applying = event
        if self._skip and encode_event(event) in self._skip:
            if isinstance(event, Interval):
                self._skipped_until = event.start + self.site.step_seconds
        else:
            try:
                self._pass_gap_before(event)
                if isinstance(event, OutagePlan):
                    event = replace(event, known_at=0)
                forecast = self.engine.apply(self._capacities.scaled(event, self.site.capacity))
                if isinstance(event, Interval):
                    forecast = self.engine.apply(Issue(event.start + self.site.step_seconds))
            except InputError as error:
                log.warning("site %r: skipped a stored event: %s", self.site.id, error)
        self.applying = None
        self.unsaved_seconds += time.thread_time() - started
        self.unsaved_events += 1
        self.latest = forecast or self.latest
        return forecast

    def _pass_gap_before(self, event: Event) -> None:
        """The history has a gap where a period was forgotten."""
        step, end = self.site.step_seconds, self.engine.end
        if isinstance(event, Interval) and end is not None:
            for start in gap_starts(max(end, self._skipped_until), event.start, step):
                self.engine.apply(Issue(start + step))
