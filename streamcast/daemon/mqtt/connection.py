"""Connects on the best terms that the broker offers: its newest MQTT, and the fullest will."""

import secrets
import select
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from paho.mqtt.client import Client

from streamcast.daemon.mqtt.handshake import (
    RECEIVE_MAXIMUM,
    Connection,
    Hello,
    PerhapsVersionError,
    RefusedError,
    drop,
    shake_hands,
)
from streamcast.errors import OperationError
from streamcast.settings.mqtt import MqttSettings

__all__ = ["RECEIVE_MAXIMUM", "connect", "drop", "guest_id", "leave", "negotiate"]

_LINGER_SECONDS = 0.5
_VERSIONS = {"auto": ("5", "3.1.1"), "5": ("5",), "3.1.1": ("3.1.1",)}


def connect(
    settings: MqttSettings,
    session_id: str | None = None,
    prepare: Callable[[Client], object] = lambda client: None,
) -> Client:
    """A client that the broker has accepted. The caller runs its loop; it never reconnects.

    With a `session_id` the broker keeps the session between connections. `prepare` sees the
    client before it connects, to set callbacks.
    """
    hello = Hello(session_id or guest_id(settings), bool(session_id), prepare=prepare)
    return negotiate(settings, hello).client


def negotiate(settings: MqttSettings, hello: Hello) -> Connection:
    """As `connect`, with the newest MQTT version and the best will that the broker takes."""
    *preferred, last = _VERSIONS[hello.version or settings.protocol]
    for version in preferred:
        with suppress(PerhapsVersionError):
            return _with_best_will(settings, version, hello)
    return _with_best_will(settings, last, hello)


def guest_id(settings: MqttSettings) -> str:
    """Never empty, which some brokers refuse, and never the daemon's, which would evict it."""
    return f"{settings.client_id or 'streamcast'}guest{secrets.token_hex(4)}"


def leave(client: Client) -> None:
    """Say goodbye, so that the broker discards the will."""
    stream = client.socket()
    if stream is None or stream.fileno() < 0:
        return
    # paho closes its socket at once. With an answer still to come, that resets the connection,
    # and the broker may never read the goodbye. So a copy stays open until the broker hangs up.
    with suppress(OSError), socket.socket(fileno=socket.dup(stream.fileno())) as copy:
        client.disconnect()
        client.loop_write()
        deadline = time.monotonic() + _LINGER_SECONDS
        while select.select([copy], [], [], _LINGER_SECONDS)[0] and time.monotonic() < deadline:
            if not copy.recv(2**16):
                break
    drop(client)


def _with_best_will(settings: MqttSettings, version: str, hello: Hello) -> Connection:
    """A broker that lacks retain or QoS 1 refuses a will that uses them, often without a word."""
    try:
        return shake_hands(settings, version, hello)
    except RefusedError as refusal:
        if hello.will is None:
            raise
        try:
            leave(shake_hands(settings, version, Hello(guest_id(settings))).client)
        except OperationError:
            raise refusal from None
    # The full will comes first again, in case the broker was only starting up.
    for qos, retain in ((1, True), (0, True), (1, False), (0, False)):
        with suppress(RefusedError):
            will = hello.will._replace(qos=qos, retain=retain)
            return shake_hands(settings, version, replace(hello, will=will))
    return shake_hands(settings, version, replace(hello, will=None))
