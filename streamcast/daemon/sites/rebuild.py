"""The one way in which a model is made anew: from the history, into a checkpoint.

The daemon does it in the background, and `import` and `forget` in their own process. Either goes
on from the other's draft, and the site's worker takes up the checkpoint whoever has made it.
"""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

from streamcast.daemon.sites.follower import Follower
from streamcast.engine.event_codec import encode_event
from streamcast.engine.events import Event
from streamcast.engine.forecast import Forecast
from streamcast.errors import OperationError
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.database import hand_to_owner
from streamcast.store.journal import Journal
from streamcast.store.store import StoreError

log = logging.getLogger(__name__)

_MOST_SKIPPED_EVENTS = 3
"""When the engine fails on more, the events are not to blame."""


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
        self._journal = journal
        self._settings = settings
        self._span = journal.oldest_end() or 0, journal.newest_end() or 0

    def steps(self) -> Iterator[Event]:
        """Each event once it is learned. After the last, the checkpoint is written."""
        skip: set[str] = set()
        while True:
            follower = Follower(self._journal, self.site, self._settings, skip)
            try:
                for event in follower.rebuild():
                    self._note_progress(follower.engine.end)
                    yield event
                follower.refit_if_owed()
                follower.save()
            except StoreError:
                raise
            except Exception as error:
                if follower.applying is None or len(skip) == _MOST_SKIPPED_EVENTS:
                    raise RebuildError(
                        f"its model cannot be rebuilt, because of a bug in streamcast ({error!r}); "
                        "please report it"
                    ) from error
                log.exception(
                    "site %r: a bug in streamcast keeps its model from learning one event, which "
                    "is left out; please report it",
                    self.site.id,
                )
                skip.add(encode_event(follower.applying))
            else:
                self.latest, self.share_done = follower.latest, 1.0
                return

    def is_with_a_command(self) -> bool:
        """Whether `import` or `forget` is doing it. Its progress is then read from the draft."""
        try:
            with _lease_path(self._journal).open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            revision = self._journal.revision().number
            self._note_progress(self._journal.checkpoints.drafted_until(revision))
            return True
        except OSError:
            pass
        return False

    def _note_progress(self, learned_until: int | None) -> None:
        first, last = self._span
        if learned_until is not None and last > first:
            self.share_done = min(max((learned_until - first) / (last - first), 0), 1)


@contextmanager
def lease(journal: Journal) -> Iterator[None]:
    """A command holds it while it changes a site. Other commands and the daemon's rebuild wait."""
    path = _lease_path(journal)
    path.parent.mkdir(exist_ok=True)
    with path.open("ab") as file:
        hand_to_owner(path.parent)
        hand_to_owner(path)
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _lease_path(journal: Journal) -> Path:
    return journal.store.path.with_name("locks") / sha256(journal.site.encode()).hexdigest()[:16]
