"""What a route answers from, and the queue that keeps requests from slowing the forecasts."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http import HTTPStatus
from typing import Annotated, TypeVar

from fastapi import Depends, HTTPException, Request

from streamcast.settings.metrics import MetricsSettings
from streamcast.store.archive import Archive
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot

T = TypeVar("T")

SITES_PATH = "/api/v1/sites"
WORK_SHARE = 0.5
HEALTH_SHARE = 0.2
"""Of one core, in the long run."""
SAVED_SECONDS = 10.0
"""A rested queue may spend at once its share of this much time."""

_OVERHEAD_SECONDS = 0.0005
"""What a piece of work costs outside the queue, in parsing, routing and sending."""
_GIVE_WAY_SECONDS = 0.05
"""The most that one piece of work waits for forecasts, so that a replay shuts nobody out."""
_NAP_SECONDS = 0.002
_PIECE_CHARACTERS = 16_384
_SNAPSHOT_LIFE_SECONDS_PER_100_SITES = 0.05
"""A fleet's snapshot takes a while to make, so requests that come close together share one."""


class WorkQueue:
    """One thread that does pieces of work in the order of asking, and rests when it is spent."""

    def __init__(
        self,
        name: str,
        processor_share: float,
        snapshot: Callable[[], DaemonSnapshot],
        is_forecasting: Callable[[], bool] = lambda: False,
    ) -> None:
        self._thread = ThreadPoolExecutor(1, name)
        self._processor_share = processor_share
        self._closed = threading.Event()
        self._rested_at = 0.0
        """When all the work so far will have been paid for."""
        self._is_forecasting = is_forecasting
        self._patience_seconds = 0.0
        self._take_snapshot = snapshot
        self._snapshot: DaemonSnapshot | None = None
        self._good_until = 0.0

    async def do(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(self._paced, work))

    async def read(self, work: Callable[[DaemonSnapshot], T]) -> T:
        asked_at = time.monotonic()
        return await self.do(lambda: work(self._snapshot_for(asked_at)))

    async def stream(self, texts: Iterator[str]) -> AsyncIterator[str]:
        """In pieces, each of which queues anew, and only once the client has read the last.

        The first is made at once, so that an early failure can still get its own status.
        """
        first = await self.do(lambda: self._piece(texts))

        async def pieces() -> AsyncIterator[str]:
            piece = first
            while piece:
                yield piece
                piece = await self.do(lambda: self._piece(texts))

        return pieces()

    def give_way(self) -> None:
        """Python runs one thread at a time, so long work should call this often."""
        while self._patience_seconds > 0 and self._is_forecasting():
            time.sleep(_NAP_SECONDS)
            self._patience_seconds -= _NAP_SECONDS

    def close(self) -> None:
        self._closed.set()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _paced(self, work: Callable[[], T]) -> T:
        now = time.monotonic()
        self._closed.wait(self._rested_at - now - SAVED_SECONDS)
        self._patience_seconds = _GIVE_WAY_SECONDS
        self.give_way()
        began = time.thread_time()
        try:
            return work()
        finally:
            spent_seconds = time.thread_time() - began + _OVERHEAD_SECONDS
            self._rested_at = max(self._rested_at, now) + spent_seconds / self._processor_share

    def _piece(self, texts: Iterator[str]) -> str:
        taken, size = [], 0
        while size < _PIECE_CHARACTERS and (text := next(texts, None)) is not None:
            taken.append(text)
            size += len(text)
            self.give_way()
        return "".join(taken)

    def _snapshot_for(self, asked_at: float) -> DaemonSnapshot:
        if self._snapshot is None or asked_at >= self._good_until:
            now, snapshot = time.monotonic(), self._take_snapshot()
            life_seconds = len(snapshot.sites) // 100 * _SNAPSHOT_LIFE_SECONDS_PER_100_SITES
            self._snapshot, self._good_until = snapshot, now + life_seconds
        return self._snapshot


@dataclass(frozen=True, slots=True)
class Backend:
    queue: WorkQueue
    health_queue: WorkQueue
    """So that a health check waits behind no download or scrape."""
    archive: Archive | None
    settings: Callable[[], MetricsSettings]

    async def read_site(self, name: str, work: Callable[[SiteSnapshot], T]) -> T:
        def find(snapshot: DaemonSnapshot) -> SiteSnapshot:
            if site := snapshot.site(name):
                return site
            raise not_found(f"There is no site {name!r}. {SITES_PATH} lists them.")

        return await self.queue.read(lambda snapshot: work(find(snapshot)))


def not_found(detail: str) -> HTTPException:
    return HTTPException(HTTPStatus.NOT_FOUND, detail)


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


GivenBackend = Annotated[Backend, Depends(_backend)]
