"""Loopback ports that stay free while a process starts, or is killed and started again.

A port that the kernel picks may go to another worker meanwhile. These lie below the kernel's range,
and each worker has its own.
"""

import os
import random
import socket

from streamcast.demo.embedded_broker import HOST

_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_OURS = range(10_000 + _WORKER, 32_000, _WORKERS)
# Shuffled, so that two runs on one machine do not ask for the same ones together.
_unused = iter(random.SystemRandom().sample(_OURS, len(_OURS)))


def free_port():
    return next(filter(_can_bind, _unused))


def _can_bind(port):
    with socket.socket() as probe:
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True
