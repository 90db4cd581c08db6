"""The daemon as a service: it reports to the service manager, and runs until told to stop."""

import ctypes
import logging
import os
import platform
import socket
import time
from collections.abc import Callable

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
    wants_reload: Callable[[], bool],
    load: Callable[[], Settings],
) -> None:
    """`wants_reload` is true once for each request, and `load` then gives the new settings."""
    _return_large_blocks_when_freed()
    watchdog_seconds = watchdog_period_seconds()
    fed_at = float("-inf")
    stuck: tuple[str, ...] = ()
    with Daemon(settings) as daemon:
        notify("READY=1")
        while not is_stopping():
            if wants_reload():
                _reload(daemon, load)
            daemon.supervise()
            was_stuck, stuck = stuck, daemon.stuck_loops()
            if stuck and stuck != was_stuck:
                log.error("no progress in: %s. Look for a hung disk, and restart", ", ".join(stuck))
            if watchdog_seconds and not stuck and time.monotonic() - fed_at >= watchdog_seconds:
                fed_at = time.monotonic()
                notify("WATCHDOG=1")
            time.sleep(_SUPERVISION_SECONDS)
        notify("STOPPING=1")
    log.info("stopped")


def _reload(daemon: Daemon, load: Callable[[], Settings]) -> None:
    former = daemon.settings
    notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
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
    problem = " ".join(daemon.reload_problem.split())  # on one line
    notify(f"STATUS=The new settings were refused: {problem}" if problem else "STATUS=")
    notify("READY=1")


def notify(message: str) -> None:
    """Tell the service manager, as in sd_notify(3). It does nothing outside systemd."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(1)
            channel.sendto(message.encode(errors="replace"), address)
    except OSError as error:
        log.warning("cannot notify the service manager: %s", error)


def watchdog_period_seconds() -> float | None:
    """How often to show progress, or None if nothing is watching this process."""
    limit_microseconds = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID", str(os.getpid()))
    if not limit_microseconds.isdecimal() or watched != str(os.getpid()):
        return None
    return int(limit_microseconds) / 1e6 / 4 or None


def _return_large_blocks_when_freed() -> None:
    """Keeps the daemon's memory level over months.

    Left alone, glibc raises its idea of a large block to the largest yet freed. The arrays of a
    refit then come from the heap, where they leave holes that the system never gets back.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK_BYTES)
