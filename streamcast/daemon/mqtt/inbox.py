"""The queue between the network thread and the intake. It drops nothing."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

MAX_BYTES = 256 * 2**20
"""A broker drops QoS 0 messages that are not read promptly, so a whole backlog has room here."""
_OVERHEAD_BYTES = 320
"""What a message takes beside its payload."""
_TURN_SECONDS = 0.1


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    arrived_at: float
    packet_id: int
    """0 at QoS 0, where nothing is acknowledged or sent again."""
    redelivered: bool
    acknowledge: Callable[[Iterable[int]], object]
    """Takes packet ids. It belongs to the connection that brought the message."""


def acknowledge_all(messages: Iterable[Message]) -> None:
    for acknowledge, group in groupby(messages, attrgetter("acknowledge")):
        if packet_ids := [message.packet_id for message in group if message.packet_id]:
            acknowledge(packet_ids)


class Inbox:
    def __init__(self) -> None:
        self._messages: deque[Message] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._turn = threading.Lock()
        self._closed = False

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def is_full(self) -> bool:
        """The network thread then stops reading."""
        return self._bytes + _OVERHEAD_BYTES * len(self._messages) >= MAX_BYTES

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Reading and decoding take turns, or the GIL would change hands at every packet.

        It is only for speed, so neither waits long.
        """
        has_turn = self._turn.acquire(timeout=_TURN_SECONDS)
        try:
            yield
        finally:
            if has_turn:
                self._turn.release()

    def put_all(self, messages: Sequence[Message]) -> None:
        """Even none ends the wait of `take`."""
        with self._changed:
            self._messages.extend(messages)
            self._bytes += sum([len(message.payload) for message in messages])
            self._changed.notify_all()

    def take(self, most: int, timeout_seconds: float) -> list[Message]:
        """The oldest messages, or none if none comes in time."""
        with self._changed:
            if not self._messages and not self._closed:
                self._changed.wait(timeout_seconds)
            batch = [self._messages.popleft() for _ in range(min(most, len(self._messages)))]
            self._bytes -= sum(len(message.payload) for message in batch)
            return batch

    def close(self) -> None:
        """From now on nothing waits."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
