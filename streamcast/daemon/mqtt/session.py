"""What goes on over one connection: subscriptions, messages in, and the outbox out."""

import time
from collections.abc import Collection, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from math import inf

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import NO_QOS_1, Connection
from streamcast.daemon.mqtt.inbox import Inbox, Message
from streamcast.daemon.mqtt.monitor import LinkMonitor
from streamcast.daemon.mqtt.outbox import RETRY_SECONDS, Outbox
from streamcast.daemon.mqtt.publisher import Publisher
from streamcast.errors import OperationError
from streamcast.ingest.syntax.patterns import Routes
from streamcast.settings.mqtt import MqttSettings
from streamcast.web.link_health import BrokerLimit

_RETAINED_SECONDS = 0.5
"""MQTT does not say that a topic has no retained message, so one is awaited for this long."""
_FULL_INBOX_SECONDS = 0.02


class ConnectionLostError(OperationError):
    def __init__(self, reason: str) -> None:
        super().__init__(reason or "it closed the connection")
        self.reason = reason
        """MQTT's name for it, or empty if the broker gave none."""


@dataclass(eq=False, slots=True)
class RetainedQuery:
    """What does the broker retain on these topics?"""

    topics: frozenset[str]
    answer: Future[dict[str, bytes]] = field(default_factory=Future)
    found: dict[str, bytes] = field(default_factory=dict)
    attempts: int = 0


class Session:
    """One thread does all of it. Only the inbox and the outbox are shared with others."""

    def __init__(
        self,
        connection: Connection,
        settings: MqttSettings,
        inbox: Inbox,
        outbox: Outbox,
        monitor: LinkMonitor,
        predecessor: "Session | None" = None,
    ) -> None:
        """A `predecessor` is still connected. The broker moves its session over to this one."""
        self.connection, self.terms, self.settings = connection, connection.terms, settings
        self.opened_at = time.monotonic()
        continued = predecessor if self.terms.has_session else None
        self.listening_since: float = continued.listening_since if continued else self.opened_at
        """No message has been missed since then. Sessions that share it had no gap between them."""
        client = connection.client
        granted = continued.subscriptions.granted if continued else ()
        self.subscriptions: Subscriptions = Subscriptions(client, monitor, granted)
        listen = self.subscriptions.listen if settings.read_back else None
        self.publisher = Publisher(connection, outbox, monitor, listen)
        self._inbox, self._outbox, self._monitor = inbox, outbox, monitor
        self._reason_for_end = ""
        self._lookup: _RetainedLookup | None = None
        client.on_subscribe = client.on_unsubscribe = self._on_answer
        client.on_disconnect = self._on_disconnect
        outbox.wake = connection.wake

    def serve(self, timeout_seconds: float) -> None:
        """One turn of the network loop. Raises ConnectionLostError."""
        self.connection.send_acknowledgements()
        self.subscriptions.retry()
        self.publisher.send()
        # What is left unread holds the broker back, whatever its QoS.
        reads = not self._inbox.is_full
        is_open = self.connection.poll(
            timeout_seconds if reads else _FULL_INBOX_SECONDS, reads=reads, turn=self._inbox.turn
        )
        self._take_received()
        if not is_open:
            raise ConnectionLostError(self._reason_for_end)

    def look_up(self, query: RetainedQuery) -> None:
        """Call it at each turn, until the query has its answer."""
        if self._lookup is None or self._lookup.query is not query:
            self._lookup = _RetainedLookup(query, self)
        self._lookup.advance()

    def flush(self, timeout_seconds: float) -> bool:
        """Serve until the outbox is empty. False if time ran out."""
        deadline = time.monotonic() + timeout_seconds
        while self.connection.owed_acknowledgements or not self._outbox.is_empty:
            if time.monotonic() > deadline:
                return False
            self.serve(0.05)
        return True

    def drain(self, timeout_seconds: float) -> None:
        """Read on until the broker hangs up. A write could fail, and take the unread with it."""
        deadline = time.monotonic() + timeout_seconds
        while self.connection.poll(0.01, writes=False) and time.monotonic() < deadline:
            pass
        self._take_received()

    def leave(self) -> None:
        self.stop_listening(self.publisher.topics_read_back)
        self.connection.leave()

    def stop_listening(self, own_topics: Iterable[str]) -> set[int | None]:
        """Gives the ids of the requests. Some brokers take only a few topics in one."""
        unsubscribe = self.connection.client.unsubscribe
        return {unsubscribe(topic)[1] for topic in set(own_topics) - self.subscriptions.granted}

    def _take_received(self) -> None:
        received, self.connection.received = self.connection.received, []
        topics = {message.topic for message in received} - self.subscriptions.own_topics.keys()
        of_inputs = set(filter(self.subscriptions.cover, topics))
        if messages := [m for m in received if m.topic in of_inputs or self._take_other(m)]:
            self._inbox.put_all(messages)

    def _take_other(self, message: Message) -> bool:
        """One on a topic of our own, or on none that is wanted. Says whether the inbox gets it."""
        if own_topic := self.subscriptions.own_topics.get(message.topic):
            self.publisher.heard(own_topic, message.payload, message.retained)
            if self._lookup and message.retained:
                self._lookup.heard(own_topic, message.payload)
        is_read = self.subscriptions.cover if own_topic else self._is_stray
        # Even an unwanted message is acknowledged in its turn.
        return is_read(message.topic) or bool(message.packet_id)

    def _is_stray(self, topic: str) -> bool:
        """For a message that no input wants. An earlier connection may have listened for it."""
        if topic.startswith(f"{self.settings.topic_prefix}/"):
            return False
        if not self.subscriptions.once_covered(topic):
            self._monitor.unmatched(topic)
        return True

    def _on_answer(
        self, _client: Client, _data: object, request: int, answers: list[ReasonCode], _: object
    ) -> None:
        if not self.subscriptions.answered(request, answers):
            self.publisher.subscribed(request)
            if self._lookup:
                self._lookup.answered(request)
        elif not self.subscriptions.unanswered:
            self._note_limits()

    def _note_limits(self) -> None:
        limits = self.terms.limits(self.settings.session_expiry_seconds)
        if self.subscriptions.is_downgraded:
            limits[BrokerLimit.NO_QOS_1] = NO_QOS_1
        self._monitor.limited(limits)

    def _on_disconnect(
        self, _client: Client, _data: object, _flags: object, reason: ReasonCode, _: object
    ) -> None:
        if reason not in ("Unspecified error", "Success", "Normal disconnection"):
            self._reason_for_end = self._reason_for_end or str(reason)


