"""Stopping in good order."""

import signal
from collections.abc import Callable


def catch_stop_signals() -> Callable[[], bool]:
    """From now on SIGTERM, SIGHUP and Ctrl-C only make the returned function true."""
    received: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, lambda number, _frame: received.append(number))
    return lambda: bool(received)
