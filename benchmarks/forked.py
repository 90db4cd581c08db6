"""Real streamcast processes that start at once: forks of one that has already imported it all."""

import os
import sys

from streamcast.cli.main import main
from streamcast.daemon.sites.fingerprint import code_fingerprint
from streamcast.decompose.compilation import precompile
from tests.support.fork import FORKS, Fork

FORKS.set_forkserver_preload(
    [
        __name__,
        *("streamcast.daemon.service", "streamcast.store.importing", "streamcast.evaluation.live"),
        *("benchmarks.rig", "tests.end_to_end.test_released_states", "tqdm"),
    ]
)
precompile()
code_fingerprint()


class Command(Fork):
    def __init__(self, log, *arguments):
        super().__init__(_run, log, [*map(str, arguments)])


def _run(log, arguments):
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    sys.exit(main(arguments))
