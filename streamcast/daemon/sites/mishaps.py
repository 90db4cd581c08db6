"""What a site does about a bug of ours. A bad event is none: the follower logs and skips that.

the first two in a row   start again from the checkpoint, without the event that it failed on
the third                the events are not to blame, so rebuild the model from the history
"""

import logging
import time

from streamcast.daemon.heartbeat import Backoff
from streamcast.engine.event_codec import encode_event
from streamcast.engine.events import Event
from streamcast.store.store import StoreError

log = logging.getLogger(__name__)

_BUGS_BEFORE_A_REBUILD = 3


class Mishaps:
    def __init__(self, site: str) -> None:
        self.count = 0
        self.failure = ""
        """Why the site cannot forecast. It lasts until the next forecast."""
        self.skipped: set[str] = set()
        """The events that an engine has failed on, encoded."""
        self._site = site
        self._in_a_row = 0
        self._backoff = Backoff(0.5, 60)
        self._pause_until = 0.0

    @property
    def pause_seconds(self) -> float:
        return max(0.0, self._pause_until - time.monotonic())

    def note(self, error: Exception, event: Event | None) -> str:
        """Gives the reason to distrust the site's checkpoint, if there is one."""
        seconds = self._backoff.next_seconds()
        self._pause_until = time.monotonic() + seconds
        if isinstance(error, StoreError):  # which the store counts
            self.failure = str(error)
            log.error("site %r: %s; it tries again in %.1fs", self._site, error, seconds)
            return ""
        self.count += 1
        self._in_a_row += 1
        self.failure = f"it failed on a bug in streamcast ({error!r}); please report it"
        log.error(
            "site %r: %s. It starts again in %.1fs",
            *(self._site, self.failure, seconds),
            exc_info=error,
        )
        if self._in_a_row == _BUGS_BEFORE_A_REBUILD:
            self.skipped.clear()
            return "its saved model kept failing"
        if event:
            self.skipped.add(encode_event(event))
        return ""

    def note_forecast(self, is_stand_in: bool) -> None:
        self.failure = ""
        if not is_stand_in:
            self._in_a_row = 0
            self._backoff.reset()
