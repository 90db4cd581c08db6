"""The thread that looks after the database file, so that no reading or forecast waits for that."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from streamcast.store.retention import drop_site, stored_sites
from streamcast.store.store import Store, StoreError
from streamcast.times import HOUR, format_time

log = logging.getLogger(__name__)

_SYNC_SECONDS = 1


class Housekeeper:
    def __init__(self, store: Store, retention_seconds: Callable[[], int]) -> None:
        self._store = store
        self._retention_seconds = retention_seconds
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        tidy_at = 0.0
        while not self._stopping.wait(_SYNC_SECONDS):
            with suppress(StoreError):  # which the store counts
                self._store.sync()
                if time.monotonic() >= tidy_at:
                    tidy_at = time.monotonic() + HOUR
                    self._drop_removed_sites()
                    self._store.shrink(keep_share=0.2)

    def _drop_removed_sites(self) -> None:
        for site, removed_at in stored_sites(self._store):
            if removed_at is not None and time.time() - removed_at > self._retention_seconds():
                drop_site(self._store, site)
                log.info(
                    "deleted all that was stored of site %r, which was removed at %s",
                    *(site, format_time(removed_at)),
                )
