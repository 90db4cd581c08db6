"""One site's job in the pool: follow the journal, publish, and in a lull refit and save."""

import logging
import random
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from streamcast.daemon.heartbeat import Heartbeat
from streamcast.daemon.pool import Pool
from streamcast.daemon.sites.desk import Desk
from streamcast.daemon.sites.follower import Follower
from streamcast.daemon.sites.mishaps import Mishaps
from streamcast.daemon.sites.neighbourhood import TOGETHER_SECONDS, Neighbourhood
from streamcast.daemon.sites.outlets import Outlet
from streamcast.daemon.sites.rebuilder import Rebuilder
from streamcast.daemon.sites.recorder import Recorder
from streamcast.daemon.sites.succession import Succession
from streamcast.engine.forecast import Forecast, Reason, Status
from streamcast.engine.view import EngineView
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.format_1 import inherit_scores
from streamcast.store.journal import Entry, Journal
from streamcast.store.record import Record
from streamcast.store.store import StoreError

log = logging.getLogger(__name__)

_BATCH_ENTRIES = 200
_BATCH_SECONDS = 0.04
# A checkpoint is due after this much work: soon when there is time, and rarely in a backlog.
_UNSAVED_SECONDS_IDLE = 0.1
_UNSAVED_EVENTS_IDLE = 100
_UNSAVED_SECONDS_BUSY = 2.0
_SAVE_AFTER_SECONDS = (10, 50)
"""Not at once, when other sites have forecasts to make, nor all sites at the same time."""


