"""Publishes on one connection, and finds out what becomes of each message."""

import threading
from collections.abc import Callable, Iterable

from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.delivery import Delivery, Outcome
from streamcast.daemon.mqtt.findings import Findings
from streamcast.daemon.mqtt.handshake import Connection
from streamcast.daemon.mqtt.read_back import ReadBack

_UNHEARD = (
    "the message did not come back; give this user write and read access to it in the broker's "
    "ACL (`streamcast check` prints the lines), and check the broker's limit on a message's size"
)
_FIRST_FAILURE = 0x80
_REFUSALS = {
    0x87: "Not authorized; check its ACL, which must give this user write access to that topic",
    0x90: "it does not allow such a topic name; change mqtt.topic_prefix or the site's id",
    0x95: "the message is too large; raise its message_size_limit",
    0x97: "this user is over a quota; raise the broker's limit",
}


def explain_refusal(reason_code: int) -> str:
    """Empty for a success."""
    if reason_code < _FIRST_FAILURE:
        return ""
    return _REFUSALS.get(reason_code, f"its reason code is {reason_code:#x}; see the broker's log")


class Publisher:
    """Any thread may `send`. The one that runs the client's loop calls all the rest."""

    def __init__(
        self,
        connection: Connection,
        findings: Findings,
        reads_back: bool,
        listen: Callable[[str], int | None],
    ) -> None:
        """`listen` subscribes to a topic of our own, as `ReadBack` needs."""
        self._client, self._terms = connection
        self._findings = findings
        self._reads_back = reads_back
        self._read_back = ReadBack(listen)
        self._lock = threading.Lock()
        self._is_closed = False
        self._pending: dict[Delivery, bool] = {}
        """Oldest first, with whether each is read back."""
        self._by_packet_id: dict[int, Delivery] = {}
        # paho calls back under a lock of its own, so its answers are dealt with afterwards.
        answers: list[tuple[int, ReasonCode]] = []
        self._answers = answers
        self._client.on_publish = lambda _c, _d, packet_id, answer, _p: answers.append(
            (packet_id, answer)
        )

    @property
    def topics_read_back(self) -> set[str]:
        return self._read_back.topics

    def oldest_pending(self) -> Delivery | None:
        with self._lock:
            return next(iter(self._pending), None)

    def send(self, delivery: Delivery, qos: int, expiry_seconds: int = 0) -> Delivery:
        if obstacle := self._obstacle(delivery):
            self._findings.refused(delivery, obstacle)
            delivery.settle(Outcome.REFUSED)
        elif not self._hand_over(delivery, min(qos, self._terms.qos), expiry_seconds):
            delivery.settle(Outcome.LOST)
        return delivery

    def heard(self, topic: str, payload: bytes, is_retained: bool) -> None:
        with self._lock:
            published = self._read_back.heard(topic, payload, is_retained)
        self._settle(published)

    def subscribed(self, request: int) -> None:
        with self._lock:
            self._read_back.subscribed(request)

    def review(self) -> None:
        """After each turn of the client's loop."""
        for packet_id, answer in self._answers:
            with self._lock:
                delivery = self._by_packet_id.pop(packet_id, None)
                if delivery is None:
                    continue
                if self._pending.get(delivery) and not answer.is_failure:
                    self._read_back.taken(delivery)
                    continue
            self._settle([delivery], explain_refusal(answer.value))
        self._answers.clear()
        with self._lock:
            unheard = self._read_back.unheard()
        self._settle(unheard, _UNHEARD)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            lost, self._pending = self._pending, {}
        for delivery in lost:
            delivery.settle(Outcome.LOST)

    def _obstacle(self, delivery: Delivery) -> str:
        """Why the broker would hang up on this message, which would also stop the readings."""
        too_large = self._terms.objection_to_size(delivery.topic, delivery.payload)
        return too_large or self._findings.reason_to_withhold(delivery.topic)

    def _hand_over(self, delivery: Delivery, qos: int, expiry_seconds: int) -> bool:
        properties = None
        if expiry_seconds > 0 and self._terms.version == "5":
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = expiry_seconds
        retain = delivery.is_retained and self._terms.can_retain
        is_read_back = self._reads_back and not (qos and self._terms.tells_of_refusals)
        with self._lock:
            if self._is_closed:
                return False
            if is_read_back:
                self._read_back.expect(delivery)
            sent = self._client.publish(delivery.topic, delivery.payload, qos, retain, properties)
            if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
                return False
            self._pending[delivery] = is_read_back
            self._by_packet_id[sent.mid] = delivery
        return True

    def _settle(self, deliveries: Iterable[Delivery], refusal: str = "") -> None:
        for delivery in deliveries:
            with self._lock:
                if self._pending.pop(delivery, None) is None:
                    continue
            if refusal:
                self._findings.refused(delivery, refusal)
            else:
                self._findings.accepted(delivery.topic)
            delivery.settle(Outcome.REFUSED if refusal else Outcome.ACCEPTED)
