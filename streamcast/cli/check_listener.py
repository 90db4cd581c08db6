"""A guest at the broker: with its own id and no session or will, it cannot disturb a daemon."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Self

from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import guest_id, leave, negotiate
from streamcast.daemon.mqtt.delivery import Delivery
from streamcast.daemon.mqtt.findings import HANGS_UP, Findings
from streamcast.daemon.mqtt.handshake import ANSWER_SECONDS, Connection, Hello
from streamcast.daemon.mqtt.publisher import Publisher
from streamcast.daemon.mqtt.subscriptions import Subscriptions
from streamcast.daemon.mqtt.terms import Terms
from streamcast.daemon.mqtt.wire import Publication
from streamcast.errors import OperationError
from streamcast.settings.mqtt import MqttSettings
from streamcast.web.link_health import BrokerFault


class Listener:
    """Subscribes and publishes with the daemon's own code, so that the two find the same."""

    def __init__(
        self, settings: MqttSettings, topics: Sequence[str], terms: Terms | None = None
    ) -> None:
        """`terms` are the daemon's, which a guest may not be told of."""
        self._address, self._topics = settings.address, topics
        self._inbox: deque[tuple[str, bytes, bool]] = deque()
        self._sent: dict[str, Delivery] = {}
        self._findings = Findings()
        hello = Hello(guest_id(settings), version=terms.version if terms else None)
        self._client, own_terms = negotiate(settings, hello)
        self._subscriptions = Subscriptions(self._client, self._findings)
        self._publisher = Publisher(
            Connection(self._client, terms or own_terms),
            self._findings,
            settings.read_back,
            self._subscriptions.listen,
        )
        self._client.on_socket_register_write = lambda *_: None  # Only `_poll` writes.
        self._client.on_publications = self._on_publications
        self._client.on_subscribe = self._on_answer
        self._client.on_unsubscribe = self._on_answer

    def __enter__(self) -> Self:
        self._subscriptions.want(self._topics, ())
        deadline = time.monotonic() + ANSWER_SECONDS
        while self._subscriptions.unanswered:
            if time.monotonic() > deadline:
                raise OperationError(f"{self._address} did not answer the subscription")
            self._poll()
        if refusal := self._findings.health().faults.get(BrokerFault.SUBSCRIPTION_REFUSED):
            leave(self._client)
            raise OperationError(refusal)
        return self

    def __exit__(self, *_: object) -> None:
        leave(self._client)

    def receive(self) -> tuple[str, bytes, bool] | None:
        """A message's topic, payload and retain flag, if one comes within a moment."""
        if not self._inbox:
            self._poll()
        return self._inbox.popleft() if self._inbox else None

    def publish(self, topic: str, payload: bytes, qos: int = 0) -> None:
        """Never retained."""
        self._sent[topic] = self._publisher.send(Delivery(topic, payload, False), qos)

    def refusals(self) -> dict[str, str]:
        """Waits for the fate of all that was published. Why each refused topic was refused."""
        deadline = time.monotonic() + 3 * ANSWER_SECONDS
        while pending := self._publisher.oldest_pending():
            if time.monotonic() > deadline:
                raise OperationError(f"{self._address} did not answer a message in time")
            if self._client.loop(0.1):
                self._publisher.review()
                return self._findings.refusals() or {pending.topic: HANGS_UP}
            self._publisher.review()
        return self._findings.refusals()

    def _poll(self) -> None:
        failure = self._client.loop(0.1)
        self._publisher.review()
        if not failure:
            return
        circumstance = ""
        if topic := next(iter(self._subscriptions.unanswered), None):
            circumstance = f" at the subscription to {topic!r}; may this user read that topic?"
        elif pending := self._publisher.oldest_pending():
            circumstance = f" after a message to {pending.topic!r}; may this user write there?"
        raise OperationError(f"the connection to {self._address} was lost{circumstance}")

    def _on_publications(self, publications: list[Publication]) -> None:
        for topic, payload, retained, packet_id, _ in publications:
            if packet_id:
                self._client.acknowledge(packet_id)
            if (sent := self._sent.get(topic)) and sent.payload == payload:
                self._publisher.heard(topic, payload, retained)
            else:
                self._inbox.append((topic, payload, retained))

    def _on_answer(
        self, _client: object, _data: object, request: int, answers: list[ReasonCode], _: object
    ) -> None:
        if not self._subscriptions.answered(request, answers):
            self._publisher.subscribed(request)
