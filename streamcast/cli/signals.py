"""Stopping and reloading in good order."""

import signal
from collections.abc import Callable


def catch_stop_signals() -> Callable[[], bool]:
    """From now on SIGTERM, SIGHUP and Ctrl-C only make the returned function true."""
    received: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, lambda number, _frame: received.append(number))
    return lambda: bool(received)


def catch_reload_signal() -> Callable[[], bool]:
    """From now on SIGHUP only makes the returned function true, for one call."""
    received: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _frame: received.append(number))

    def take() -> bool:
        count = len(received)
        del received[:count]
        return count > 0

    return take
