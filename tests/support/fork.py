"""A process that starts at once, as a fork of a server that has imported what it needs."""

import multiprocessing
import os

FORKS = multiprocessing.get_context("forkserver")


class Fork:
    """Runs `target(*arguments)`, and has the methods of a subprocess.Popen."""

    def __init__(self, target, *arguments):
        self._process = FORKS.Process(target=target, args=arguments, daemon=True)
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
