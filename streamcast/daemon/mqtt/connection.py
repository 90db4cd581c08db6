"""One connection to the broker, on the best terms that it offers. It is never reconnected."""

import secrets
import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from paho.mqtt.client import MQTT_LOG_ERR, Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.inbox import Message
from streamcast.errors import OperationError
from streamcast.ingest.syntax.items import MAX_PAYLOAD_BYTES
from streamcast.settings.mqtt import MqttSettings
from streamcast.times import format_duration
from streamcast.web.link_health import BrokerLimit

RECEIVE_MAXIMUM = 1000
"""The unacknowledged messages that an MQTT 5 broker may send, and so the largest commit."""
MAX_PACKET_BYTES = 2 * MAX_PAYLOAD_BYTES
"""A broker drops what is larger without a word. So a near miss is let in, and refused by name."""
ANSWER_SECONDS = 10

NO_QOS_1 = (
    "the broker does not offer QoS 1, so readings that come while streamcast is away are lost; "
    "to keep them, raise its max_qos"
)
_NO_RETAIN = (
    "the broker does not retain messages, so a consumer that connects gets nothing until the "
    "next forecast; to mend that, turn on its retain_available"
)
_VERSIONS = {"auto": ("5", "3.1.1"), "5": ("5",), "3.1.1": ("3.1.1",)}
_SEND_MAXIMUM = 200
_HIGHEST_QOS = 2
_HEADER_BYTES = 16
"""The most that a PUBLISH packet of ours holds beside its topic and payload."""
_LARGE_BYTES = 2**16
_LINGER_SECONDS = 0.5


class Will(NamedTuple):
    """What the broker publishes if the connection ends without a goodbye."""

    topic: str
    payload: str
    qos: int = 1
    retain: bool = True


@dataclass(frozen=True, slots=True)
class Hello:
    """What a client asks of the broker."""

    client_id: str
    keeps_session: bool = False
    will: Will | None = None
    version: str | None = None
    """Overrides the settings', as when it is known what the broker speaks."""


@dataclass(frozen=True, slots=True)
class Terms:
    version: str
    has_session: bool
    """The broker remembered this client id."""
    has_will: bool
    qos: int
    """The highest."""
    send_maximum: int
    """The messages that may await its acknowledgement."""
    can_retain: bool
    max_packet_bytes: int | None
    session_expiry_seconds: int | None
    """None unless the broker overrules what was asked."""

    def objection_to_size(self, topic: str, payload: bytes) -> str:
        limit = self.max_packet_bytes
        if limit and len(topic.encode()) + len(payload) + _HEADER_BYTES > limit:
            return f"the message is over its limit of {limit:,} bytes; raise its max_packet_size"
        return ""

    def limits(self, asked_expiry_seconds: int) -> dict[BrokerLimit, str]:
        limits = {}
        if not self.can_retain:
            limits[BrokerLimit.NO_RETAIN] = _NO_RETAIN
        if not self.qos:
            limits[BrokerLimit.NO_QOS_1] = NO_QOS_1
        granted = self.session_expiry_seconds
        if granted is not None and granted < asked_expiry_seconds:
            limits[BrokerLimit.SHORT_SESSION] = (
                f"the broker keeps the session for {format_duration(granted)}, not the "
                f"{format_duration(asked_expiry_seconds)} of mqtt.session_expiry, so a longer stop "
                "loses readings; raise the broker's limit, or lower the setting to match"
            )
        return limits


class _RefusedError(OperationError):
    """The broker is there, and said no or hung up."""


class _PerhapsVersionError(OperationError):
    """The broker's answer, or its silence, may be down to the MQTT version."""


class _HungUpError(_RefusedError, _PerhapsVersionError):
    """Which is how MQTT 3.1.1 says no to most things."""


class _SharedSessionError(OperationError):
    pass


