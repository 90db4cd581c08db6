"""One site's job in the pool: follow the journal, publish, and in a lull refit and save."""

import logging
import random
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from streamcast.daemon.sites.model import SiteModel
from streamcast.daemon.sites.neighbours import TOGETHER_SECONDS, Neighbours
from streamcast.daemon.sites.rebuild import Rebuilder
from streamcast.daemon.sites.selector import ModelSelector
from streamcast.daemon.worker import BATCH_SECONDS, Services, Worker
from streamcast.engine.forecast import Forecast, Reason, Status
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.journal import Entry, Journal
from streamcast.store.store import StoreError
from streamcast.store.upgrade import finish_upgrade

log = logging.getLogger(__name__)

_BATCH_ENTRIES = 200
# A checkpoint is due after this much work: soon when there is time, and rarely in a backlog.
_UNSAVED_SECONDS_IDLE = 0.1
_UNSAVED_EVENTS_IDLE = 200
_UNSAVED_SECONDS_BUSY = 2.0
_SAVE_AFTER_SECONDS = (10, 50)
"""Not at once, when other sites have forecasts to make, nor all sites at the same time."""


class SiteWorker(Worker[SiteSettings]):
    def __init__(
        self,
        site: SiteSettings,
        settings: Settings,
        services: Services,
        rebuilder: Rebuilder,
        neighbours: Neighbours,
    ) -> None:
        super().__init__(site, settings, services)
        self.selector = ModelSelector(rebuilder, self.wake)
        self.newest_stored_reading: int | None = None
        """As of the latest start, reload or import."""
        self._journal = Journal(services.store, site.id, site)
        self._rebuilder, self._neighbours = rebuilder, neighbours
        self._revision = 0
        self._save_at = 0.0
        self._suspicion = ""
        self._member_failures: Counter[str] = Counter()
        self._counted_failures: Mapping[str, int] = {}

    @property
    def failure(self) -> str:
        rebuild = self.selector.rebuild
        return self._failure or (rebuild.failure if rebuild else "")

    @property
    def is_settled(self) -> bool:
        is_leaving = self._wanted is None and self._rebuilder.is_at_work_on(self.site.id)
        return super().is_settled and not is_leaving

    def _open(self) -> None:
        self._journal = Journal(self._store, self.site.id, self.site)
        finish_upgrade(self._journal)
        self.selector.reconsider()
        self._revision = self._journal.revision().number
        self._open_record()

    def _open_record(self) -> None:
        self.forecasts.open(self.site, self.settings, self._store)
        self.schedules.score_imports(self._revision)
        self.newest_stored_reading = self._journal.newest_value_end()

    def _follow(self) -> None:
        # The news is read first, so that a command that ended before it came has taken effect.
        former, entries = self.selector.model, self._news()
        model = self.selector.choose(self._journal, self.site, self.settings)
        if self.selector.revision != self._revision:  # A command may have scored, too.
            self._revision = self.selector.revision
            self._open_record()
        if model is not former:
            # Its past failures happened in no forecast that this process has published.
            self._counted_failures = model.engine.model.failures()
            self.wake()
        elif entries:
            self._work_through(model, entries)
        else:
            self._show_latest(model)
            self._look_at(model)
            self._plan_rest(model)

    def _news(self) -> list[Entry]:
        if (model := self.selector.model) is None:
            return []
        return self._journal.after(model.position, _BATCH_ENTRIES, live_only=True)

    def _work_through(self, model: SiteModel, entries: Sequence[Entry]) -> None:
        position, is_backlog = model.position, len(entries) > 2
        if is_backlog and position >= self.forecasts.answered:
            self._look_at(model)  # or the page would stand still throughout
        if is_backlog and model.unsaved_seconds > _UNSAVED_SECONDS_BUSY:
            self._checkpoint()
        self._answer(model, entries)
        if model.position == entries[-1].position and len(entries) < _BATCH_ENTRIES:
            self._show_latest(model)
            if not self.forecasts.is_waiting:
                self._follow_up()
        elif model.position == position:
            self._pool.wake(self, TOGETHER_SECONDS)  # unless the neighbour's arrival wakes it
        elif not self.forecasts.is_waiting:
            self.wake()

    def _answer(self, model: SiteModel, entries: Sequence[Entry]) -> None:
        """Apply entries for a moment. Those that were answered before only bring it up to date."""
        answered, forecasts = self.forecasts.answered, []
        deadline = time.monotonic() + BATCH_SECONDS
        try:
            for entry in self._neighbours.add_sightings(self.site.id, entries, answered):
                forecast = model.follow(entry)
                if forecast and entry.position > answered:
                    forecasts.append(self._marked(forecast))
                if time.monotonic() > deadline:
                    break
        finally:
            self._publish(forecasts, model.site, model.position)
        if forecasts and not self.selector.rebuild:
            self.selector.note_success()
            self._backoff.reset()

    def _marked(self, forecast: Forecast) -> Forecast:
        if not self.selector.rebuild or forecast.status is Status.STALE:
            return forecast
        reasons = (*forecast.reasons, Reason.REBUILDING)
        return replace(forecast, status=Status.DEGRADED, reasons=reasons)

    def _show_latest(self, model: SiteModel) -> None:
        self._show(model.latest and self._marked(model.latest), model.site)

    def _look_at(self, model: SiteModel) -> None:
        snapshot = model.engine.snapshot()
        for member, count in snapshot.failures.items():
            self._member_failures[member] += max(0, count - self._counted_failures.get(member, 0))
        self._counted_failures = snapshot.failures
        self._score(replace(snapshot, failures=dict(self._member_failures)))
        if snapshot.suspicion and snapshot.suspicion != self._suspicion:
            log.warning("site %r: %s", self.site.id, snapshot.suspicion)
        elif self._suspicion and not snapshot.suspicion:
            log.info("site %r: its feed looks right again", self.site.id)
        self._suspicion = snapshot.suspicion

    def _plan_rest(self, model: SiteModel) -> None:
        if model.engine.owes_refit:
            self._pool.wake_to_rest(self)
        is_due = model.unsaved_seconds > _UNSAVED_SECONDS_IDLE
        if not self._save_at and (is_due or model.unsaved_events > _UNSAVED_EVENTS_IDLE):
            seconds = random.uniform(*_SAVE_AFTER_SECONDS)
            self._save_at = time.monotonic() + seconds
            self._pool.wake_to_rest(self, seconds)

    def _rest(self) -> None:
        if (model := self.selector.model) and model.engine.owes_refit:
            model.refit_if_owed()
            self._look_at(model)
        if 0 < self._save_at <= time.monotonic():
            self._save_at = 0.0
            self._checkpoint()

    def _save(self) -> None:
        with suppress(StoreError):  # which the store counts and logs
            self.selector.save()

    def _drop_model(self, bug: Exception | None) -> None:
        self.selector.drop_model(after_bug=bug is not None)
        if self._wanted is None:
            self.selector.cancel()
