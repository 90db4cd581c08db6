"""One of the daemon's connections to the broker."""

import logging
import time

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo, error_string
from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import connect, drop
from streamcast.daemon.mqtt.identity import Identity
from streamcast.daemon.mqtt.inbox import Inbox, Message
from streamcast.daemon.mqtt.settings import MqttSettings
from streamcast.errors import OperationError

log = logging.getLogger(__name__)

_RESUBSCRIBE_SECONDS = 30
_COMPLAINT_SECONDS = 60


class Session:
    """Never reconnected, so that no acknowledgement or forecast outlives its connection.

    One thread calls `serve`; any may publish.
    """

    def __init__(self, settings: MqttSettings, identity: Identity, inbox: Inbox) -> None:
        self.is_open = True
        self._identity = identity
        self._inbox = inbox
        self._ungranted = set(identity.filters)
        self._requests: dict[int | None, str] = {}
        self._requested_at = self._complained_at = float("-inf")
        self._farewell = ""
        self._client = connect(settings, identity.client_id, self._prepare)
        self.opened_at = time.monotonic()

    @property
    def is_subscribed(self) -> bool:
        return self.is_open and not self._ungranted

    @property
    def version(self) -> str:
        return "5" if self._client.protocol == MQTTProtocolVersion.MQTTv5 else "3.1.1"

    def serve(self, timeout_seconds: float) -> None:
        """One turn of the network loop. Raises OperationError once the connection is lost."""
        if self._ungranted and time.monotonic() - self._requested_at > _RESUBSCRIBE_SECONDS:
            self._subscribe()
        if failure := self._client.loop(timeout_seconds):
            raise OperationError(self._farewell or error_string(failure))

    def retain(self, topic: str, payload: str, expiry_seconds: int = 0) -> MQTTMessageInfo:
        """Publish at QoS 1. An MQTT 5 broker discards the message after its expiry, if any."""
        properties = None
        if expiry_seconds > 0 and self.version == "5":
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = expiry_seconds
        return self._client.publish(topic, payload, qos=1, retain=True, properties=properties)

    def confirm(self, sent: MQTTMessageInfo, timeout_seconds: float) -> bool:
        """Whether the broker has acknowledged a message, after waiting for it at most so long."""
        try:
            sent.wait_for_publish(timeout_seconds)
            return sent.is_published()
        except (RuntimeError, ValueError):  # paho's way to say that it was never sent
            time.sleep(timeout_seconds)
            return False

    def request(self, topic: str, payload: bytes) -> None:
        """Publish a command, which is neither retained nor repeated."""
        self._client.publish(topic, payload)

    def say_hello(self) -> None:
        """The subscriptions go first, so that "online" means that readings are heard."""
        identity = self._identity
        for topic in identity.former_filters:
            self._client.unsubscribe(topic)
        self._subscribe()
        if identity.former_status_topic:
            self.retain(identity.former_status_topic, "")
        self.retain(identity.status_topic, identity.status("online"))

    def say_goodbye(self, timeout_seconds: float) -> None:
        """Send what is pending, then what the will would have said."""
        deadline = time.monotonic() + timeout_seconds
        sent = self.retain(self._identity.status_topic, self._identity.status("offline"))
        while not self.confirm(sent, 0):
            self.serve(0.05)
            if time.monotonic() > deadline:
                return
        self._client.disconnect()
        self._client.loop_write()

    def close(self) -> None:
        self.is_open = False
        client = self._client
        drop(client)
        # The client frees its other descriptors when it is collected, which a cycle would delay.
        client.on_message = client.on_subscribe = client.on_publish = client.on_disconnect = None

    def _subscribe(self) -> None:
        self._requested_at = time.monotonic()
        self._requests |= {
            self._client.subscribe(topic, qos=1)[1]: topic for topic in sorted(self._ungranted)
        }

    def _prepare(self, client: Client) -> None:
        identity = self._identity
        client.will_set(identity.status_topic, identity.status("offline"), qos=1, retain=True)
        client.manual_ack_set(True)
        # With this set, other threads only queue their packets, and `serve` alone writes.
        client.on_socket_register_write = lambda *_: None
        client.on_message = self._on_message
        client.on_subscribe = self._on_subscribe
        client.on_publish = self._on_publish
        client.on_disconnect = self._on_disconnect

    def _on_message(self, client: Client, _: object, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = "\ufffd"
        payload, packet_id = bytes(message.payload), message.mid if message.qos else 0
        self._inbox.put(
            Message(topic, payload, message.retain, time.time(), packet_id, message.dup, client.ack)
        )

    def _on_subscribe(
        self, _client: Client, _data: object, request: int, answers: list[ReasonCode], _: object
    ) -> None:
        topic = self._requests.pop(request, None)
        if topic is None:
            return
        if answers[0].is_failure:
            log.error("the broker refused the subscription to %r: %s", topic, answers[0])
            return
        if answers[0].value == 0:
            log.warning("the broker grants %r only QoS 0, so readings can be lost", topic)
        self._ungranted.discard(topic)

    def _on_publish(
        self, _client: Client, _data: object, _id: int, answer: ReasonCode, _: object
    ) -> None:
        if answer.is_failure and time.monotonic() - self._complained_at > _COMPLAINT_SECONDS:
            self._complained_at = time.monotonic()
            log.error("the broker refused a forecast or status: %s; check its ACL", answer)

    def _on_disconnect(
        self, _client: Client, _data: object, _flags: object, reason: ReasonCode, _: object
    ) -> None:
        if reason == "Keep alive timeout":
            self._farewell = "it stopped answering"
        elif reason == "Session taken over":
            self._farewell = "another client connected with the same client_id"
        elif reason != "Unspecified error":
            self._farewell = str(reason)
