"""The thread that rebuilds models, one after another, in the time that forecasts leave."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.sites.rebuild import Rebuild
from streamcast.store.store import StoreError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.25
_GIVE_WAY_SECONDS = 0.05
_INSIST_SECONDS = 0.015
"""It gives way to forecasts for the first time, and then runs for the second, so it always ends."""


@dataclass(slots=True)
class _Order:
    is_done: Callable[[], bool]
    on_done: Callable[[], object]
    not_before: float = 0.0
    backoff: Backoff = field(default_factory=lambda: Backoff(5, 900))


class Rebuilder:
    def __init__(self, is_busy: Callable[[], bool] = lambda: False) -> None:
        """`is_busy` says whether a reading is on its way to a forecast."""
        self.heartbeat = Heartbeat()
        self._is_busy = is_busy
        self._orders: dict[Rebuild, _Order] = {}
        self._attempting: Rebuild | None = None
        self._news = threading.Event()
        self._is_stopping = False
        self._insists_until = 0.0

    def order(
        self, rebuild: Rebuild, is_done: Callable[[], bool], on_done: Callable[[], object]
    ) -> None:
        """`is_done` says whether the checkpoint is there, which a command may have written."""
        self._orders[rebuild] = _Order(is_done, on_done)
        self._news.set()

    def is_at_work_on(self, site: str) -> bool:
        """A cancelled rebuild still ends the step that it is in."""
        return (rebuild := self._attempting) is not None and rebuild.site.id == site

    def stop(self) -> None:
        self._is_stopping = True
        self._news.set()

    def run(self) -> None:
        while not self._is_stopping:
            self._news.clear()
            for rebuild, order in list(self._orders.items()):
                self.heartbeat.beat()
                if not self._is_stopping and time.monotonic() >= order.not_before:
                    self._attempting = rebuild
                    self._attempt(rebuild, order)
                    self._attempting = None
            self.heartbeat.rest()
            self._news.wait(_LOOK_SECONDS if self._orders else None)

    def _attempt(self, rebuild: Rebuild, order: _Order) -> None:
        try:
            if rebuild.is_cancelled or order.is_done() or self._walk(rebuild):
                del self._orders[rebuild]
                order.on_done()
        except Exception as error:
            seconds = order.backoff.next_seconds()
            order.not_before = time.monotonic() + seconds
            if not isinstance(error, StoreError):  # which the store counts and logs
                rebuild.failure = str(error)
                log.exception("site %r: %s; trying again in %.0fs", rebuild.site.id, error, seconds)

    def _walk(self, rebuild: Rebuild) -> bool:
        """False if it has not reached the end."""
        if rebuild.is_with_a_command():
            return False
        for _ in rebuild.steps():
            self.heartbeat.beat()
            self._give_way()
            if self._is_stopping or rebuild.is_cancelled:
                return False
        return True

    def _give_way(self) -> None:
        began = time.monotonic()
        while began > self._insists_until and self._is_busy():
            time.sleep(0.002)
            if time.monotonic() - began > _GIVE_WAY_SECONDS:
                self._insists_until = time.monotonic() + _INSIST_SECONDS
