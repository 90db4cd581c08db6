"""A real Dask scheduler and its workers, each a process on the loopback interface."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from distributed import Client

import streamcast
from tests.support.ports import free_port

HOST = "127.0.0.1"
CHECKOUT = Path(streamcast.__file__).parents[1]
_LOOPBACK = ("--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0")


class Cluster:
    def __init__(self, folder):
        self._folder, self._processes, port = folder, [], free_port()
        self.address = f"tcp://{HOST}:{port}"
        self.scheduler = self._start("dask_scheduler", "--port", str(port), code=None)

    def add_worker(self, code=CHECKOUT):
        """Its `home` is where it works, and keeps its temporary files."""
        return self._start("dask_worker", self.address, "--no-nanny", "--nthreads", "1", code=code)

    def wait_for_workers(self, count):
        with Client(self.address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)

    def stop(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self, program, *flags, code):
        home = self._folder / f"{program}-{len(self._processes)}"
        home.mkdir()
        environment = os.environ | {"TMPDIR": str(home), "PYTHONPATH": str(code or "")}
        command = [sys.executable, "-m", f"distributed.cli.{program}", *flags, *_LOOPBACK]
        with (home / "log").open("w") as log:
            process = subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log)
        process.home = home
        self._processes.append(process)
        return process


@contextmanager
def cluster(folder):
    running = Cluster(folder)
    try:
        yield running
    finally:
        running.stop()
