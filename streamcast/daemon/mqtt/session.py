"""One of the daemon's connections to the broker."""

import select
import time
from collections.abc import Callable
from math import inf

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import drop, leave, negotiate
from streamcast.daemon.mqtt.delivery import Delivery, Outcome
from streamcast.daemon.mqtt.findings import RETRY_SECONDS, Findings
from streamcast.daemon.mqtt.handshake import Hello, Will
from streamcast.daemon.mqtt.identity import Identity
from streamcast.daemon.mqtt.inbox import Inbox, Message
from streamcast.daemon.mqtt.publisher import Publisher
from streamcast.daemon.mqtt.subscriptions import Subscriptions
from streamcast.daemon.mqtt.terms import NO_QOS_1
from streamcast.daemon.mqtt.wire import Publication
from streamcast.errors import OperationError
from streamcast.settings.mqtt import MqttSettings
from streamcast.web.link_health import BrokerLimit


class ConnectionLostError(OperationError):
    def __init__(self, reason: str) -> None:
        super().__init__(reason or "it closed the connection")
        self.reason = reason
        """MQTT's name for it, or empty if the broker gave none."""


class Session:
    """Never reconnected, so that no acknowledgement or forecast outlives its connection.

    One thread calls `serve`; any may publish.
    """

    def __init__(
        self,
        settings: MqttSettings,
        identity: Identity,
        inbox: Inbox,
        findings: Findings | None = None,
        predecessor: "Session | None" = None,
    ) -> None:
        """A `predecessor` is still connected. The broker moves its session over to this one."""
        self.is_open = True
        self.settings = settings
        self.identity = identity
        self._inbox = inbox
        self._findings = findings or Findings()
        self._reason_for_end = ""
        self._status: Delivery | None = None
        self._status_sent_at = inf
        will = Will(identity.status_topic, identity.status("offline"))
        version = predecessor.version if predecessor else None
        hello = Hello(identity.client_id, True, will, self._prepare, version)
        connection = negotiate(settings, hello)
        self._client, self.terms = connection
        self.opened_at = time.monotonic()
        continued = predecessor if self.terms.has_session else None
        self.listening_since: float = continued.listening_since if continued else self.opened_at
        """No message has been missed since then. Sessions that share it had no gap between them."""
        granted = continued.subscriptions.granted if continued else ()
        self.subscriptions: Subscriptions = Subscriptions(self._client, self._findings, granted)
        self.publisher = Publisher(
            connection, self._findings, settings.read_back, self.subscriptions.listen
        )
        self._client.on_publications = self._on_publications
        self._limits = self.terms.limits(settings.session_expiry_seconds)

    @property
    def is_subscribed(self) -> bool:
        return self.is_open and self.subscriptions.are_granted

    @property
    def version(self) -> str:
        return self.terms.version

    def serve(self, timeout_seconds: float) -> None:
        """One turn of the network loop. Raises OperationError once the connection is lost."""
        failure = self._client.loop(timeout_seconds)
        self.publisher.review()
        if failure or self._client.socket() is None:
            raise ConnectionLostError(self._reason_for_end)
        self.subscriptions.retry()
        is_refused = self._status is not None and self._status.outcome is Outcome.REFUSED
        if is_refused and time.monotonic() - self._status_sent_at > RETRY_SECONDS:
            self._say_online()

    def retain(
        self,
        topic: str,
        payload: str,
        expiry_seconds: int = 0,
        on_settled: Callable[[Outcome], object] | None = None,
    ) -> Delivery:
        """Publish at QoS 1. An MQTT 5 broker discards the message after its expiry, if any.

        `on_settled` runs on the network thread, or on this one before the call returns. It must
        not block.
        """
        delivery = Delivery(topic, payload.encode(), True, on_settled)
        return self.publisher.send(delivery, 1, expiry_seconds)

    def confirm(self, sent: Delivery, timeout_seconds: float) -> bool:
        """Whether the broker has answered, with yes or no, after waiting at most so long."""
        return sent.wait(timeout_seconds) in (Outcome.ACCEPTED, Outcome.REFUSED)

    def request(self, topic: str, payload: bytes) -> Delivery:
        """Publish a command, which Sparkplug wants at QoS 0 and not retained."""
        return self.publisher.send(Delivery(topic, payload, False), 0)

    def say_hello(self) -> None:
        """The subscriptions go first, so that "online" means that readings are heard."""
        identity = self.identity
        self.subscriptions.want(identity.filters, identity.former_filters)
        if identity.former_status_topic:
            self.retain(identity.former_status_topic, "")
        self._say_online()

    def say_goodbye(self, timeout_seconds: float) -> None:
        """Send what is pending, then what the will would have said."""
        self._status = None
        self.retain(self.identity.status_topic, self.identity.status("offline"))
        if self.flush(timeout_seconds):
            if topics := self.publisher.topics_read_back.difference(self.identity.filters):
                self._client.unsubscribe(sorted(topics))
            leave(self._client)

    def flush(self, timeout_seconds: float) -> bool:
        """Serve until every message that was sent is settled. False if time ran out."""
        deadline = time.monotonic() + timeout_seconds
        while self.publisher.oldest_pending():
            if time.monotonic() > deadline:
                return False
            self.serve(0.05)
        return True

    def drain(self, timeout_seconds: float) -> None:
        """Read on until the broker hangs up. A write could fail, and take the unread with it."""
        deadline = time.monotonic() + timeout_seconds
        while (stream := self._client.socket()) and time.monotonic() < deadline:
            select.select([stream], [], [], 0.01)
            self._client.loop_read()
        self.publisher.review()

    def close(self) -> None:
        self.is_open = False
        client = self._client
        drop(client)
        self.publisher.close()
        # The client frees its other descriptors when it is collected, which a cycle would delay.
        client.on_subscribe = client.on_unsubscribe = client.on_disconnect = None
        client.on_publish = client.on_publications = None

    def _say_online(self) -> None:
        self._status_sent_at = time.monotonic()
        self._status = self.retain(self.identity.status_topic, self.identity.status("online"))

    def _prepare(self, client: Client) -> None:
        # With this set, other threads only queue their packets, and `serve` alone writes.
        client.on_socket_register_write = lambda *_: None
        client.on_subscribe = client.on_unsubscribe = self._on_answer
        client.on_disconnect = self._on_disconnect

    def _on_publications(self, publications: list[Publication]) -> None:
        now, acknowledge = time.time(), self._client.acknowledge
        own_topics = self.publisher.topics_read_back
        messages = []
        for topic, payload, retained, packet_id, redelivered in publications:
            if topic in own_topics:
                self.publisher.heard(topic, payload, retained)
                if not (packet_id or self.subscriptions.cover(topic)):
                    continue
            messages.append(
                Message(topic, payload, retained, now, packet_id, redelivered, acknowledge)
            )
        if messages:
            self._inbox.put_all(messages)

    def _on_answer(
        self, _client: Client, _data: object, request: int, answers: list[ReasonCode], _: object
    ) -> None:
        if not self.subscriptions.answered(request, answers):
            self.publisher.subscribed(request)
        elif not self.subscriptions.unanswered:
            downgraded = (
                {BrokerLimit.NO_QOS_1: NO_QOS_1} if self.subscriptions.is_downgraded else {}
            )
            self._findings.limited(self._limits | downgraded)

    def _on_disconnect(
        self, _client: Client, _data: object, _flags: object, reason: ReasonCode, _: object
    ) -> None:
        if reason not in ("Unspecified error", "Success", "Normal disconnection"):
            self._reason_for_end = self._reason_for_end or str(reason)
