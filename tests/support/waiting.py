"""Waiting for a condition, with a deadline that a loaded machine can meet."""

import time

DEADLINE_SECONDS = 120


def wait_for(condition, what="the condition", seconds=DEADLINE_SECONDS):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.02)
    return value
