"""A site's engine together with its place in the journal."""

import logging
import time
from collections.abc import Iterator, Set

from streamcast.daemon.settings import Settings, SiteSettings
from streamcast.daemon.sites.history import history
from streamcast.daemon.store.codec import decode_checkpoint, encode_checkpoint, encode_event
from streamcast.daemon.store.journal import Checkpoint, Entry, Journal
from streamcast.engine.events import Event
from streamcast.engine.forecast import Forecast
from streamcast.engine.site import SiteEngine
from streamcast.models.catalog import recipes_used

log = logging.getLogger(__name__)

_RECIPE_REBUILD_WINDOWS = 2
"""A recipe learns from its window alone, and would take hours to walk through a year."""


class Follower:
    """After any exception its engine is in an unknown state, and a new follower must take over."""

    def __init__(
        self, journal: Journal, site: SiteSettings, settings: Settings, skip: Set[str] = frozenset()
    ) -> None:
        self.engine = SiteEngine(site, settings.recipes)
        self.position = 0
        self.latest: Forecast | None = None
        self.applying: Event | None = None
        """After an exception, the event that raised it. `skip` holds such events, encoded."""
        self.unsaved_seconds = 0.0
        """The processor time that a restart would need to get here from the checkpoint."""
        self._journal = journal
        self._site = site
        self._settings = settings
        self._skip = skip

    def restore(self) -> bool:
        """False if there is no checkpoint that fits, and the engine must be rebuilt."""
        checkpoint = self._journal.checkpoint()
        if checkpoint is None:
            return False
        if checkpoint.fingerprint != self._fingerprint:
            log.info("site %r: its model or settings have changed", self._site.id)
            return False
        if checkpoint.position:
            try:
                state, latest = decode_checkpoint(checkpoint.arrays)
                self.engine.restore(state)
            except (KeyError, ValueError) as error:
                log.warning("site %r: its checkpoint is unusable (%r)", self._site.id, error)
                self.engine = SiteEngine(self._site, self._settings.recipes)
                return False
            self.position, self.latest = checkpoint.position, latest
        return True

    def rebuild(self) -> Iterator[Event]:
        """Walk through the history, and yield each event once it is applied."""
        site, position = self._site, self._journal.history_position()
        since = 0
        if any(recipes_used((site.model, *site.extra_members), self._settings.recipes).values()):
            since = (
                self._journal.newest_end() or 0
            ) - _RECIPE_REBUILD_WINDOWS * site.window_seconds
        for event in history(self._journal, position, since):
            self._apply(event)
            yield event
        self.position = position

    def follow(self, entry: Entry) -> Forecast | None:
        forecast = self._apply(entry.event)
        self.position = entry.position
        return forecast

    def save(self) -> None:
        """Write a checkpoint, and let go of what has outlived its retention."""
        settings = self._settings
        arrays = encode_checkpoint(self.engine.state(), self.latest) if self.position else b""
        # Even if the disk is full: trying again at once would leave no time for forecasts.
        self.unsaved_seconds = 0.0
        self._journal.save_checkpoint(Checkpoint(self._fingerprint, self.position, arrays))
        self._journal.prune(settings.retention_seconds, settings.forecast_retention_seconds)

    @property
    def _fingerprint(self) -> str:
        return f"{self._site.quantity} {self.engine.fingerprint}"

    def _apply(self, event: Event) -> Forecast | None:
        started = time.thread_time()
        self.applying = event
        is_skipped = self._skip and encode_event(event) in self._skip
        forecast = None if is_skipped else self.engine.apply(event)
        self.applying = None
        self.unsaved_seconds += time.thread_time() - started
        self.latest = forecast or self.latest
        return forecast
