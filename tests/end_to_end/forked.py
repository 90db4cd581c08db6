"""The real daemon in a process that starts at once, as a fork of one that has imported it all.

A fresh process takes seconds to start. The tests of the start and the exit still use those.
"""

import os
import sys

from tests.support.daemon import DaemonProcess
from tests.support.fork import FORKS, Fork


class ForkedDaemon(DaemonProcess):
    def start(self, ready=True):
        FORKS.set_forkserver_preload(["pytest", "tests.end_to_end.preloaded"])
        self._log.touch()
        self.process = Fork(_run, self._log, self._env, self._command[1:])
        if ready:
            self.wait_for(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self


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
