"""Joins the parts, and watches over them.

    link -> inbox -> intake -> each site's journal -> its worker -> its outlet -> link

The link, the intake and each worker have a thread. The caller's thread ages the forecasts.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Self

from streamcast import __version__
from streamcast.daemon import http
from streamcast.daemon.intake import Intake, load_decoder
from streamcast.daemon.mqtt.identity import load_identity
from streamcast.daemon.mqtt.inbox import Inbox
from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.settings import Settings
from streamcast.daemon.sites.feed import Feed
from streamcast.daemon.sites.outlets import EveryForecast, NewestForecast
from streamcast.daemon.sites.worker import SiteWorker
from streamcast.daemon.snapshot import DaemonSnapshot, SiteSnapshot
from streamcast.daemon.store.journal import Journal
from streamcast.daemon.store.store import Store
from streamcast.decompose.compilation import precompile
from streamcast.errors import OperationError

log = logging.getLogger(__name__)

_STOP_SECONDS = 4
"""For each stage of stopping. What takes longer is cut off, as safely as by a kill."""
_SWITCH_SECONDS = 0.0005
"""How long a thread that wants the interpreter waits for a busy one. Python's default is 5 ms."""


class Daemon:
    """Runs while its `with` block does. Call `supervise` a few times a second."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._inbox = Inbox()
        self._feeds: dict[str, Feed] = {}
        self._workers: dict[str, SiteWorker] = {}
        self._site_threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        settings = self._settings
        with ExitStack() as stack:
            self._store = stack.enter_context(Store(settings.state_dir))
            self._assemble()
            server = http.serve(*settings.metrics.address, self.snapshot)
            stack.callback(server.close)
            self.page_url = f"http://{settings.metrics.address[0]}:{server.port}/"
            sys.setswitchinterval(_SWITCH_SECONDS)
            self._link_thread = _start("link", self._link.run)
            self._intake_thread = _start("intake", self._intake.run)
            stack.callback(self._stop_loops)
            precompile()
            for site, worker in self._workers.items():
                self._site_threads.append(_start(f"site {site}", worker.run))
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
            raise OperationError(f"{self._store.path} is damaged; the next start will salvage it")
        if not self._intake_thread.is_alive():
            raise OperationError("the intake has failed; nothing that was acknowledged is lost")
        for worker in self._workers.values():
            worker.outlet.refresh()

    def stuck_loops(self) -> tuple[str, ...]:
        heartbeats = {"link": self._link.heartbeat, "intake": self._intake.heartbeat}
        heartbeats |= {f"site {site}": worker.heartbeat for site, worker in self._workers.items()}
        limit_seconds = self._settings.stuck_after_seconds
        return tuple(
            name for name, beat in heartbeats.items() if beat.silent_seconds > limit_seconds
        )

    def snapshot(self) -> DaemonSnapshot:
        """Takes no lock, so that it answers even when a loop is stuck."""
        session = self._link.session
        return DaemonSnapshot(
            sites=tuple(
                _site_snapshot(self._feeds[site], worker) for site, worker in self._workers.items()
            ),
            stuck_loops=self.stuck_loops(),
            connected=session is not None,
            subscribed=session is not None and session.is_subscribed,
            store_writable=self._store.is_writable,
            store_errors=self._store.errors,
            store_bytes=self._store.size_bytes(),
            queued_messages=len(self._inbox),
            dropped_messages=self._inbox.dropped,
        )

    def _assemble(self) -> None:
        settings, store = self._settings, self._store
        decoder = load_decoder(settings, store)
        link = Link(settings.mqtt, load_identity(settings, decoder.topics, store), self._inbox)
        outlet_type = NewestForecast if settings.clock == "wall" else EveryForecast
        for site in settings.sites:
            journal = Journal(store, site.id, site)
            outlet = outlet_type(site, settings.forecast_topic(site.id), link)
            self._feeds[site.id] = Feed(site, settings.clock, journal)
            self._workers[site.id] = SiteWorker(site, settings, journal, outlet)
        self._link = link
        self._intake = Intake(
            store, link, self._inbox, decoder, self._feeds, lambda site: self._workers[site].wake()
        )

    def _stop_loops(self) -> None:
        """The link goes last, because it carries the others' last words."""
        self._intake.stop()
        _join([self._intake_thread])
        for worker in self._workers.values():
            worker.outlet.close()
            worker.stop(save_within_seconds=_STOP_SECONDS / 2)
        _join(self._site_threads)
        self._link.stop()
        _join([self._link_thread])


def _site_snapshot(feed: Feed, worker: SiteWorker) -> SiteSnapshot:
    return SiteSnapshot(
        id=worker.site.id,
        settings=worker.site,
        forecast=worker.outlet.current,
        engine=worker.view,
        last_reading_at=feed.last_reading_at,
        last_forecast_at=worker.outlet.published_at,
        last_refit_at=worker.refitted_at,
        refit_duration_seconds=worker.refit_seconds,
        readings=feed.readings,
        rejected=dict(feed.rejected),
        forecasts=worker.outlet.published,
        errors=feed.errors + worker.errors,
    )


def _start(name: str, loop: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=loop, name=name, daemon=True)
    thread.start()
    return thread


def _join(threads: Iterable[threading.Thread]) -> None:
    deadline = time.monotonic() + _STOP_SECONDS
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
