"""The one way in which a model is made anew: from the history, into a checkpoint.

The daemon does it in the background, and `import` and `forget` in their own process. Either goes
on where the other has stopped, and the site's worker takes up the checkpoint whoever has made it.
"""

import fcntl
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.sites.model import SiteModel
from streamcast.engine.event_codec import encode_event
from streamcast.engine.events import Event
from streamcast.engine.forecast import Forecast
from streamcast.errors import OperationError
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.database import hand_to_owner, open_private
from streamcast.store.journal import Journal
from streamcast.store.store import StoreError

log = logging.getLogger(__name__)

_MOST_SKIPPED_EVENTS = 3
"""When the engine fails on more, the events are not to blame."""
_LOOK_SECONDS = 0.25
_GIVE_WAY_SECONDS = 0.05
_INSIST_SECONDS = 0.015
"""It gives way to forecasts for the first time, and then runs for the second, so it always ends."""


class RebuildError(OperationError):
    """A bug keeps the model from learning its history."""


class Rebuild:
    def __init__(
        self, journal: Journal, site: SiteSettings, settings: Settings, cause: str
    ) -> None:
        """`cause` completes "The model is rebuilt because ..."."""
        self.site = site
        self.cause = cause
        self.share_done = 0.0
        self.latest: Forecast | None = None
        self.failure = ""
        self.is_cancelled = False
        self.journal = journal
        self.settings = settings
        times = journal.issue_times(journal.answered_position())
        self._span = times.start, times.stop

    def steps(self) -> Iterator[Event]:
        """Each event once it is learned. After the last, the checkpoint is written."""
        skip: set[str] = set()
        while True:
            model = SiteModel(self.journal, self.site, self.settings, skip)
            try:
                for event in model.rebuild():
                    self._note_progress(model.engine.end)
                    yield event
                model.refit_if_owed()
                model.save()
            except StoreError:
                raise
            except Exception as error:
                if model.applying is None or len(skip) == _MOST_SKIPPED_EVENTS:
                    raise RebuildError(
                        f"its model cannot be rebuilt, because of a bug in streamcast ({error!r}); "
                        "please report it"
                    ) from error
                log.exception(
                    "site %r: a bug in streamcast keeps its model from learning one event, which "
                    "is left out; please report it",
                    self.site.id,
                )
                skip.add(encode_event(model.applying))
            else:
                self.latest, self.share_done = model.latest, 1.0
                return

    def is_with_a_command(self) -> bool:
        """Whether `import` or `forget` is doing it. Its progress is then read from the store."""
        try:
            with _lease_path(self.journal).open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            revision = self.journal.revision().number
            self._note_progress(self.journal.checkpoints.rebuilt_until(revision))
            return True
        except OSError:
            pass
        return False

    def _note_progress(self, learned_until: int | None) -> None:
        first, last = self._span
        if learned_until and last > first:
            self.share_done = min(max((learned_until - first) / (last - first), 0), 1)


@dataclass(slots=True)
class _Order:
    is_done: Callable[[], bool]
    on_done: Callable[[], object]
    not_before: float = 0.0
    backoff: Backoff = field(default_factory=lambda: Backoff(5, 900))


class Rebuilder:
    """The thread that rebuilds models, one after another, in the time that forecasts leave."""

    def __init__(self, is_busy: Callable[[], bool]) -> None:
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


@contextmanager
def lease(journal: Journal) -> Iterator[None]:
    """A command holds it while it changes a site. Other commands and the daemon's rebuild wait."""
    path = _lease_path(journal)
    path.parent.mkdir(0o700, exist_ok=True)
    hand_to_owner(path.parent)
    with open_private(path) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _lease_path(journal: Journal) -> Path:
    return journal.store.path.with_name("locks") / sha256(journal.site.encode()).hexdigest()[:16]
