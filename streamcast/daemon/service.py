"""The daemon as a service: it reports to the service manager, and runs until told to stop."""

import logging
import time
from collections.abc import Callable

from streamcast.daemon import notify
from streamcast.daemon.daemon import Daemon
from streamcast.daemon.settings import Settings

log = logging.getLogger(__name__)

_SUPERVISION_SECONDS = 0.2


def serve(settings: Settings, is_stopping: Callable[[], bool]) -> None:
    watchdog_seconds = notify.watchdog_period_seconds()
    fed_at = float("-inf")
    stuck: tuple[str, ...] = ()
    with Daemon(settings) as daemon:
        notify.ready()
        while not is_stopping():
            daemon.supervise()
            was_stuck, stuck = stuck, daemon.stuck_loops()
            if stuck and stuck != was_stuck:
                log.error("no progress in: %s", ", ".join(stuck))
            if watchdog_seconds and not stuck and time.monotonic() - fed_at >= watchdog_seconds:
                fed_at = time.monotonic()
                notify.watchdog()
            time.sleep(_SUPERVISION_SECONDS)
        notify.stopping()
    log.info("stopped")