class _RetainedLookup:
    """Subscribes, waits, and unsubscribes. The answer to that comes after all that was retained."""

    def __init__(self, query: RetainedQuery, session: Session) -> None:
        self.query, self._session = query, session
        query.attempts += 1
        self._requests = {session.subscriptions.listen(topic) for topic in query.topics}
        self._due_at = time.monotonic()
        self._is_ending = False

    def heard(self, topic: str, payload: bytes) -> None:
        if topic in self.query.topics:
            self.query.found[topic] = payload

    def answered(self, request: int) -> None:
        if request in self._requests:
            self._requests.remove(request)
            self._due_at = time.monotonic() + _RETAINED_SECONDS

    def advance(self) -> None:
        query, session = self.query, self._session
        if self._requests:
            return
        if self._is_ending:
            query.answer.set_result(dict(query.found))
        elif len(query.found) == len(query.topics) or time.monotonic() > self._due_at:
            topics = query.topics - session.publisher.topics_read_back
            self._requests, self._is_ending = session.stop_listening(topics), True
            session.connection.wake()


class Subscriptions:
    """Keeps one connection's subscriptions as the settings want them."""

    def __init__(self, client: Client, monitor: LinkMonitor, granted: Iterable[str] = ()) -> None:
        """`granted` are those that the session is known to hold already."""
        self.granted = set(granted)
        self.own_topics: dict[str, str] = {}
        """Those of `listen`, by each name that they may come back under."""
        self.is_downgraded = False
        """The broker has granted one only QoS 0."""
        self._client = client
        self._monitor = monitor
        self._wanted = frozenset(self.granted)
        self._routes: Routes[str] = Routes(())
        self._former_routes: Routes[str] = Routes(())
        self._requests: dict[int | None, str] = {}
        self._requested_at = -inf

    @property
    def are_granted(self) -> bool:
        return self._wanted <= self.granted

    @property
    def unanswered(self) -> Collection[str]:
        return self._requests.values()

    def cover(self, topic: str) -> bool:
        return bool(self._routes.match(topic))

    def once_covered(self, topic: str) -> bool:
        """The broker may still hold messages for a subscription that has ended."""
        return bool(self._former_routes.match(topic))

    def want(self, filters: Iterable[str], former_filters: Iterable[str]) -> None:
        """The new ones begin before the old ones end, so a topic under both is never unheard."""
        before, self._wanted = self._wanted, frozenset(filters)
        self._routes = Routes((topic, topic) for topic in self._wanted)
        self._request()
        former = sorted(before.union(former_filters) - self._wanted)
        self._former_routes = Routes((topic, topic) for topic in former)
        for topic in former:
            self._client.unsubscribe(topic)
            self.granted.discard(topic)
            self._monitor.forget_filter(topic)

    def listen(self, topic: str) -> int | None:
        """Hear a topic of our own. Gives the id of a request that the broker will answer."""
        self.own_topics[topic] = topic
        self.own_topics.setdefault(topic.replace(".", "/"), topic)  # as RabbitMQ rewrites it
        if topic in self._wanted:
            return self._client.subscribe(topic, qos=1)[1]
        if self.cover(topic):
            # A second subscription would double its messages. This one changes nothing.
            return self._client.unsubscribe(topic)[1]
        return self._client.subscribe(topic)[1]

    def retry(self) -> None:
        if time.monotonic() - self._requested_at > RETRY_SECONDS:
            self._request()

    def answered(self, request: int, answers: list[ReasonCode]) -> bool:
        """False if the request was not made here."""
        topic = self._requests.pop(request, None)
        if topic in self._wanted:
            answer = answers[0]
            if answer.is_failure:
                self._monitor.refused_filter(topic, answer)
            else:
                self.is_downgraded |= answer.value == 0
                self.granted.add(topic)
                self._monitor.forget_filter(topic)
        return topic is not None

    def _request(self) -> None:
        self._requested_at = time.monotonic()
        for topic in sorted(self._wanted.difference(self.granted, self.unanswered)):
            self._requests[self._client.subscribe(topic, qos=1)[1]] = topic
