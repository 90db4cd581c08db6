"""Finds out whether a message was published by listening for it, where the broker does not say."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from streamcast.daemon.mqtt.delivery import Delivery

PATIENCE_SECONDS = 1.0
"""For the echo, and then again for the retained copy."""


@dataclass(slots=True)
class _Watch:
    awaited: deque[Delivery] = field(default_factory=deque)
    """Oldest first."""
    due_at: float = inf
    """Infinite while the broker has yet to answer, so that a slow one is not taken to refuse."""
    newest_taken: Delivery | None = None
    doubted: Delivery | None = None
    """What that was when the retained copy was asked for."""
    request: int | None = None


class ReadBack:
    """A busy broker may drop an echo, so the retained copy is fetched before any verdict."""

    def __init__(self, subscribe: Callable[[str], int | None]) -> None:
        """`subscribe` gives the id of its request, whose answer must be passed to `subscribed`."""
        self.topics: set[str] = set()
        self._subscribe = subscribe
        self._watches: dict[str, _Watch] = {}

    def expect(self, delivery: Delivery) -> None:
        """Call it before publishing."""
        if delivery.topic not in self.topics:
            self.topics.add(delivery.topic)
            self._subscribe(delivery.topic)
        self._watches.setdefault(delivery.topic, _Watch()).awaited.append(delivery)

    def taken(self, delivery: Delivery) -> None:
        """The broker has the message, whatever it does with it. Only for one still awaited."""
        watch = self._watches[delivery.topic]
        watch.newest_taken = delivery
        if watch.due_at == inf and watch.doubted is None:
            watch.due_at = time.monotonic() + PATIENCE_SECONDS

    def subscribed(self, request: int) -> None:
        for watch in self._watches.values():
            if watch.request == request:
                watch.due_at = time.monotonic() + PATIENCE_SECONDS

    def heard(self, topic: str, payload: bytes, is_retained: bool) -> list[Delivery]:
        """The messages that this shows to be published: its like, and those before it."""
        watch = self._watches.get(topic)
        if watch is None or (is_retained and watch.doubted is None):
            return []
        echoed = next((each for each in watch.awaited if each.payload == payload), None)
        return self._take_through(echoed) if echoed else []

    def unheard(self) -> list[Delivery]:
        """The messages whose time is up."""
        now = time.monotonic()
        unheard = []
        for topic, watch in list(self._watches.items()):
            if now < watch.due_at:
                continue
            if watch.doubted:
                unheard += self._take_through(watch.doubted)
            else:
                watch.doubted, watch.request = watch.newest_taken, self._subscribe(topic)
                watch.due_at = inf
        return unheard

    def _take_through(self, last: Delivery) -> list[Delivery]:
        watch = self._watches.pop(last.topic)
        awaited = watch.awaited
        taken = [awaited.popleft() for _ in range(awaited.index(last) + 1)]
        if awaited:
            self._watches[last.topic] = _Watch(awaited)
            if watch.newest_taken and watch.newest_taken in awaited:
                self.taken(watch.newest_taken)
        return taken
