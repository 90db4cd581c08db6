"""Keeps the daemon's memory level over months."""

import ctypes
import platform

_M_MMAP_THRESHOLD = -3  # from glibc's malloc.h
_LARGE_BLOCK_BYTES = 1 << 20


def return_large_blocks_when_freed() -> None:
    """Call it before any thread starts.

    Left alone, glibc raises its idea of a large block to the largest yet freed. The arrays of a
    refit then come from the heap, where they leave holes that the system never gets back.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK_BYTES)
