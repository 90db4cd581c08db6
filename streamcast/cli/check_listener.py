"""A guest at the broker: with no session, client id or will, it cannot disturb a running daemon."""

import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import connect
from streamcast.daemon.mqtt.settings import MqttSettings
from streamcast.errors import OperationError

_ANSWER_SECONDS = 10


class Listener:
    def __init__(self, settings: MqttSettings, topics: Sequence[str]) -> None:
        self._address, self._topics = settings.address, topics
        self._inbox: deque[MQTTMessage] = deque()
        self._client = connect(settings)
        self._client.on_message = lambda _client, _data, message: self._inbox.append(message)

    def __enter__(self) -> Self:
        answers: list[ReasonCode] = []
        self._client.on_subscribe = lambda _client, _data, _id, codes, _: answers.extend(codes)
        self._client.subscribe([(topic, 0) for topic in self._topics])
        deadline = time.monotonic() + _ANSWER_SECONDS
        while not answers:
            if time.monotonic() > deadline:
                raise OperationError(f"{self._address} did not answer the subscription")
            self._poll()
        for topic, answer in zip(self._topics, answers, strict=False):
            if answer.is_failure:
                raise OperationError(f"{self._address} refused the topic {topic!r}: {answer}")
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()

    def receive(self) -> tuple[str, bytes, bool] | None:
        """A message's topic, payload and retain flag, if one comes within a moment."""
        if not self._inbox:
            self._poll()
        with suppress(IndexError, UnicodeDecodeError):
            message = self._inbox.popleft()
            return message.topic, bytes(message.payload), bool(message.retain)
        return None

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload)

    def _poll(self) -> None:
        if self._client.loop(0.1):
            raise OperationError(f"the connection to {self._address} was lost")
