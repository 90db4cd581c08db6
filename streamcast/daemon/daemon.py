"""Joins the parts, and watches over them.

    link -> inbox -> intake -> each site's journal -> its worker -> outbox -> link

The link and the intake each have a thread, and the workers share a pool. The rebuilder and the
housekeeper use the time that is left. The caller's thread ages the forecasts.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Self

from streamcast import __version__
from streamcast.daemon.fleet import AnyWorker, Fleet
from streamcast.daemon.intake import Intake, load_decoder
from streamcast.daemon.mqtt.inbox import Inbox
from streamcast.daemon.mqtt.link import Link, load_identity
from streamcast.daemon.pool import THREADS, Pool
from streamcast.daemon.sites.fingerprint import code_fingerprint
from streamcast.daemon.sites.rebuild import Rebuilder
from streamcast.daemon.sites.worker import SiteWorker
from streamcast.decompose.compilation import precompile
from streamcast.errors import InputError, OperationError
from streamcast.ingest.payloads.decoder import Decoder
from streamcast.ingest.weather.open_meteo.fetcher import Fetcher
from streamcast.settings.config import Settings
from streamcast.store.archive import Archive
from streamcast.store.retention import drop_site, stored_sites
from streamcast.store.store import Store, StoreError
from streamcast.times import HOUR, format_time
from streamcast.web import http
from streamcast.web.snapshot import DaemonSnapshot, RebuildProgress, SiteSnapshot

log = logging.getLogger(__name__)

_STOP_SECONDS = 4
"""For each stage of stopping. What takes longer is cut off, as safely as by a kill."""
_SUBSCRIBE_SECONDS = 3
_SYNC_SECONDS = 1
_SWITCH_SECONDS = 0.0005
"""How long a thread that wants the interpreter waits for a busy one. Python's default is 5 ms."""
_NEED_A_RESTART: dict[str, Callable[[Settings], object]] = {
    "state_dir": lambda settings: settings.state_dir,
    "clock": lambda settings: settings.clock,
    "metrics.listen": lambda settings: settings.metrics.listen,
}


