"""All that the daemon has to publish. It outlives connections, and no call waits for the broker.

A retained message goes out at least once, in order. The newest of each topic goes out again on
every connection, since the broker may have forgotten it, and after a refusal until it is accepted.
"""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

log = logging.getLogger(__name__)

RETRY_SECONDS = 30
"""Between attempts at something that the broker has refused."""


@dataclass(eq=False, slots=True)
class Publication:
    topic: str
    payload: bytes
    is_retained: bool = True
    qos: int = 1
    is_replaceable: bool = False
    expires_at: float | None = None
    on_answer: Callable[[bool], object] | None = None


class Outbox:
    def __init__(self) -> None:
        self.wake: Callable[[], object] = lambda: None
        """Tells the connection that there is something to send."""
        self._lock = threading.Lock()
        self._unsent: OrderedDict[Publication, None] = OrderedDict()
        self._in_flight: dict[Publication, None] = {}
        self._unanswered: dict[str, list[Publication]] = {}
        self._newest: dict[str, Publication] = {}
        self._retry_at: OrderedDict[Publication, float] = OrderedDict()

    @property
    def is_empty(self) -> bool:
        return not (self._unsent or self._in_flight)

    def put(
        self,
        topic: str,
        payload: str,
        *,
        replaceable: bool = False,
        expires_at: float | None = None,
        on_answer: Callable[[bool], object] | None = None,
    ) -> None:
        """Have the broker retain this. An empty payload clears the topic.

        A `replaceable` message is dropped if a newer one comes before it could be sent. An MQTT 5
        broker discards a message at `expires_at`. `on_answer` is told False when the message is
        refused or dropped, and True, at most once, when it is accepted, which may follow a False.
        It must not block. It may be called before this returns, but under no lock of the outbox.
        """
        new = Publication(topic, payload.encode(), True, 1, replaceable, expires_at, on_answer)
        with self._lock:
            old, self._newest[topic] = self._newest.get(topic), new
            dropped = [old] if old and old in self._unsent and self._is_outdated(old) else []
            for each in dropped:
                del self._unsent[each]
                self._note_answered(each)
            self._unsent[new] = None
            self._unanswered.setdefault(topic, []).append(new)
        self.wake()
        for each in dropped:
            _tell(each, False)

    def send_once(self, topic: str, payload: bytes, qos: int = 0) -> None:
        """Not retained, and not repeated on a later connection."""
        with self._lock:
            self._unsent[Publication(topic, payload, False, qos)] = None
        self.wake()

    def forget(self, topic: str) -> None:
        """Repeat nothing there any more. What has yet to be answered still goes out."""
        with self._lock:
            self._newest.pop(topic, None)

    def unanswered(self, topic: str) -> list[str]:
        """The payloads that the broker has neither accepted nor refused yet, oldest first."""
        with self._lock:
            return [each.payload.decode() for each in self._unanswered.get(topic, ())]

    # The rest is for the connection.

    def restart(self) -> None:
        """A new connection begins, and the last one's messages will never be answered."""
        with self._lock:
            owed = dict.fromkeys([*self._in_flight, *self._unsent, *self._newest.values()])
            kept = [each for each in owed if each.is_retained and not self._is_outdated(each)]
            self._unsent, self._in_flight = OrderedDict.fromkeys(kept), {}
            self._retry_at.clear()
            dropped = [each for each in owed if each not in self._unsent]
            for each in dropped:
                self._note_answered(each)
        for each in dropped:
            _tell(each, False)

    def take(self) -> Publication | None:
        """The next to send. Its outcome goes to `settle`, unless the connection ends first."""
        with self._lock:
            while self._retry_at and next(iter(self._retry_at.values())) < time.monotonic():
                refused, _ = self._retry_at.popitem(last=False)
                if self._newest.get(refused.topic) is refused:
                    self._unsent[refused] = None
            if not self._unsent:
                return None
            publication, _ = self._unsent.popitem(last=False)
            self._in_flight[publication] = None
            return publication

    def settle(self, publication: Publication, is_accepted: bool) -> None:
        with self._lock:
            self._in_flight.pop(publication, None)
            self._note_answered(publication)
            if self._newest.get(publication.topic) is publication:
                if not is_accepted:
                    self._retry_at[publication] = time.monotonic() + RETRY_SECONDS
                elif not publication.payload:
                    del self._newest[publication.topic]
        _tell(publication, is_accepted)

    def _is_outdated(self, publication: Publication) -> bool:
        """A newer one has come, and this one is either replaceable or only being repeated."""
        topic = publication.topic
        is_owed = publication in self._unanswered.get(topic, ()) and not publication.is_replaceable
        return not is_owed and self._newest.get(topic, publication) is not publication

    def _note_answered(self, publication: Publication) -> None:
        if publication in (unanswered := self._unanswered.get(publication.topic, [])):
            unanswered.remove(publication)


def _tell(publication: Publication, is_accepted: bool) -> None:
    on_answer = publication.on_answer
    if is_accepted:
        publication.on_answer = None
    if on_answer:
        try:
            on_answer(is_accepted)
        except Exception:  # The other messages must still be answered.
            log.exception("failed to note what became of a message to %r", publication.topic)
