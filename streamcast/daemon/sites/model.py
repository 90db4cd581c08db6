"""A site's engine together with its place in the journal."""

import logging
import time
from collections.abc import Iterator, Set
from typing import Self

import numpy as np

from streamcast.daemon.sites.fingerprint import fingerprint_of, is_of_other_code
from streamcast.engine.event_codec import encode_event
from streamcast.engine.events import Event, Issue
from streamcast.engine.forecast import Forecast
from streamcast.engine.site import SiteEngine
from streamcast.errors import InputError
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.capacities import capacities_of
from streamcast.store.checkpoints import Checkpoint, decode_checkpoint, encode_checkpoint
from streamcast.store.history import history, history_by_day
from streamcast.store.journal import Entry, Journal
from streamcast.store.retention import prune
from streamcast.times import DAY

log = logging.getLogger(__name__)

DAMAGED = "its saved model is damaged"

_BASELINE, _BASELINE_STEPS = "new-reference", 300
_WITH_RUNS, _WITH_RUNS_STEPS = "online", 12
"""The models that stand in, without and with weather or providers, and the issues they practise."""
_RUNS_SECONDS = 3 * DAY
_REFIT = "<last refit>"
_UNSAVED_REBUILD_SECONDS = 1.0
"""The most work of a rebuild that a stop loses, beside that of one day."""
_ENTRIES_AT_ONCE = 200


class SiteModel:
    """After any exception its engine is in an unknown state, and a new model must take over."""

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
        self.last_refit: tuple[float, ...] = ()
        """When that was by the wall clock, and how many seconds it took."""
        self.journal = journal
        self._settings = settings
        self._skip = skip
        self._capacities = capacities_of(journal).ending_in(site.capacity)

    @classmethod
    def stand_in(
        cls, journal: Journal, site: SiteSettings, settings: Settings, skip: Set[str]
    ) -> Self:
        """One that can answer at once, because it learns from the last few days only."""
        position, step = journal.answered_position(), site.step_seconds
        issue_times, newest_run = journal.issue_times(position), journal.newest_run() or 0
        end = issue_times.stop if issue_times else newest_run
        has_runs = newest_run > max(0, end - _RUNS_SECONDS)
        name, steps = (_WITH_RUNS, _WITH_RUNS_STEPS) if has_runs else (_BASELINE, _BASELINE_STEPS)
        simpler = site.model_copy(update={"model": name, "extra_members": ()})
        model = cls(journal, simpler, settings, skip)
        model.position, first_issue = position, end - steps * step
        since = max(0, min(first_issue, end - _RUNS_SECONDS) if has_runs else first_issue)
        if plan := journal.newest_plan(known_by=since):
            model._apply(plan)
        for event in history(journal, position, since):
            if not isinstance(event, Issue) or event.issued_at >= first_issue:
                model._apply(event)
        return model

    def restore(self) -> str:
        """Empty if its checkpoint fits. Otherwise it completes "It is rebuilt because ..."."""
        checkpoint = self.journal.checkpoints.load()
        if checkpoint is None:
            return "it has no saved model"
        if checkpoint.fingerprint != self.fingerprint:
            is_upgraded = is_of_other_code(checkpoint.fingerprint)
            return "streamcast was upgraded" if is_upgraded else "its settings have changed"
        return "" if self._load(checkpoint) else DAMAGED

    def rebuild(self) -> Iterator[Event]:
        """Walk through the history, and yield each event once it is applied.

        It saves its progress, and goes on from where an unfinished rebuild has stopped.
        """
        journal, self.revision = self.journal, self.journal.revision().number
        self._capacities = capacities_of(journal).ending_in(self.site.capacity)
        unfinished = journal.checkpoints.load_unfinished(self.fingerprint, self.revision)
        if unfinished and self._load(unfinished):
            since = unfinished.learned_until
        else:
            since, self.position = 0, journal.answered_position()
        for day_end, events in history_by_day(journal, self.position, since):
            for event in events:
                self._apply(event)
                yield event
            if self.unsaved_seconds > _UNSAVED_REBUILD_SECONDS:
                journal.checkpoints.save_unfinished(self._checkpoint(learned_until=day_end))
        yield from self._catch_up()

    def follow(self, entry: Entry) -> Forecast | None:
        forecast = self._apply(entry.event)
        self.position = entry.position
        return forecast

    def refit_if_owed(self) -> None:
        if self.engine.owes_refit:
            began, used = time.monotonic(), time.thread_time()
            self.engine.refit_if_owed()
            self.unsaved_seconds += time.thread_time() - used
            self.last_refit = time.time(), time.monotonic() - began

    def save(self) -> None:
        """Write a checkpoint, and let go of what has outlived its retention."""
        settings = self._settings
        self.journal.checkpoints.save(self._checkpoint())
        prune(self.journal, settings.retention_seconds, settings.forecast_retention_seconds)

    def mark_saved(self) -> None:
        self.unsaved_seconds, self.unsaved_events = 0.0, 0

    def _catch_up(self) -> Iterator[Event]:
        """With the events that another engine has answered since the rebuild began."""
        while entries := self.journal.after(self.position, _ENTRIES_AT_ONCE, live_only=True):
            answered = self.journal.answered_position()
            for entry in entries:
                if entry.position > answered:
                    return
                self.follow(entry)
                yield entry.event

    def _checkpoint(self, learned_until: int = 0) -> Checkpoint:
        is_new = not self.position and not self.unsaved_events and self.engine.end is None
        own = {_REFIT: np.array(self.last_refit, float)}
        arrays = b"" if is_new else encode_checkpoint(self.engine.state() | own, self.latest)
        # Even if the disk is full: trying again at once would leave no time for forecasts.
        self.mark_saved()
        return Checkpoint(self.fingerprint, self.position, arrays, self.revision, learned_until)

    def _load(self, checkpoint: Checkpoint) -> bool:
        if checkpoint.arrays or checkpoint.position:
            try:
                state, self.latest = decode_checkpoint(checkpoint.arrays)
                self.last_refit = tuple(state.pop(_REFIT).tolist())
                self.engine.restore(state)
            except (KeyError, ValueError) as error:
                log.warning("site %r: its checkpoint is unusable (%r)", self.site.id, error)
                self.engine = SiteEngine(self.site, self._settings.recipes)
                self.latest = None
                return False
            self.unsaved_events = self.engine.end is None  # so that its weather is saved again
        self.position, self.revision = checkpoint.position, checkpoint.revision
        return True

    def _apply(self, event: Event) -> Forecast | None:
        if isinstance(event, Issue):
            self.refit_if_owed()
        started, forecast = time.thread_time(), None
        self.applying = event
        try:
            if not (self._skip and encode_event(event) in self._skip):
                forecast = self.engine.apply(self._capacities.scaled(event, self.site.capacity))
        except InputError as error:
            log.warning("site %r: skipped a stored event: %s", self.site.id, error)
        self.applying = None
        self.unsaved_seconds += time.thread_time() - started
        self.unsaved_events += 1
        self.latest = forecast or self.latest
        return forecast
