"""Sends the outbox over one connection, and finds out what becomes of each message."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import ceil, inf

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import Connection
from streamcast.daemon.mqtt.monitor import LinkMonitor
from streamcast.daemon.mqtt.outbox import Outbox, Publication

PATIENCE_SECONDS = 1.0
"""For the echo, and then again for the retained copy."""

_UNHEARD = (
    "the message did not come back; give this user write and read access to it in the broker's "
    "ACL (`streamcast check` prints the lines), and check the broker's limit on a message's size"
)
_REFUSALS = {
    0x87: "Not authorized; check its ACL, which must give this user write access to that topic",
    0x90: "it does not allow such a topic name; change mqtt.topic_prefix or the site's id",
    0x95: "the message is too large; raise its message_size_limit",
    0x97: "this user is over a quota; raise the broker's limit",
}


class Publisher:
    def __init__(
        self,
        connection: Connection,
        outbox: Outbox,
        monitor: LinkMonitor,
        listen: Callable[[str], int | None] | None,
    ) -> None:
        """`listen` subscribes to a topic of our own. Without it, nothing is read back."""
        self._client, self._terms = connection.client, connection.terms
        self._outbox, self._monitor = outbox, monitor
        self._reads_back = listen is not None
        self._read_back = _ReadBack(listen or (lambda topic: None))
        self.topics_read_back = self._read_back.topics
        self._pending: dict[Publication, bool] = {}
        """Oldest first, with whether each is read back."""
        self._by_packet_id: dict[int, Publication] = {}
        self._client.on_publish = self._on_publish

    @property
    def oldest_pending(self) -> Publication | None:
        return next(iter(self._pending), None)

    def send(self) -> None:
        """As much as the broker takes at once."""
        self._settle(self._read_back.unheard(), _UNHEARD)
        while len(self._by_packet_id) < self._terms.send_maximum and (due := self._outbox.take()):
            # The broker would hang up on such a message, which would also stop the readings.
            obstacle = self._terms.objection_to_size(due.topic, due.payload)
            if obstacle := obstacle or self._monitor.reason_to_withhold(due.topic):
                self._pending[due] = False
                self._settle([due], obstacle)
            else:
                self._publish(due)

    def heard(self, topic: str, payload: bytes, is_retained: bool) -> None:
        self._settle(self._read_back.heard(topic, payload, is_retained))

    def subscribed(self, request: int) -> None:
        self._read_back.subscribed(request)

    def _publish(self, due: Publication) -> None:
        properties = None
        if due.expires_at is not None and self._terms.version == "5":
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = max(1, ceil(due.expires_at - time.time()))
        qos, retain = min(due.qos, self._terms.qos), due.is_retained and self._terms.can_retain
        # Only MQTT 5 has a way to tell of a refusal, and only in the answer that QoS 0 lacks.
        self._pending[due] = self._reads_back and not (qos and self._terms.version == "5")
        if self._pending[due]:
            self._read_back.expect(due)
        sent = self._client.publish(due.topic, due.payload, qos, retain, properties)
        self._by_packet_id[sent.mid] = due

    def _on_publish(
        self, _client: object, _data: object, packet_id: int, answer: ReasonCode, _: object
    ) -> None:
        publication = self._by_packet_id.pop(packet_id)
        if answer.is_failure:
            unknown = f"it answers {str(answer)!r}; see the broker's log"
            self._settle([publication], _REFUSALS.get(answer.value, unknown))
        elif self._pending.get(publication):
            self._read_back.taken(publication)
        else:
            self._settle([publication])

    def _settle(self, publications: Iterable[Publication], refusal: str = "") -> None:
        for publication in publications:
            if self._pending.pop(publication, None) is None:
                continue
            if refusal:
                self._monitor.refused(publication, refusal)
            else:
                self._monitor.accepted(publication.topic)
            self._outbox.settle(publication, not refusal)


@dataclass(slots=True)
class _Watch:
    awaited: deque[Publication] = field(default_factory=deque)
    """Oldest first."""
    due_at: float = inf
    """Infinite while the broker has yet to answer, so that a slow one is not taken to refuse."""
    newest_taken: Publication | None = None
    doubted: Publication | None = None
    """What that was when the retained copy was asked for."""
    request: int | None = None


class _ReadBack:
    """Finds out whether a message was published by listening for it, where the broker does not say.

    A busy broker may drop an echo, so the retained copy is fetched before any verdict.
    """

    def __init__(self, subscribe: Callable[[str], int | None]) -> None:
        """`subscribe` gives the id of its request, whose answer must be passed to `subscribed`."""
        self.topics: set[str] = set()
        self._subscribe = subscribe
        self._watches: dict[str, _Watch] = {}

    def expect(self, publication: Publication) -> None:
        """Call it before publishing."""
        if publication.topic not in self.topics:
            self.topics.add(publication.topic)
            self._subscribe(publication.topic)
        self._watches.setdefault(publication.topic, _Watch()).awaited.append(publication)

    def taken(self, publication: Publication) -> None:
        """The broker has the message, whatever it does with it. Only for one still awaited."""
        watch = self._watches[publication.topic]
        watch.newest_taken = publication
        if watch.due_at == inf and watch.doubted is None:
            watch.due_at = time.monotonic() + PATIENCE_SECONDS

    def subscribed(self, request: int) -> None:
        for watch in self._watches.values():
            if watch.request == request:
                watch.due_at = time.monotonic() + PATIENCE_SECONDS

    def heard(self, topic: str, payload: bytes, is_retained: bool) -> list[Publication]:
        """The messages that this shows to be published: its like, and those before it."""
        watch = self._watches.get(topic)
        if watch is None or (is_retained and watch.doubted is None):
            return []
        echoed = next((each for each in watch.awaited if each.payload == payload), None)
        return self._take_through(echoed) if echoed else []

    def unheard(self) -> list[Publication]:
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

    def _take_through(self, last: Publication) -> list[Publication]:
        watch = self._watches.pop(last.topic)
        awaited = watch.awaited
        taken = [awaited.popleft() for _ in range(awaited.index(last) + 1)]
        if awaited:
            self._watches[last.topic] = _Watch(awaited)
            if watch.newest_taken and watch.newest_taken in awaited:
                self.taken(watch.newest_taken)
        return taken