class Connection:
    """Other threads than the one that polls may only `wake` it, and acknowledge its messages."""

    def __init__(self, settings: MqttSettings, version: str, hello: Hello) -> None:
        """Raises OperationError, with the cause, unless the broker accepts it."""
        self.client = client = _new_client(settings, version, hello)
        self.received: list[Message] = []
        """For the caller to empty after each poll."""
        self.owed_acknowledgements: deque[int] = deque()
        """Packet ids of messages that have been dealt with."""
        self._read_at = 0.0
        self._acknowledge = self._queue_acknowledgements  # bound once, for all messages to share
        client.on_message = self._on_message
        _open_socket(client, settings, version, hello)
        self._bell, self._bell_pull = socket.socketpair()
        self._bell_pull.setblocking(False)
        try:
            flags, granted = self._await_acceptance(settings)
        except OperationError:
            self.close()
            raise
        will = hello.will
        self.terms = Terms(
            version=version,
            has_session=flags.session_present,
            has_will=will is not None,
            qos=0 if will and not will.qos else getattr(granted, "MaximumQoS", _HIGHEST_QOS),
            send_maximum=min(getattr(granted, "ReceiveMaximum", _SEND_MAXIMUM), _SEND_MAXIMUM),
            can_retain=bool(getattr(granted, "RetainAvailable", 1)) and (not will or will.retain),
            max_packet_bytes=getattr(granted, "MaximumPacketSize", None),
            session_expiry_seconds=getattr(granted, "SessionExpiryInterval", None),
        )

    def poll(
        self,
        timeout_seconds: float,
        *,
        reads: bool = True,
        writes: bool = True,
        turn: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> bool:
        """Wait for the network, and serve it. False once the connection has ended.

        `turn` is held while packets are read.
        """
        client, stream = self.client, self.client.socket()
        if stream is None or stream.fileno() < 0:
            return False
        is_buffered = reads and getattr(stream, "pending", bool)()  # by TLS or a WebSocket
        readable, writable, _ = select.select(
            [self._bell, stream] if reads else [self._bell],
            [stream] if writes and client.want_write() else [],
            [],
            0 if is_buffered else timeout_seconds,
        )
        if self._bell in readable:
            self._bell.recv(_LARGE_BYTES)
        if is_buffered or stream in readable:
            with turn():
                if not self._read():
                    return False
        if writable and not self._write():
            return False
        # While nothing is read no ping is answered, and paho would close a sound connection.
        return not (reads and client.loop_misc())

    def wake(self) -> None:
        """End the wait of `poll`."""
        with suppress(OSError):
            self._bell_pull.send(b"!")

    def send_acknowledgements(self) -> None:
        """With the next poll."""
        while self.owed_acknowledgements:
            self.client.ack(self.owed_acknowledgements.popleft(), 1)

    def leave(self) -> None:
        """Say goodbye, so that the broker discards the will, and close."""
        stream = self.client.socket()
        if stream is not None and stream.fileno() >= 0:
            # paho closes its socket at once. With an answer still to come, that resets the
            # connection, and the broker may never read the goodbye. So a copy stays open.
            with suppress(OSError), socket.socket(fileno=socket.dup(stream.fileno())) as copy:
                self.client.disconnect()
                self.client.loop_write()
                deadline = time.monotonic() + _LINGER_SECONDS
                while select.select([copy], [], [], _LINGER_SECONDS)[0]:
                    if not copy.recv(_LARGE_BYTES) or time.monotonic() > deadline:
                        break
        self.close()

    def close(self) -> None:
        """Without a goodbye, so that the broker publishes the will."""
        for stream in (self.client.socket(), self._bell, self._bell_pull):
            if stream:
                stream.close()

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        """paho's message is dozens of objects. Kept for a batch, they would keep the GC busy."""
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = "\ufffd"
        payload, packet_id = bytes(message.payload), message.mid if message.qos else 0
        self.received.append(
            Message(
                topic,
                payload,
                message.retain,
                self._read_at,
                packet_id,
                message.dup,
                self._acknowledge,
            )
        )

    def _queue_acknowledgements(self, packet_ids: Iterable[int]) -> None:
        self.owed_acknowledgements.extend(packet_ids)
        self.wake()

    def _read(self) -> bool:
        """paho reads one packet a call, so it is called for as long as messages come."""
        received, read = self.received, self.client.loop_read
        self._read_at = time.time()
        for _ in range(RECEIVE_MAXIMUM):
            before = len(received)
            if read():
                return False
            if len(received) == before or len(received[-1].payload) > _LARGE_BYTES:
                break
        return True

    def _write(self) -> bool:
        """paho writes each packet by itself. Corked, a batch's acknowledgements travel as one."""
        _set_tcp_option(self.client, "TCP_CORK", True)
        failure = self.client.loop_write()
        _set_tcp_option(self.client, "TCP_CORK", False)
        return not failure

    def _await_acceptance(self, settings: MqttSettings) -> tuple[ConnectFlags, object]:
        client, address = self.client, settings.address
        answers: list[tuple[ConnectFlags, ReasonCode, Properties | None]] = []
        # paho tells of a TLS alert, such as a demand for a certificate, only in its log.
        complaints: list[str] = []
        client.on_connect = lambda _client, _data, flags, code, granted: answers.append(
            (flags, code, granted)
        )
        client.on_log = lambda _client, _data, level, text: (
            complaints.append(text) if level == MQTT_LOG_ERR else None
        )
        deadline = time.monotonic() + ANSWER_SECONDS
        failed = False
        while not (answers or failed) and time.monotonic() < deadline:
            failed = not self.poll(0.1)
        client.on_log = None

        if not answers:
            detail = f" ({complaints[0]})" if complaints else ""
            wish = "a client certificate" if address.is_tls else "mqtts://"
            hint = f"{detail}; does it want {wish}, or another protocol?"
            if failed:
                raise _HungUpError(f"{address} closed the connection{hint}")
            raise _PerhapsVersionError(f"{address} gave no answer in {ANSWER_SECONDS}s{hint}")
        flags, code, granted = answers[0]
        if code == "Unsupported protocol version":
            raise _PerhapsVersionError(
                f"{address} does not speak this MQTT version; set mqtt.protocol"
            )
        if code in ("Not authorized", "Bad user name or password"):
            raise _RefusedError(
                f"{address} refused the login: {code}; check mqtt.username and the password"
            )
        if code == "Client identifier not valid":
            raise OperationError(f"{address} refused the client id; set another mqtt.client_id")
        if code.is_failure:
            raise _RefusedError(f"{address} refused the connection: {code}")
        return flags, granted


def connect(settings: MqttSettings, hello: Hello) -> Connection:
    """With the newest MQTT version and the fullest will that the broker takes."""
    *preferred, last = _VERSIONS[hello.version or settings.protocol]
    for version in preferred:
        with suppress(_PerhapsVersionError):
            return _with_best_will(settings, version, hello)
    return _with_best_will(settings, last, hello)


def connect_as_guest(settings: MqttSettings, will: Will | None = None) -> Connection:
    """A connection with no session, for a command that runs beside the daemon.

    Its terms are those of a client that asks for a session and for this `will`, as the daemon does.
    """
    # Never empty, which some brokers refuse, and never the daemon's, which would evict it.
    client_id = f"{settings.client_id or 'streamcast'}guest{secrets.token_hex(4)}"
    # Asking to keep the session comes first: a broker may give every id of a user the same one.
    trial = connect(settings, Hello(client_id, keeps_session=True, will=will))
    trial.leave()
    if trial.terms.has_session:
        raise _SharedSessionError(
            f"{settings.address} gives all clients of this user one session, as with "
            "use_username_as_clientid, so this command would take the daemon's place. "
            "Run it as another user, with STREAMCAST_MQTT__USERNAME"
        )
    guest = connect(settings, Hello(client_id, version=trial.terms.version))
    guest.terms = trial.terms
    return guest


def _with_best_will(settings: MqttSettings, version: str, hello: Hello) -> Connection:
    """A broker that lacks retain or QoS 1 refuses a will that uses them, often without a word."""
    try:
        return Connection(settings, version, hello)
    except _RefusedError as refusal:
        if hello.will is None:
            raise
        try:
            with suppress(_SharedSessionError):
                connect_as_guest(settings.model_copy(update={"protocol": version})).leave()
        except OperationError:
            raise refusal from None
    # The full will comes first again, in case the broker was only starting up.
    for qos, retain in ((1, True), (0, True), (1, False), (0, False)):
        with suppress(_RefusedError):
            will = hello.will._replace(qos=qos, retain=retain)
            return Connection(settings, version, replace(hello, will=will))
    return Connection(settings, version, replace(hello, will=None))


def _new_client(settings: MqttSettings, version: str, hello: Hello) -> Client:
    address = settings.address
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id=hello.client_id,
        clean_session=None if version == "5" else not hello.keeps_session,
        protocol=MQTTProtocolVersion.MQTTv5 if version == "5" else MQTTProtocolVersion.MQTTv311,
        transport="websockets" if address.is_websocket else "tcp",
        reconnect_on_failure=False,
        manual_ack=True,
    )
    # The broker tells its limit too late for paho, so whoever publishes keeps to `send_maximum`.
    client.max_inflight_messages = 0
    # With this set, paho only queues its packets, and `poll` alone writes.
    client.on_socket_register_write = lambda *_: None
    username, password = settings.login()
    if username:
        client.username_pw_set(username, password)
    if address.is_tls:
        client.tls_set_context(settings.tls_context())
    if address.is_websocket:
        client.ws_set_options(address.path)
    if hello.will:
        client.will_set(*hello.will)
    return client


