"""What the pool's jobs for a site and for a portfolio share: settings, publishing and faults."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from streamcast.daemon.forecasts import ForecastPublisher
from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.pool import Pool
from streamcast.daemon.retained import Retained, read_message
from streamcast.daemon.schedules import SchedulePublisher
from streamcast.engine.forecast import Forecast
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.settings.config import Published, Settings
from streamcast.store.store import Store, StoreError
from streamcast.times import parse_time

log = logging.getLogger(__name__)

BATCH_SECONDS = 0.04
"""A turn ends after about this long, so that no backlog holds up the other sites."""
_CONNECT_SECONDS = 5
"""How long forecasts wait for a broker that is away, whose schedules may be newer than ours."""
_SAVE_AGAIN_SECONDS = 5

Site = TypeVar("Site", bound=Published)


@dataclass(frozen=True, slots=True)
class Services:
    store: Store
    link: Link
    pool: Pool
    on_recorded: Callable[[str], object]
    """Given the id of a site whose new forecasts can be read from the store."""


@dataclass(frozen=True, slots=True)
class _Change(Generic[Site]):
    site: Site
    settings: Settings
    unread: list[Retained]


class Worker(ABC, Generic[Site]):
    def __init__(self, site: Site, settings: Settings, services: Services) -> None:
        self.site, self.settings = site, settings
        self.forecasts = ForecastPublisher(
            site, settings, services.link, self._follow_up, lambda: services.on_recorded(site.id)
        )
        self.schedules = SchedulePublisher(site, settings, services.store, services.link.outbox)
        self.heartbeat = Heartbeat()
        self.snapshot: EngineSnapshot | None = None
        """With the scores that are on disk, so that none that was shown is ever lost."""
        self.errors = 0
        self._failure = ""
        self._store, self._link, self._pool = services.store, services.link, services.pool
        self._wanted: _Change[Site] | None = None
        """None once it is removed."""
        self._applied: _Change[Site] | None = None
        self._changed_at = self._paused_until = 0.0
        self._backoff = Backoff(0.5, 60)

    @property
    def failure(self) -> str:
        """Why it cannot forecast. That lasts until the next forecast."""
        return self._failure

    @property
    def is_settled(self) -> bool:
        """It has taken up its settings or, once removed, will write and publish no more."""
        return self._applied is self._wanted

    def wake(self) -> None:
        """Something that it waits for has happened."""
        self._pool.wake(self)

    def change(self, site: Site, settings: Settings, retained: Retained) -> None:
        """From any thread. It takes effect before the next forecast."""
        unread = [*(self._wanted.unread if self._wanted else ()), retained]
        self._wanted, self._changed_at = _Change(site, settings, unread), time.monotonic()
        retained.add_done_callback(lambda _: self.wake())
        self.wake()

    def remove(self) -> None:
        """From any thread. Its next turns only finish."""
        self._applied, self._wanted = self._applied or self._wanted, None
        self.wake()

    def supervise(self) -> None:
        """From any thread, about every second."""
        self.forecasts.refresh()
        if self.schedules.is_overdue:
            self.wake()

    def finish(self, save: bool) -> None:
        """Without a last checkpoint, the next start only has more to apply."""
        if self.forecasts.settle() and save:
            self._checkpoint()

    def work(self) -> None:
        self._guarded(self._work)

    def rest(self) -> None:
        self._guarded(self._rest)
        self._guarded(self.schedules.count_money)

    @abstractmethod
    def _open(self) -> None:
        """`site` and `settings` are new. It opens `forecasts` with them."""

    @abstractmethod
    def _follow(self) -> None:
        """Apply news for a moment, and `wake` if there may be more."""

    @abstractmethod
    def _rest(self) -> None:
        """What can wait for a lull."""

    @abstractmethod
    def _save(self) -> None:
        """Write a checkpoint, if there is anything to save."""

    @abstractmethod
    def _drop_model(self, bug: Exception | None) -> None:
        """It was removed, or a turn has failed and has left its engine in an unknown state."""

    def _follow_up(self) -> None:
        self._pool.wake_to_follow_up(self)

    def _publish(self, forecasts: Sequence[Forecast], site: Published, position: int) -> None:
        """`site` holds the settings of the engine that made them."""
        self.schedules.take(forecasts)
        self.forecasts.take(forecasts, site, position)
        if forecasts:
            self._failure = ""

    def _show(self, latest: Forecast | None, site: Published) -> None:
        """It has caught up with its news."""
        if latest:
            self.forecasts.show(latest, site)
        self.schedules.catch_up()
        if self.schedules.snapshots:
            self._pool.wake_to_rest(self)
        if not self._is_recorded:
            self._pool.wake(self, _SAVE_AGAIN_SECONDS)

    def _score(self, snapshot: EngineSnapshot) -> None:
        if self.forecasts.record and self.forecasts.is_saved:
            self.snapshot = self.forecasts.record.scored(snapshot)

    def _checkpoint(self) -> None:
        """Never ahead of the record: what did not go out must be made again after a restart."""
        if self.forecasts.settle() and self._is_recorded:
            self._save()

    @property
    def _is_recorded(self) -> bool:
        return self.forecasts.is_saved and self.schedules.is_saved

    def _work(self) -> None:
        if not self.forecasts.settle():
            return
        if (wanted := self._wanted) is None:
            self._checkpoint()
            self._drop_model(None)
            self.forecasts.withdraw()
            self.schedules.withdraw()
            self._applied = None
            return
        if wanted is not self._applied and self._is_recorded:
            self._checkpoint()
            self.site, self.settings = wanted.site, wanted.settings
            self.schedules.open(self.site, self.settings)
            self._open()
            self._applied = wanted
        if self._applied and self._read_retained(self._applied.unread):
            self._follow()

    def _read_retained(self, unread: list[Retained]) -> bool:
        """False while forecasts should wait for that, since schedules are fixed from them."""
        while unread and unread[0].done():
            payloads = unread.pop(0).result()
            topic = self.settings.forecast_topic(self.site.id)
            message = read_message(payloads.get(topic), self.settings)
            self.forecasts.note_retained(parse_time(message["issued_at"]) if message else 0)
            self.schedules.adopt(payloads)
        if not (unread and self.site.schedules):
            return True
        is_new = time.monotonic() - self._changed_at < _CONNECT_SECONDS
        if is_new or self._link.is_connected or self.settings.clock == "event":
            self._pool.wake(self, _CONNECT_SECONDS)
            return False
        self.schedules.go_on_without_broker()
        return True

    def _guarded(self, turn: Callable[[], None]) -> None:
        if time.monotonic() < self._paused_until:
            return
        self.heartbeat.beat()
        try:
            turn()
        except Exception as error:
            self._fail(error)
        self.heartbeat.rest()

    def _fail(self, error: Exception) -> None:
        seconds = self._backoff.next_seconds()
        self._paused_until = time.monotonic() + seconds
        bug = None if isinstance(error, StoreError) else error  # The store counts its own.
        self.errors += bug is not None
        self._failure = (
            f"it failed on a bug in streamcast ({bug!r}); please report it" if bug else str(error)
        )
        log.error(
            "site %r: %s. It starts again in %.1fs",
            *(self.site.id, self._failure, seconds),
            exc_info=bug,
        )
        self._drop_model(bug)
        self._pool.wake(self, seconds)
