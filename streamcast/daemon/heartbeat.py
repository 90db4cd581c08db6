"""How a loop shows that it is alive, and how it waits after a failure."""

import random
import time


class Heartbeat:
    def __init__(self) -> None:
        self.rest()

    def beat(self) -> None:
        self._at = time.monotonic()

    def rest(self) -> None:
        """The loop is about to wait on purpose, which is healthy until its next beat."""
        self._at = float("inf")

    @property
    def silent_seconds(self) -> float:
        return max(0.0, time.monotonic() - self._at)


class Backoff:
    def __init__(self, first_seconds: float, longest_seconds: float) -> None:
        self._first_seconds = first_seconds
        self._longest_seconds = longest_seconds
        self.reset()

    def reset(self) -> None:
        self._seconds = self._first_seconds

    def next_seconds(self) -> float:
        """Doubles each time, with jitter so that a fleet's processes do not retry together."""
        seconds = self._seconds
        self._seconds = min(2 * seconds, self._longest_seconds)
        return seconds * random.uniform(0.75, 1)
