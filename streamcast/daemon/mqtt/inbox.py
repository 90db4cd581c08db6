"""The bounded queue between the network thread and the intake."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

MAX_MESSAGES = 20_000
MAX_BYTES = 64 * 2**20


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    arrived_at: float
    packet_id: int
    """0 at QoS 0, where nothing is acknowledged or sent again."""
    redelivered: bool
    acknowledge: Callable[[int | Sequence[int], int], object]
    """Takes packet ids and the QoS. It belongs to the connection that brought the message."""


def acknowledge_all(messages: Iterable[Message]) -> None:
    """With one write to the network, where each message's own `acknowledge` takes one apiece."""
    for acknowledge, group in groupby(messages, attrgetter("acknowledge")):
        if packet_ids := [message.packet_id for message in group if message.packet_id]:
            acknowledge(packet_ids, 1)


class Inbox:
    def __init__(self) -> None:
        self._messages: deque[Message] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._closed = False
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: Message) -> None:
        self.put_all([message])

    def put_all(self, messages: Sequence[Message]) -> None:
        """When full, QoS 1 waits, which pushes back on the broker, and QoS 0 is dropped.

        QoS 0 may fill only half, so that it never makes the network thread wait.
        """
        with self._changed:
            if self._fullness() >= 0.5:
                offered = len(messages)
                messages = [message for message in messages if message.packet_id]
                self.dropped += offered - len(messages)
            while messages and self._fullness() >= 1 and not self._closed:
                self._changed.wait()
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
            self._changed.notify_all()
            return batch

    def close(self) -> None:
        """From now on nothing waits."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _fullness(self) -> float:
        return max(len(self._messages) / MAX_MESSAGES, self._bytes / MAX_BYTES)
