"""The daemon as a service: it reports to the service manager, and runs until told to stop."""

import ctypes
import logging
import platform
import time
from collections.abc import Callable

from streamcast.daemon import notify
from streamcast.daemon.daemon import Daemon
from streamcast.daemon.logs import configure_logging
from streamcast.settings.config import Settings

log = logging.getLogger(__name__)

_SUPERVISION_SECONDS = 0.2
_M_MMAP_THRESHOLD = -3  # from glibc's malloc.h
_LARGE_BLOCK_BYTES = 1 << 20


def serve(
    settings: Settings,
    is_stopping: Callable[[], bool],
    wants_reload: Callable[[], bool] = lambda: False,
    load: Callable[[], Settings] | None = None,
) -> None:
    """`wants_reload` is true once for each request, and `load` then gives the new settings."""
    _return_large_blocks_when_freed()
    watchdog_seconds = notify.watchdog_period_seconds()
    fed_at = float("-inf")
    stuck: tuple[str, ...] = ()
    with Daemon(settings) as daemon:
        notify.ready()
        while not is_stopping():
            if load and wants_reload():
                _reload(daemon, load)
            daemon.supervise()
            was_stuck, stuck = stuck, daemon.stuck_loops()
            if stuck and stuck != was_stuck:
                log.error("no progress in: %s. Look for a hung disk, and restart", ", ".join(stuck))
            if watchdog_seconds and not stuck and time.monotonic() - fed_at >= watchdog_seconds:
                fed_at = time.monotonic()
                notify.watchdog()
            time.sleep(_SUPERVISION_SECONDS)
        notify.stopping()
    log.info("stopped")


def _reload(daemon: Daemon, load: Callable[[], Settings]) -> None:
    former = daemon.settings
    notify.reloading()
    if daemon.reload(load):
        settings = daemon.settings
        if settings.log != former.log:
            configure_logging(settings.log.level, settings.log.format)
        before, after = ({site.id: site for site in each.sites} for each in (former, settings))
        changed = sum(site != before.get(name, site) for name, site in after.items())
        log.info(
            "reloaded the settings: %d site(s) added, %d removed, %d changed",
            *(len(after.keys() - before.keys()), len(before.keys() - after.keys()), changed),
        )
    problem = daemon.reload_problem
    notify.status(problem and f"The new settings were refused: {problem}")
    notify.ready()


def _return_large_blocks_when_freed() -> None:
    """Keeps the daemon's memory level over months.

    Left alone, glibc raises its idea of a large block to the largest yet freed. The arrays of a
    refit then come from the heap, where they leave holes that the system never gets back.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK_BYTES)