class SiteWorker:
    def __init__(
        self,
        site: SiteSettings,
        settings: Settings,
        journal: Journal,
        outlet: Outlet,
        pool: Pool | None = None,
        rebuilder: Rebuilder | None = None,
        desk: Desk | None = None,
        neighbourhood: Neighbourhood | None = None,
        on_recorded: Callable[[], object] = lambda: None,
    ) -> None:
        """Without a pool and a rebuilder to share, `run` drives the site by itself."""
        self.site = site
        self.outlet = outlet
        self.desk = desk or Desk(journal.store, link=None)
        self.heartbeat = Heartbeat()
        self.refitted_at: float | None = None
        self.refit_seconds: float | None = None
        self._pool = pool or Pool(threads=1)
        self._rebuilder = rebuilder or Rebuilder()
        self._mishaps = Mishaps(site.id)
        self.succession = Succession(self._rebuilder, self.wake, self._mishaps.skipped)
        self._recorder = Recorder(outlet)
        self._recorder.on_recorded = on_recorded
        self._neighbourhood = neighbourhood or Neighbourhood()
        self._settings = settings
        self._journal = journal
        self._wanted = self._applied = (site, settings, journal)
        self._is_open = self._is_closed = self._has_finished = False
        self._save_at = self._save_by = 0.0
        self._suspicion = ""
        outlet.on_settled = self.wake

    @property
    def view(self) -> EngineView | None:
        return self._recorder.view

    @property
    def errors(self) -> int:
        return self._mishaps.count

    @property
    def failure(self) -> str:
        rebuild = self.succession.rebuild
        return self._mishaps.failure or (rebuild.failure if rebuild else "")

    @property
    def has_ended(self) -> bool:
        """After `close`: it will write no more to the store."""
        return self._has_finished and not self._rebuilder.is_at_work_on(self.site.id)

    def wake(self) -> None:
        """The journal has grown, or something else that it waits for has happened."""
        self._pool.wake(self)

    def change(self, site: SiteSettings, settings: Settings, journal: Journal) -> None:
        """From any thread. It takes effect before the next forecast."""
        self._wanted, self._is_closed = (site, settings, journal), False
        self.wake()

    def run(self) -> None:
        threading.Thread(target=self._rebuilder.run, name="rebuilder", daemon=True).start()
        self.wake()
        self._pool.run()
        self.finish(save=time.monotonic() < self._save_by)

    def stop(self, save_within_seconds: float) -> None:
        """Ends `run`."""
        self._save_by = time.monotonic() + save_within_seconds
        self._rebuilder.stop()
        self._pool.stop()

    def close(self) -> None:
        """The site is removed. Its next turns only finish."""
        self._has_finished, self._is_closed = False, True
        self.outlet.close()
        self.wake()

    def finish(self, save: bool) -> None:
        """Without a last checkpoint, the next start only has more of the journal to apply."""
        if self._recorder.settle() and save:
            self._save()

    def work(self) -> None:
        self._guarded(self._work)

    def rest(self) -> None:
        self._guarded(self._rest)

    def _guarded(self, turn: Callable[[], None]) -> None:
        if self._mishaps.pause_seconds:
            return
        self.heartbeat.beat()
        try:
            turn()
        except Exception as error:
            follower = self.succession.follower
            event = follower.applying if follower else None
            self.succession.drop_follower(distrust=self._mishaps.note(error, event))
            self._pool.wake(self, self._mishaps.pause_seconds)
        self.heartbeat.rest()

    def _work(self) -> None:
        is_settled = self._recorder.settle()
        if self._is_closed:
            self.finish(save=True)
            self.succession.cancel()
            self.succession.drop_follower()
            self._has_finished = is_settled
            return
        if not is_settled:
            return
        # The news is read first, so that a command that ended before it came has taken effect.
        former, entries = self.succession.follower, self._news()
        if (follower := self._follower()) is not former:
            self.wake()
            return
        if not entries:
            self.desk.note_shut_gates()
            self._show(follower)
            self._look_at(follower)
            self._plan_rest(follower)
            return
        is_replaying = follower.position < self._recorder.answered
        if len(entries) > 1 and not is_replaying:
            self._look_at(follower)  # or the page would stand still throughout a backlog
        if follower.unsaved_seconds > _UNSAVED_SECONDS_BUSY and len(entries) > 1:
            self._save()
        position = follower.position
        self._answer(follower, entries)
        if follower.position == position:
            self._pool.wake(self, TOGETHER_SECONDS)  # unless the neighbour's arrival wakes it
        elif not self.outlet.is_waiting:
            self.wake()

    def _news(self) -> list[Entry]:
        if (follower := self.succession.follower) is None:
            return []
        return self._journal.after(follower.position, _BATCH_ENTRIES, live_only=True)

    def _follower(self) -> Follower:
        if self._wanted is not self._applied and self._recorder.is_saved:
            self._apply_settings()
        if not self._is_open:
            inherit_scores(self._journal, self.site)
            self._recorder.keep(Record(self._journal.store, self.site.id, self.site))
            self._is_open = True
        self.desk.open(self.site, self._settings)
        former = self.succession.follower
        follower = self.succession.choose(self._journal, self.site, self._settings)
        if follower is not former:
            self._recorder.count_failures_from(follower.engine.model.failures())
        return follower

    def _apply_settings(self) -> None:
        self._save()
        self._applied = self.site, self._settings, self._journal = self._wanted
        self.outlet.change(self.site, self._settings.forecast_topic(self.site.id))
        self.succession.reconsider()
        self._is_open = False

    def _answer(self, follower: Follower, entries: Sequence[Entry]) -> None:
        """Apply entries for a moment. Those that were answered before only bring it up to date."""
        recorder, forecasts = self._recorder, []
        deadline = time.monotonic() + _BATCH_SECONDS
        try:
            for entry in self._neighbourhood.show(self.site.id, entries, recorder.answered):
                self._refit(follower)
                forecast = follower.follow(entry)
                if entry.position > recorder.answered and forecast:
                    for outcome in forecast.outcomes:
                        recorder.observe(outcome.start, follower.engine.outcome(outcome.start))
                    forecasts.append(self._marked(forecast))
                if time.monotonic() > deadline:
                    break
        finally:
            self.desk.take(forecasts)
            recorder.publish(forecasts, follower.site, follower.position)
            if forecasts:
                self._mishaps.note_forecast(is_stand_in=self.succession.rebuild is not None)
        is_last = follower.position == entries[-1].position and len(entries) < _BATCH_ENTRIES
        if is_last:
            self._show(follower)

    def _marked(self, forecast: Forecast) -> Forecast:
        if not self.succession.rebuild or forecast.status is Status.STALE:
            return forecast
        reasons = (*forecast.reasons, Reason.REBUILDING)
        return replace(forecast, status=Status.DEGRADED, reasons=reasons)

    def _show(self, follower: Follower) -> None:
        if follower.latest:
            self._recorder.show(self._marked(follower.latest), follower.site)

    def _look_at(self, follower: Follower) -> None:
        view = follower.engine.view()
        self._recorder.look_at(view)
        if view.suspicion and view.suspicion != self._suspicion:
            log.warning("site %r: %s", self.site.id, view.suspicion)
        elif self._suspicion and not view.suspicion:
            log.info("site %r: its feed looks right again", self.site.id)
        self._suspicion = view.suspicion

    def _plan_rest(self, follower: Follower) -> None:
        if follower.engine.owes_refit:
            self._pool.wake_to_rest(self)
        if not (self._recorder.is_saved and self.desk.is_saved):
            self._pool.wake(self, after_seconds=5)
        is_due = follower.unsaved_seconds > _UNSAVED_SECONDS_IDLE
        if not self._save_at and (is_due or follower.unsaved_events > _UNSAVED_EVENTS_IDLE):
            seconds = random.uniform(*_SAVE_AFTER_SECONDS)
            self._save_at = time.monotonic() + seconds
            self._pool.wake_to_rest(self, seconds)

    def _rest(self) -> None:
        if (follower := self.succession.follower) and follower.engine.owes_refit:
            self._refit(follower)
            self._look_at(follower)
        if 0 < self._save_at <= time.monotonic():
            self._save_at = 0.0
            self._save()

    def _refit(self, follower: Follower) -> None:
        if follower.engine.owes_refit:
            started = time.monotonic()
            follower.refit_if_owed()
            self.refitted_at, self.refit_seconds = time.time(), time.monotonic() - started

    def _save(self) -> None:
        """Never ahead of the record: what did not go out must be made again after a restart."""
        follower, recorder = self.succession.follower, self._recorder
        if not (follower and follower.unsaved_events and recorder.settle() and recorder.is_saved):
            return
        with suppress(StoreError):
            if self.succession.rebuild:
                follower.unsaved_seconds, follower.unsaved_events = 0.0, 0
            else:
                follower.save()
                self._mishaps.skipped.clear()  # they now lie behind the checkpoint
