"""The daemon gives back to the system what it no longer uses."""

import platform
import re

import pytest

from tests.support.daemon import DaemonProcess, patched

# As a refit does, but at the exit, when nothing else moves the figure.
FREE_LARGE_BLOCKS_BELOW_ONE_THAT_STAYS = """
    import atexit, sys, psutil

    @atexit.register
    def report():
        process, megabyte = psutil.Process(), b"x" * 1_000_000
        largest = megabyte * 24
        del largest
        before = process.memory_info().rss
        blocks = [megabyte * 4 for _ in range(50)]
        del blocks[:-1]
        print(f"kept {(process.memory_info().rss - before) // 1_000_000} MB", file=sys.stderr)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other ways")
def test_large_blocks_go_back_to_the_system_once_freed(tmp_path, broker):
    command = patched(FREE_LARGE_BLOCKS_BELOW_ONE_THAT_STAYS)
    with DaemonProcess(tmp_path, broker.url, command=command) as daemon:
        assert daemon.stop() == 0
        assert int(re.search(r"kept (-?\d+) MB", daemon.log())[1]) < 50
