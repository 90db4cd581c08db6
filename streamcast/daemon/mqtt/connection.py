"""One attempt to reach the broker: a connected client, or an error that says why not."""

import socket
import ssl
import time
from collections.abc import Callable

from paho.mqtt.client import MQTT_LOG_ERR, Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.settings import MqttSettings
from streamcast.errors import OperationError

RECEIVE_MAXIMUM = 1000
"""The unacknowledged messages that an MQTT 5 broker may send, and so the largest commit."""

_ANSWER_SECONDS = 10
_VERSIONS = {
    "auto": (MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311),
    "5": (MQTTProtocolVersion.MQTTv5,),
    "3.1.1": (MQTTProtocolVersion.MQTTv311,),
}


class _PerhapsVersionError(OperationError):
    """The broker's answer, or its silence, may be down to the MQTT version."""


def connect(
    settings: MqttSettings,
    session_id: str | None = None,
    prepare: Callable[[Client], object] = lambda client: None,
) -> Client:
    """A client that the broker has accepted. The caller runs its loop; it never reconnects.

    With a `session_id` the broker keeps the session between connections. `prepare` sees the
    client before it connects, to set a will or callbacks.
    """
    *preferred, last = _VERSIONS[settings.protocol]
    for version in preferred:
        try:
            return _connect(settings, version, session_id, prepare)
        except _PerhapsVersionError:
            continue
    return _connect(settings, last, session_id, prepare)


def _connect(
    settings: MqttSettings,
    version: MQTTProtocolVersion,
    session_id: str | None,
    prepare: Callable[[Client], object],
) -> Client:
    address = settings.address
    client = _new_client(settings, version, session_id)
    prepare(client)
    try:
        if version == MQTTProtocolVersion.MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = RECEIVE_MAXIMUM
            if session_id:
                properties.SessionExpiryInterval = settings.session_expiry_seconds
            client.connect(
                address.host,
                address.port,
                settings.keepalive_seconds,
                clean_start=not session_id,
                properties=properties,
            )
        else:
            client.connect(address.host, address.port, settings.keepalive_seconds)
    except OSError as error:
        raise OperationError(
            f"cannot connect to {address}: {_explain(error, address.is_tls)}"
        ) from None
    if isinstance(stream := client.socket(), socket.socket):
        # A forecast must not wait behind the acknowledgement of its reading.
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        _await_acceptance(client, settings)
    except OperationError:
        drop(client)
        raise
    return client


def drop(client: Client) -> None:
    """Close the socket without a goodbye, so that the broker publishes the will."""
    if stream := client.socket():
        stream.close()


def _new_client(
    settings: MqttSettings, version: MQTTProtocolVersion, session_id: str | None
) -> Client:
    address = settings.address
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id=session_id or "",
        clean_session=None if version == MQTTProtocolVersion.MQTTv5 else not session_id,
        protocol=version,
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
    return client


def _await_acceptance(client: Client, settings: MqttSettings) -> None:
    answers: list[ReasonCode] = []
    # paho tells of a TLS alert, such as a demand for a certificate, only in its log.
    complaints: list[str] = []
    client.on_connect = lambda _client, _data, _flags, answer, _properties: answers.append(answer)
    client.on_log = lambda _client, _data, level, text: (
        complaints.append(text) if level == MQTT_LOG_ERR else None
    )
    deadline = time.monotonic() + _ANSWER_SECONDS
    failed = False
    while not (answers or failed) and time.monotonic() < deadline:
        failed = bool(client.loop(0.1))
    client.on_log = None

    address = settings.address
    if not answers:
        what = "closed the connection" if failed else f"gave no answer in {_ANSWER_SECONDS}s"
        detail = f" ({complaints[0]})" if complaints else ""
        hint = "does it want a client certificate" if address.is_tls else "does it want mqtts://"
        raise _PerhapsVersionError(f"{address} {what}{detail}; {hint}, or another protocol?")
    if answers[0] == "Unsupported protocol version":
        raise _PerhapsVersionError(f"{address} does not speak this MQTT version; set mqtt.protocol")
    if answers[0] in ("Not authorized", "Bad user name or password"):
        raise OperationError(f"{address} refused the login: {answers[0]}")
    if answers[0].is_failure:
        raise OperationError(f"{address} refused the connection: {answers[0]}")


def _explain(error: OSError, is_tls: bool) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); "
            "check the host name, and give a private CA in mqtt.ca_file"
        )
    if is_tls and isinstance(error, ssl.SSLError | ConnectionResetError):
        return f"the TLS handshake failed ({error.strerror}); is this its TLS port?"
    return error.strerror or str(error)
