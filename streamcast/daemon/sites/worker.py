"""One site's loop. It has a thread of its own, so that a slow or failing site delays no other."""

import logging
import random
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.settings import Settings, SiteSettings
from streamcast.daemon.sites.follower import Follower
from streamcast.daemon.sites.outlets import Outlet, encode_message
from streamcast.daemon.store.codec import encode_event
from streamcast.daemon.store.journal import Entry, Issued, Journal
from streamcast.daemon.store.store import StoreError
from streamcast.engine.forecast import Forecast
from streamcast.engine.view import EngineView
from streamcast.times import format_time

log = logging.getLogger(__name__)

_BATCH_ENTRIES = 200
_BATCH_SECONDS = 0.1
# A checkpoint is due after this much work: soon when there is time, and rarely in a backlog.
_UNSAVED_SECONDS_IDLE = 0.1
_UNSAVED_SECONDS_BUSY = 2.0
_LAST_CHECKPOINT_TURN = threading.Lock()
"""At a stop, sites save one by one, so that those whose turn comes too late can leave it."""


class SiteWorker:
    def __init__(
        self, site: SiteSettings, settings: Settings, journal: Journal, outlet: Outlet
    ) -> None:
        self.site = site
        self.outlet = outlet
        self.heartbeat = Heartbeat()
        self.view: EngineView | None = None
        self.refitted_at: float | None = None
        self.refit_seconds: float | None = None
        self.errors = 0
        self._settings = settings
        self._journal = journal
        self._follower: Follower | None = None
        self._fatal_events: set[str] = set()
        self._answered = 0
        """Forecasts up to this position of the journal have gone out."""
        self._news = threading.Event()
        self._stopping = threading.Event()
        self._save_by = 0.0
        self._backoff = Backoff(0.5, 300)

    def wake(self) -> None:
        """The journal has grown."""
        self._news.set()

    def stop(self, save_within_seconds: float) -> None:
        """Without a last checkpoint, the next start only has more of the journal to apply."""
        self._save_by = time.monotonic() + save_within_seconds
        self._stopping.set()
        self._news.set()

    def run(self) -> None:
        while not self._stopping.is_set():
            self.heartbeat.beat()
            try:
                self._follower = Follower(
                    self._journal, self.site, self._settings, self._fatal_events
                )
                if self._follower.restore() or self._rebuild(self._follower):
                    self._follow(self._follower)
            except Exception:
                self._recover()

    def _recover(self) -> None:
        """Start again from the checkpoint, without the event that the engine could not take."""
        self.errors += 1
        if self._follower and self._follower.applying:
            self._fatal_events.add(encode_event(self._follower.applying))
        seconds = self._backoff.next_seconds()
        log.exception("site %r failed; it starts again in %.1fs", self.site.id, seconds)
        self.heartbeat.rest()
        self._stopping.wait(seconds)

    def _rebuild(self, follower: Follower) -> bool:
        """False if it was cut short."""
        if end := self._journal.history_position() and self._journal.newest_end():
            log.info("site %r: rebuilding its model from the history", self.site.id)
            self.outlet.show(Forecast.stale(end))
        for _ in follower.rebuild():
            self.heartbeat.beat()
            if self._stopping.is_set():
                return False
        self._save(follower)
        return True

    def _follow(self, follower: Follower) -> None:
        self._answered = max(self._answered, self._journal.issued_position())
        while not self._stopping.is_set():
            self._news.clear()
            self.heartbeat.beat()
            if entries := self._journal.after(follower.position, _BATCH_ENTRIES):
                if not self._work(follower, entries):
                    return  # with no checkpoint, so that what did not go out is made again
                if follower.unsaved_seconds > _UNSAVED_SECONDS_BUSY:
                    self._save(follower)
            else:
                self._show(follower)
                self._idle(follower)
        with _LAST_CHECKPOINT_TURN:
            if follower.unsaved_seconds and time.monotonic() < self._save_by:
                self._save(follower)

    def _work(self, follower: Follower, entries: Sequence[Entry]) -> bool:
        """Apply entries for a moment and send their forecasts. False if those did not go out."""
        issued = []
        deadline = time.monotonic() + _BATCH_SECONDS
        for entry in entries:
            started = time.monotonic()
            forecast = follower.follow(entry)
            if forecast and entry.position > self._answered:
                self._note(forecast, time.monotonic() - started)
                message = encode_message(forecast, self.site)
                issued.append(Issued(forecast.issued_at, entry.position, message))
            if time.monotonic() > deadline:
                break
        is_caught_up = not self._journal.after(follower.position, 1)
        if is_caught_up or (issued and self._settings.clock == "event"):
            self._show(follower)
        self.heartbeat.rest()
        if not self.outlet.send([forecast.message for forecast in issued], self._stopping):
            return False
        self.heartbeat.beat()
        if issued:
            self._answered = issued[-1].position
            self._backoff.reset()
            with suppress(StoreError):  # which the store counts and logs
                self._journal.record(issued)
        return True

    def _note(self, forecast: Forecast, seconds: float) -> None:
        if forecast.refitted:
            self.refitted_at, self.refit_seconds = time.time(), seconds
        issued = format_time(forecast.issued_at)
        log.debug("site %r: %s forecast at %s", self.site.id, forecast.status, issued)

    def _show(self, follower: Follower) -> None:
        """Never while events are applied a second time: sums that dip look like a reset."""
        self.view = follower.engine.view()
        if follower.latest:
            self.outlet.show(follower.latest)

    def _idle(self, follower: Follower) -> None:
        self.heartbeat.rest()
        if follower.unsaved_seconds < _UNSAVED_SECONDS_IDLE:
            self._news.wait()
        # Not at once, when other sites have forecasts to make, nor all sites at the same time.
        elif not self._news.wait(random.uniform(10, 50)):
            self.heartbeat.beat()
            self._save(follower)

    def _save(self, follower: Follower) -> None:
        with suppress(StoreError):
            follower.save()
            # What was skipped now lies behind the checkpoint.
            self._fatal_events.clear()
