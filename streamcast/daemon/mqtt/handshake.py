"""One attempt to reach the broker: a connected client, or an error that says why not."""

import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from paho.mqtt.client import MQTT_LOG_ERR, Client, ConnectFlags
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.terms import Terms
from streamcast.daemon.mqtt.wire import BulkClient
from streamcast.errors import OperationError
from streamcast.settings.mqtt import Address, MqttSettings

RECEIVE_MAXIMUM = 1000
"""The unacknowledged messages that an MQTT 5 broker may send, and so the largest commit."""
ANSWER_SECONDS = 10

_SEND_MAXIMUM = 200
_HIGHEST_QOS = 2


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
    prepare: Callable[[Client], object] = lambda client: None
    """Sees the client before it connects."""
    version: str | None = None
    """Overrides the settings', as when it is known what the broker speaks."""
    answer_seconds: float = ANSWER_SECONDS


class Connection(NamedTuple):
    client: BulkClient
    terms: Terms


class RefusedError(OperationError):
    """The broker is there, and said no or hung up."""


class PerhapsVersionError(OperationError):
    """The broker's answer, or its silence, may be down to the MQTT version."""


class _HungUpError(RefusedError, PerhapsVersionError):
    """Which is how MQTT 3.1.1 says no to most things."""


def drop(client: Client) -> None:
    """Close the socket without a goodbye, so that the broker publishes the will."""
    if stream := client.socket():
        stream.close()


def shake_hands(settings: MqttSettings, version: str, hello: Hello) -> Connection:
    address, keepalive = settings.address, settings.keepalive_seconds
    client = _new_client(settings, version, hello)
    try:
        if version == "5":
            asked = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            asked.ReceiveMaximum = RECEIVE_MAXIMUM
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
    if isinstance(stream := client.socket(), socket.socket):
        # A forecast must not wait behind the acknowledgement of its reading.
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        flags, granted = _await_acceptance(client, settings.address, hello.answer_seconds)
    except OperationError:
        drop(client)
        raise
    will = hello.will
    terms = Terms(
        version=version,
        has_session=flags.session_present,
        has_will=will is not None,
        qos=0 if will and not will.qos else getattr(granted, "MaximumQoS", _HIGHEST_QOS),
        send_maximum=min(getattr(granted, "ReceiveMaximum", _SEND_MAXIMUM), _SEND_MAXIMUM),
        can_retain=bool(getattr(granted, "RetainAvailable", True)) and (not will or will.retain),
        max_packet_bytes=getattr(granted, "MaximumPacketSize", None),
        session_expiry_seconds=getattr(granted, "SessionExpiryInterval", None),
        assigned_id=getattr(granted, "AssignedClientIdentifier", ""),
        topic_aliases=getattr(granted, "TopicAliasMaximum", 0),
    )
    client.limit_unacknowledged(terms.send_maximum)
    return Connection(client, terms)


def _new_client(settings: MqttSettings, version: str, hello: Hello) -> BulkClient:
    address = settings.address
    client = BulkClient(
        CallbackAPIVersion.VERSION2,
        client_id=hello.client_id,
        clean_session=None if version == "5" else not hello.keeps_session,
        protocol=MQTTProtocolVersion.MQTTv5 if version == "5" else MQTTProtocolVersion.MQTTv311,
        transport="websockets" if address.is_websocket else "tcp",
        reconnect_on_failure=False,
    )
    username, password = settings.login()
    if username:
        client.username_pw_set(username, password)
    if address.is_tls:
        client.tls_set_context(settings.tls_context())
    if address.is_websocket:
        client.ws_set_options(address.path)
    if hello.will:
        client.will_set(*hello.will)
    hello.prepare(client)
    return client


def _await_acceptance(
    client: Client, address: Address, seconds: float
) -> tuple[ConnectFlags, object]:
    answers: list[tuple[ConnectFlags, ReasonCode, Properties | None]] = []
    # paho tells of a TLS alert, such as a demand for a certificate, only in its log.
    complaints: list[str] = []
    client.on_connect = lambda _client, _data, flags, code, granted: answers.append(
        (flags, code, granted)
    )
    client.on_log = lambda _client, _data, level, text: (
        complaints.append(text) if level == MQTT_LOG_ERR else None
    )
    deadline = time.monotonic() + seconds
    failed = False
    while not (answers or failed) and time.monotonic() < deadline:
        failed = bool(client.loop(0.1))
    client.on_log = None

    if not answers:
        detail = f" ({complaints[0]})" if complaints else ""
        wish = "a client certificate" if address.is_tls else "mqtts://"
        hint = f"{detail}; does it want {wish}, or another protocol?"
        if failed:
            raise _HungUpError(f"{address} closed the connection{hint}")
        raise PerhapsVersionError(f"{address} gave no answer in {seconds}s{hint}")
    flags, code, granted = answers[0]
    if code == "Unsupported protocol version":
        raise PerhapsVersionError(f"{address} does not speak this MQTT version; set mqtt.protocol")
    if code in ("Not authorized", "Bad user name or password"):
        raise RefusedError(
            f"{address} refused the login: {code}; check mqtt.username and the password"
        )
    if code == "Client identifier not valid":
        raise OperationError(f"{address} refused the client id; set mqtt.client_id to one it takes")
    if code.is_failure:
        raise RefusedError(f"{address} refused the connection: {code}")
    return flags, granted


def _explain(error: OSError, is_tls: bool) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); "
            "check the host name, and give a private CA in mqtt.ca_file"
        )
    if is_tls and isinstance(error, ssl.SSLError | ConnectionResetError):
        return f"the TLS handshake failed ({error.strerror}); is this its TLS port?"
    return error.strerror or str(error)
