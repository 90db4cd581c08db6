"""Real streamcast processes that start at once: forks of one that has already imported it all."""

import multiprocessing
import os
import sys

from streamcast.cli.main import main
from streamcast.daemon.sites.fingerprint import code_fingerprint
from streamcast.decompose.compilation import precompile

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        __name__,
        *("streamcast.daemon.service", "streamcast.store.importing", "streamcast.evaluation.live"),
        *("benchmarks.rig", "tests.end_to_end.test_released_states", "tqdm"),
    ]
)
precompile()
code_fingerprint()


class Command:
    """With the methods of a subprocess.Popen that the tests' daemon uses."""

    def __init__(self, log, *arguments):
        self._process = _FORKS.Process(target=_run, args=(log, [*map(str, arguments)]), daemon=True)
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


def _run(log, arguments):
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    sys.exit(main(arguments))
