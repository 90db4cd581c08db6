"""The real daemon in a process that starts at once, as a fork of one that has imported it all.

A fresh process takes seconds to start. The tests of the start and the exit still use those.
"""

import multiprocessing
import os
import sys

from tests.support.daemon import DaemonProcess

_FORKS = multiprocessing.get_context("forkserver")


class ForkedDaemon(DaemonProcess):
    def start(self, ready=True):
        _FORKS.set_forkserver_preload(["pytest", "tests.end_to_end.preloaded"])
        self.process = _Fork(self._log, self._env, self._command[1:])
        if ready:
            self.wait_for(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self


class _Fork:
    """With the methods of a subprocess.Popen."""

    def __init__(self, log, *arguments):
        log.touch()
        self._process = _FORKS.Process(target=_run, args=(log, *arguments), daemon=True)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill
        self.terminate = self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)


def _run(log, environment, command):
    """`command` has Python's arguments: `-m streamcast` or `-c SOURCE`, and then the rest."""
    from streamcast.cli.main import main

    with log.open("a") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    os.environ.clear()
    os.environ.update(environment)
    flag, source, *arguments = map(str, command)
    sys.argv = ["streamcast", *arguments]
    sys.exit(exec(source, {}) if flag == "-c" else main())