def _open_socket(client: Client, settings: MqttSettings, version: str, hello: Hello) -> None:
    address, keepalive = settings.address, settings.keepalive_seconds
    try:
        if version == "5":
            asked = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            asked.ReceiveMaximum = RECEIVE_MAXIMUM
            asked.MaximumPacketSize = MAX_PACKET_BYTES
            if hello.keeps_session:
                asked.SessionExpiryInterval = settings.session_expiry_seconds
            is_clean = not hello.keeps_session
            client.connect(
                address.host, address.port, keepalive, clean_start=is_clean, properties=asked
            )
        else:
            client.connect(address.host, address.port, keepalive)
    except OSError as error:
        raise OperationError(
            f"cannot connect to {address}: {_explain(error, address.is_tls)}"
        ) from None
    # A forecast must not wait behind the acknowledgement of its reading.
    _set_tcp_option(client, "TCP_NODELAY", True)


def _set_tcp_option(client: Client, name: str, is_on: bool) -> None:
    """Where the system and the transport have it."""
    if isinstance(stream := client.socket(), socket.socket) and hasattr(socket, name):
        stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), is_on)


def _explain(error: OSError, is_tls: bool) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); "
            "check the host name, and give a private CA in mqtt.ca_file"
        )
    if is_tls and isinstance(error, ssl.SSLError | ConnectionResetError):
        return f"the TLS handshake failed ({error.strerror}); is this its TLS port?"
    return error.strerror or str(error)
