"""Finds out whether the daemon could publish, with no message on the topics that consumers read.

Mosquitto can be asked about the very topic: it answers a QoS 2 message at once, but passes it on
only once the sender releases it, which is never done here. Other brokers may pass it on at once,
so they are sent a test message one level below, which is not retained.
"""

import json
import re
import time
from collections import deque
from collections.abc import Sequence

from streamcast.cli.check_listener import Listener
from streamcast.cli.check_needs import Write
from streamcast.daemon.mqtt.connection import guest_id, leave, negotiate
from streamcast.daemon.mqtt.findings import HANGS_UP, refusal_to_publish
from streamcast.daemon.mqtt.handshake import ANSWER_SECONDS, Connection, Hello, Will
from streamcast.daemon.mqtt.publisher import explain_refusal
from streamcast.daemon.mqtt.terms import Terms
from streamcast.daemon.mqtt.wire import BulkClient
from streamcast.errors import OperationError
from streamcast.settings.mqtt import MqttSettings

_TEST_LEVEL = "/check"
_MOSQUITTOS_ID = re.compile(r"auto-[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}")
_MOSQUITTOS_TOPIC_ALIASES = 10
_HELD_UNTIL_RELEASED = 2
_MOST_REFUSALS = 10
_BRIEF_SECONDS = 3
"""Some brokers that lack MQTT 5 say nothing at all to it."""


def daemons_terms(settings: MqttSettings, status_topic: str) -> Terms:
    """What the broker grants a client that asks for all that the daemon does."""
    guest = guest_id(settings)
    client, terms = negotiate(settings, Hello(guest, True, Will(status_topic + _TEST_LEVEL, "")))
    leave(client)
    leave(
        negotiate(settings, Hello(guest, version=terms.version)).client
    )  # which deletes that session
    return terms


def find_refusals(settings: MqttSettings, terms: Terms, writes: Sequence[Write]) -> list[str]:
    """A sentence for each topic that the daemon would find refused."""
    tests = [write._replace(topic=write.topic + _TEST_LEVEL) for write in writes]
    lacks_mqtt_5 = settings.protocol == "auto" and terms.version != "5"
    refusals = None if lacks_mqtt_5 else _ask_mosquitto(settings, writes)
    if refusals is None:
        return _send_tests(settings, terms, tests)
    if refusals or terms.tells_of_refusals or not settings.read_back:
        return [refusal_to_publish(*refusal) for refusal in refusals.items()]
    # The daemon must also read its messages back, which only a real one can show.
    barred = _ask_mosquitto(settings, tests, most=len(tests)) or {}
    return _send_tests(settings, terms, [test for test in tests if test.topic not in barred])


def _send_tests(settings: MqttSettings, terms: Terms, tests: Sequence[Write]) -> list[str]:
    with Listener(settings, (), terms) as listener:
        for test in tests:
            listener.publish(test.topic, _payload(test), qos=1)
        refusals = listener.refusals()
    return [
        f"{refusal_to_publish(topic.removesuffix(_TEST_LEVEL), why)} (tried on {topic!r}; if the "
        "ACL names exact topics, only this test needs that one)"
        for topic, why in list(refusals.items())[:_MOST_REFUSALS]
    ]


def _ask_mosquitto(
    settings: MqttSettings, writes: Sequence[Write], most: int = _MOST_REFUSALS
) -> dict[str, str] | None:
    """Why each refused topic is refused. None if this broker cannot be asked."""
    refusals: dict[str, str] = {}
    left = deque(writes)
    while left and len(refusals) < most:
        connection = _connect_to_mosquitto(settings)
        if connection is None:
            return None
        client, terms = connection
        # Each question takes up one of the places for messages in flight, for good.
        for _ in range(min(terms.send_maximum, len(left))):
            write = left.popleft()
            if why := _ask(client, write, terms):
                refusals[write.topic] = why
                break
        leave(client)
    return refusals


def _connect_to_mosquitto(settings: MqttSettings) -> Connection | None:
    """It is known by the id that it assigns, or if it refuses to, by its limit on aliases."""
    for client_id in ("", guest_id(settings)):
        hello = Hello(client_id, version="5", answer_seconds=_BRIEF_SECONDS)
        try:
            client, terms = connection = negotiate(settings, hello)
        except OperationError:
            continue
        if client_id:
            is_mosquitto = terms.topic_aliases == _MOSQUITTOS_TOPIC_ALIASES
        else:
            is_mosquitto = bool(_MOSQUITTOS_ID.fullmatch(terms.assigned_id))
        if is_mosquitto and terms.qos >= _HELD_UNTIL_RELEASED:
            return connection
        leave(client)
        break
    return None


def _ask(client: BulkClient, write: Write, terms: Terms) -> str:
    payload = _payload(write)
    if why := terms.objection_to_size(write.topic, payload):
        return why
    answers: list[int] = []
    client.on_publications = lambda _: None
    client.on_received = answers.append
    client.publish(write.topic, payload, _HELD_UNTIL_RELEASED)
    deadline = time.monotonic() + ANSWER_SECONDS
    while not answers:
        if client.loop(0.1) and not answers:
            return HANGS_UP
        if time.monotonic() > deadline:
            raise OperationError(f"the broker gave no answer in {ANSWER_SECONDS}s")
    return explain_refusal(answers[0])


def _payload(write: Write) -> bytes:
    test = json.dumps({"check": "a test message from `streamcast check`"})
    return test.ljust(write.least_bytes).encode()