class Daemon:
    """Runs while its `with` block does. Call `supervise` a few times a second."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.reload_problem = ""
        self._reloads = self._refused_reloads = 0
        self._inbox = Inbox()
        self._pool = Pool(THREADS)
        self._stopping = threading.Event()
        self._working_threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        settings = self.settings
        code_fingerprint()
        with ExitStack() as stack:
            self._store = stack.enter_context(Store(settings.state_dir))
            self._assemble()
            archive = Archive(self._store.path)
            address = settings.metrics.address
            server = http.serve(
                *address,
                self.snapshot,
                archive,
                lambda: self.settings.metrics,
                self._is_forecasting,
            )
            stack.callback(server.close)
            self.page_url = f"http://{address[0]}:{server.port}/"
            sys.setswitchinterval(_SWITCH_SECONDS)
            self._link_thread = _start("link", self._link.run)
            self._intake_thread = _start("intake", self._intake.run)
            self._working_threads.append(_start("housekeeper", self._keep_house))
            self._fetcher.start()
            stack.callback(self._stop_loops)
            precompile()
            self._working_threads += [
                _start("pool", self._pool.run) for _ in range(self._pool.threads)
            ]
            self._working_threads.append(_start("rebuilder", self._rebuilder.run))
            self._resources = stack.pop_all()
        log.info(
            "streamcast %s runs %d site(s) on the %s clock, with its state in %s and a page at %s",
            *(__version__, len(settings.sites), settings.clock, settings.state_dir, self.page_url),
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def supervise(self) -> None:
        """Raises OperationError when only a restart can help."""
        if self._store.is_damaged:
            raise OperationError(f"{self._store.path} is damaged; restart streamcast to salvage it")
        if not self._intake_thread.is_alive():
            raise OperationError(
                "storing the readings has failed; restart streamcast. "
                "No acknowledged reading is lost"
            )
        for worker in self._fleet.workers:
            worker.supervise()

    def reload(self, load: Callable[[], Settings]) -> bool:
        """False if the new settings are refused, and the old ones stay."""
        try:
            settings = load()
            for key, value in _NEED_A_RESTART.items():
                if value(settings) != value(self.settings):
                    raise InputError(f"{key} has changed, which needs a restart")
            self._intake.between_batches(lambda: self._apply(settings)).wait(_SUBSCRIBE_SECONDS)
        except (InputError, OperationError) as error:
            self.reload_problem = str(error)
            self._refused_reloads += 1
            log.error("the new settings were refused, and the old ones stay: %s", error)
            return False
        self.reload_problem = ""
        self._reloads += 1
        return True

    def stuck_loops(self) -> tuple[str, ...]:
        heartbeats = {"link": self._link.heartbeat, "intake": self._intake.heartbeat}
        heartbeats["rebuilder"] = self._rebuilder.heartbeat
        heartbeats |= {f"site {worker.site.id}": worker.heartbeat for worker in self._fleet.workers}
        limit_seconds = self.settings.stuck_after_seconds
        return tuple(
            name for name, beat in heartbeats.items() if beat.silent_seconds > limit_seconds
        )

    def snapshot(self) -> DaemonSnapshot:
        """Takes no lock, so that it answers even when a loop is stuck."""
        return DaemonSnapshot(
            sites=tuple(map(self._snapshot_of, self._fleet.workers)),
            stuck_loops=self.stuck_loops(),
            connected=self._link.is_connected,
            subscribed=self._link.is_subscribed,
            store_writable=self._store.is_writable,
            store_errors=self._store.errors,
            store_bytes=self._store.size_bytes(),
            queued_messages=len(self._inbox),
            clock=self.settings.clock,
            reloads=self._reloads,
            refused_reloads=self._refused_reloads,
            reload_problem=self.reload_problem,
            link=self._link.health(),
        )

    def _is_forecasting(self) -> bool:
        return self._intake.is_busy or self._pool.has_work

    def _assemble(self) -> None:
        settings, store, inbox = self.settings, self._store, self._inbox
        self._decoder = decoder = load_decoder(settings, store)
        self._link = link = Link(
            settings.mqtt, load_identity(settings, decoder.topics, store), inbox
        )
        self._rebuilder = Rebuilder(self._is_forecasting)
        self._fleet = fleet = Fleet(store, link, self._pool, self._rebuilder)
        fleet.apply(settings)
        self._intake = Intake(store, link, inbox, decoder, fleet.feeds, fleet.wake, fleet.keep_up)
        self._fetcher = Fetcher(settings.feeds(), self._intake.deliver)

    def _apply(self, settings: Settings) -> threading.Event:
        """The event is set once the broker has answered the new subscriptions."""
        sites = settings.feeds()
        # What can fail comes first, so that a refusal changes nothing.
        identity = load_identity(settings, Decoder(sites).topics, self._store)
        self._fleet.apply(settings)
        self._decoder.change_sites(sites)
        self._fetcher.configure(sites)
        self.settings = settings
        return self._link.change(settings.mqtt, identity)

    def _keep_house(self) -> None:
        """The thread that looks after the database file, so that no forecast waits for that."""
        tidy_at = 0.0
        while not self._stopping.wait(_SYNC_SECONDS):
            with suppress(StoreError):  # which the store counts
                self._store.sync()
                if time.monotonic() >= tidy_at:
                    tidy_at = time.monotonic() + HOUR
                    self._drop_removed_sites()
                    self._store.shrink(keep_share=0.2)

    def _drop_removed_sites(self) -> None:
        for site, removed_at in stored_sites(self._store).items():
            if removed_at and time.time() - removed_at > self.settings.retention_seconds:
                drop_site(self._store, site)
                log.info(
                    "deleted all that was stored of site %r, which was removed at %s",
                    *(site, format_time(removed_at)),
                )

    def _stop_loops(self) -> None:
        """The link goes last, because it carries the others' last words."""
        self._fetcher.stop()
        self._intake.stop()
        _join([self._intake_thread])
        self._pool.stop()
        self._rebuilder.stop()
        self._stopping.set()
        _join(self._working_threads)
        workers = self._fleet.workers
        for worker in workers:
            worker.forecasts.mark_offline()
        deadline = time.monotonic() + _STOP_SECONDS / 4
        while any(w.forecasts.is_waiting for w in workers) and time.monotonic() < deadline:
            time.sleep(0.005)
        deadline = time.monotonic() + _STOP_SECONDS / 2
        for worker in workers:
            if not self._pool.is_running(worker):
                worker.finish(save=time.monotonic() < deadline)
        self._link.stop()
        _join([self._link_thread])

    def _snapshot_of(self, worker: AnyWorker) -> SiteSnapshot:
        forecasts, feed = worker.forecasts, self._fleet.feeds.get(worker.site.id)
        snapshot = SiteSnapshot(
            id=worker.site.id,
            settings=worker.site,
            forecast=forecasts.current,
            engine=worker.snapshot,
            last_reading_at=None,
            last_forecast_at=forecasts.published_at,
            last_refit_at=None,
            refit_duration_seconds=None,
            readings=0,
            rejected=dict(feed.rejected) if feed else {},
            last_rejections=dict(feed.last_rejections) if feed else {},
            forecasts=forecasts.published,
            errors=worker.errors,
            failure=worker.failure,
            schedules=worker.schedules.snapshots,
            league=forecasts.record.league if forecasts.record else (),
        )
        if not (feed and isinstance(worker, SiteWorker)):
            return snapshot
        model, rebuild = worker.selector.model, worker.selector.rebuild
        refitted_at, refit_seconds = (model and model.last_refit) or (None, None)
        return replace(
            snapshot,
            last_reading_at=feed.last_reading_at or worker.newest_stored_reading,
            last_refit_at=refitted_at,
            refit_duration_seconds=refit_seconds,
            readings=feed.readings,
            errors=feed.errors + worker.errors,
            rebuild=RebuildProgress(rebuild.share_done, rebuild.cause) if rebuild else None,
            rebuilds=worker.selector.rebuilds,
            clock_offset_seconds=feed.clock_offset_seconds,
            clock_problem=feed.clock_problem,
            unread=feed.unread,
            feed_problems=feed.problems,
            fetcher=self._fetcher.health(worker.site.id),
        )


def _start(name: str, loop: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=loop, name=name, daemon=True)
    thread.start()
    return thread


def _join(threads: Iterable[threading.Thread]) -> None:
    deadline = time.monotonic() + _STOP_SECONDS
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
