"""The engine's matrices are small: more BLAS threads only fight, and may round differently.

A command sets that for its process. Here the process is the caller's, so it holds for a call only.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

_BLAS = ThreadpoolController().select(user_api="blas")
_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Of several callers at once, the first sets the limit and the last lifts it."""
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_BLAS.limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
