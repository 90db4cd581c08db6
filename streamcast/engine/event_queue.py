"""The one guard against leaks: news waits here until a forecast may use it."""

from bisect import bisect_right, insort
from collections.abc import Iterator
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from streamcast.engine.event_codec import decode_event, encode_event, kind_of
from streamcast.engine.events import Event, time_known
from streamcast.stateful import Stateful

_TIME = itemgetter(0)


class EventQueue(Stateful):
    """In the order in which events became known, and among equals, in which they came."""

    saved = ("encoded",)

    def __init__(self, step_seconds: int) -> None:
        self._step_seconds = step_seconds
        self._waiting: list[tuple[int, Event]] = []

    def __iter__(self) -> Iterator[Event]:
        return (event for _, event in self._waiting)

    def put(self, event: Event) -> None:
        insort(self._waiting, (time_known(event, self._step_seconds), event), key=_TIME)

    def release(self, issued_at: int) -> list[Event]:
        count = bisect_right(self._waiting, issued_at, key=_TIME)
        due, self._waiting[:count] = self._waiting[:count], []
        return [event for _, event in due]

    @property
    def encoded(self) -> NDArray[np.uint8]:
        lines = (f"{kind_of(event, 'interval')} {encode_event(event)}" for event in self)
        return np.frombuffer("\n".join(lines).encode(), np.uint8)

    @encoded.setter
    def encoded(self, content: NDArray[np.uint8]) -> None:
        self._waiting = []
        for line in content.tobytes().decode().splitlines():
            self.put(decode_event(*line.split(" ", 1)))
