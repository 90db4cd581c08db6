"""One portfolio's job in the pool: sum its members' forecasts, publish, file, and save."""

import logging
import time
from contextlib import suppress
from math import isfinite

from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.pool import Pool
from streamcast.daemon.portfolios.members import Members, newest_issue_time
from streamcast.daemon.sites.desk import Desk
from streamcast.daemon.sites.fingerprint import fingerprint_of
from streamcast.daemon.sites.outlets import Outlet
from streamcast.daemon.sites.recorder import Recorder
from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.view import EngineView
from streamcast.settings.config import Settings
from streamcast.store.checkpoints import Checkpoint, Checkpoints
from streamcast.store.codec import decode_checkpoint, encode_checkpoint
from streamcast.store.record import Record
from streamcast.store.retention import prune_record
from streamcast.store.store import Store, StoreError

log = logging.getLogger(__name__)

_BATCH_SECONDS = 0.04
_UNSAVED_STEPS = 24


class _Run:
    """An engine with its place in the members' records. A position is an issue time."""

    def __init__(self, store: Store, site: PortfolioSite, settings: Settings) -> None:
        self.site, self.settings = site, settings
        self.engine = PortfolioEngine(site)
        self.latest: Forecast | None = None
        self.unsaved_steps = 0
        self._store, self._fingerprint = store, fingerprint_of(self.engine)
        self._checkpoints = Checkpoints(store, site.id)
        saved = self._checkpoints.load()
        if saved and saved.fingerprint == self._fingerprint:
            try:
                state, self.latest = decode_checkpoint(saved.arrays)
                self.engine.restore(state)
            except (KeyError, ValueError):
                log.warning("portfolio %r: its saved model is damaged, and is relearned", site.id)
                self.engine, self.latest = PortfolioEngine(site), None
        self.members = Members(store, site, settings.clock, after=self.engine.end or 0)

    def step(self) -> Forecast | None:
        if (gathered := self.members.take()) is None:
            return None
        self.latest = self.engine.apply(*gathered)
        self.unsaved_steps += 1
        return self.latest

    def save(self) -> None:
        self.unsaved_steps = 0
        arrays, settings = encode_checkpoint(self.engine.state(), self.latest), self.settings
        with suppress(StoreError):  # which the store counts and logs
            self._checkpoints.save(Checkpoint(self._fingerprint, self.engine.end or 0, arrays))
            retentions = settings.retention_seconds, settings.forecast_retention_seconds
            prune_record(self._store, self.site.id, self.site, *retentions)


class PortfolioWorker:
    """Without a checkpoint that fits, it relearns from the forecasts that its members keep."""

    def __init__(
        self,
        site: PortfolioSite,
        settings: Settings,
        store: Store,
        outlet: Outlet,
        desk: Desk,
        pool: Pool,
    ) -> None:
        self.site, self.outlet, self.desk = site, outlet, desk
        self.heartbeat = Heartbeat()
        self.errors = 0
        self.failure = ""
        self.has_ended = False
        """After `close`: it will write no more to the store."""
        self._store, self._pool = store, pool
        self._recorder = Recorder(outlet)
        self._wanted: tuple[PortfolioSite, Settings] | None = site, settings
        self._run: _Run | None = None
        self._backoff, self._paused_until = Backoff(0.5, 300), 0.0
        if not store.query("SELECT 1 FROM records WHERE site = ?", site.id):
            # A new portfolio learns from its members' past, but publishes none of it.
            self._recorder.answered = newest_issue_time(store, site)
        outlet.on_settled = self.wake

    @property
    def view(self) -> EngineView | None:
        return self._recorder.view

    def wake(self) -> None:
        self._pool.wake(self)

    def change(self, site: PortfolioSite, settings: Settings) -> None:
        """From any thread. It takes effect before the next forecast."""
        self._wanted = site, settings
        self.wake()

    def close(self) -> None:
        """The portfolio is removed. Its next turns only finish."""
        self.has_ended, self._wanted = False, None
        self.outlet.close()
        self.wake()

    def finish(self, save: bool) -> None:
        """A checkpoint is never ahead of the record: what did not go out must be made again."""
        is_recorded = self._recorder.settle() and self._recorder.is_saved and self.desk.is_saved
        if is_recorded and save and self._run and self._run.unsaved_steps:
            self._run.save()

    def work(self) -> None:
        if time.monotonic() < self._paused_until:
            return
        self.heartbeat.beat()
        try:
            self._work()
        except Exception as error:
            seconds = self._backoff.next_seconds()
            log.exception("portfolio %r failed; it starts again in %.1fs", self.site.id, seconds)
            self.errors, self.failure, self._run = self.errors + 1, repr(error), None
            self._paused_until = time.monotonic() + seconds
            self._pool.wake(self, seconds)
        self.heartbeat.rest()

    def rest(self) -> None:
        """Its refits are too small to put off."""

    def _work(self) -> None:
        is_settled = self._recorder.settle()
        if (wanted := self._wanted) is None:
            self.finish(save=True)
            self.has_ended = is_settled
            return
        if not is_settled:
            return
        run = self._run
        if run is None or run.site is not wanted[0]:
            run = self._open(*wanted)
        elif run.unsaved_steps >= _UNSAVED_STEPS:
            self.finish(save=True)
        self.desk.open(run.site, run.settings)
        run.members.read()
        if self._answer(run):
            if not self.outlet.is_waiting:
                self.wake()
            return
        self.desk.note_shut_gates()
        if run.latest:
            self._recorder.show(run.latest, run.site)
        self._recorder.look_at(run.engine.view())
        if isfinite(run.members.wait_seconds):
            self._pool.wake(self, run.members.wait_seconds)

    def _open(self, site: PortfolioSite, settings: Settings) -> _Run:
        self.finish(save=True)
        self.site, self._run = site, _Run(self._store, site, settings)
        self.outlet.change(site, settings.forecast_topic(site.id))
        self._recorder.keep(Record(self._store, site.id, site))
        return self._run

    def _answer(self, run: _Run) -> bool:
        """Sum issue times for a moment. False if there was none."""
        recorder, forecasts, end = self._recorder, [], run.engine.end
        deadline = time.monotonic() + _BATCH_SECONDS
        while time.monotonic() < deadline and (forecast := run.step()):
            if forecast.issued_at > recorder.answered:
                start = forecast.issued_at - run.site.step_seconds
                recorder.observe(start, run.engine.outcome(start))
                forecasts.append(forecast)
        if forecasts:
            self.desk.take(forecasts)
            recorder.publish(forecasts, run.site, forecasts[-1].issued_at)
            self.failure = ""
            self._backoff.reset()
        return run.engine.end != end
