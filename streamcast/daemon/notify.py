"""The service manager's notification protocol, as in sd_notify(3). Silent outside systemd."""

import logging
import os
import socket
import time

log = logging.getLogger(__name__)


def ready() -> None:
    _send("READY=1")


def watchdog() -> None:
    """Call only while the daemon makes progress: silence is what gets it restarted."""
    _send("WATCHDOG=1")


def reloading() -> None:
    """Until the next `ready`."""
    _send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")


def stopping() -> None:
    _send("STOPPING=1")


def status(text: str) -> None:
    """The line that `systemctl status` shows."""
    _send("STATUS=" + " ".join(text.split()))


def watchdog_period_seconds() -> float | None:
    """How often to call `watchdog`, or None if nothing is watching this process."""
    limit_microseconds = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID", str(os.getpid()))
    if not limit_microseconds.isdecimal() or watched != str(os.getpid()):
        return None
    return int(limit_microseconds) / 1e6 / 4 or None


def _send(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(1)
            channel.sendto(message.encode(errors="replace"), address)
    except OSError as error:
        log.warning("cannot notify the service manager: %s", error)
