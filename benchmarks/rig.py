"""What the daemon's benchmarks share: Mosquitto, a client, and the daemon in its own process."""

import argparse
import socket
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from tests.support import farm
from tests.support.broker import Mosquitto, Peer
from tests.support.daemon import DaemonProcess


def arguments(description, size, meaning):
    """A parser that has the size; a benchmark may add to it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("size", type=int, nargs="?", default=size, help=f"{meaning} ({size:,})")
    return parser


@contextmanager
def rig(subscribe="streamcast/#", **settings):
    """The daemon, not yet started, and a client of its broker, which drops and delays nothing."""
    with (
        tempfile.TemporaryDirectory() as directory,
        Mosquitto(Path(directory), "max_queued_messages 0", "set_tcp_nodelay true") as broker,
        Peer(broker.url, subscribe) as peer,
    ):
        peer.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        daemon = DaemonProcess(Path(directory), broker.url, **settings)
        try:
            yield daemon, peer
        finally:
            daemon.kill()


def of_checkout(checkout):
    """Settings for `rig` that run another version's daemon. None is this one."""
    if checkout is None:
        return {}
    return {"command": ("-P", "-m", "streamcast"), "env": {"PYTHONPATH": str(checkout.resolve())}}


def power_kw(steps):
    """The bundled eight weeks, over and over."""
    return np.resize(farm.power_kw(days=56), steps)


def peak_megabytes(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def processor_seconds(daemon):
    return sum(psutil.Process(daemon.process.pid).cpu_times()[:2])
