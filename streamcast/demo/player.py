"""Publishes a replay no faster than the daemon takes it, because a broker drops what piles up."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any, Self

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import Received, connect_as_guest
from streamcast.demo.script import Cue
from streamcast.errors import OperationError
from streamcast.settings.mqtt import MqttSettings
from streamcast.times import HOUR

log = logging.getLogger(__name__)

_MOST_UNANSWERED = 500
"""Half of what Mosquitto queues for a client by default."""
PATIENCE_SECONDS = 60

_MOST_IN_FLIGHT = 20


class Player:
    """It has no thread: the network is served while it waits."""

    def __init__(
        self,
        mqtt: MqttSettings,
        site: str | None,
        is_stopping: Callable[[], bool],
        on_forecast: Callable[[dict[str, Any]], object] = lambda message: None,
        first_site: str | None = None,
    ) -> None:
        """Without a `site`, it keeps pace with any. The `first_site` names the daemon's status."""
        self._first_site = first_site or site
        self.daemon_clock: str | None = None
        """That of the site's daemon, if one has been seen online."""
        self._mqtt = mqtt
        self._site = site
        self._is_stopping = is_stopping
        self._on_forecast = on_forecast
        self._unanswered: deque[int] = deque()
        """The time of each reading that no forecast has covered yet."""
        self._answered_until = 0.0
        self._step_seconds = HOUR
        self._in_flight = 0
        self._is_paced = True
        self._refusal: ReasonCode | None = None

    def __enter__(self) -> Self:
        self._connection = connect_as_guest(self._mqtt)
        self._client = client = self._connection.client
        client.on_publish = self._on_publish
        prefix = self._mqtt.topic_prefix
        client.subscribe(f"{prefix}/{self._site or '+'}/forecast")
        client.subscribe(f"{prefix}/daemon/+/status")
        # RabbitMQ gives a wildcard no retained message.
        if self._first_site:
            client.subscribe(f"{prefix}/daemon/{self._first_site}/status")
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.leave()

    def wait_for_daemon(self, seconds: float) -> None:
        self.wait(seconds, until=lambda: self.daemon_clock is not None)

    def play(self, line: Cue) -> None:
        self._wait_for_broker(min(_MOST_IN_FLIGHT, self._connection.terms.send_maximum) - 1)
        if self._is_paced and self.daemon_clock == "event":
            if not self.wait(PATIENCE_SECONDS, until=self._has_room):
                self._is_paced = False
                log.warning("the daemon sends no forecasts; the broker may drop what follows")
            if line.time >= self._answered_until:
                self._unanswered.append(line.time)
        self._in_flight += 1
        self._client.publish(line.topic, line.payload, min(1, self._connection.terms.qos))
        self._connection.poll(0)

    def wait_for_answers(self) -> bool:
        return self.wait(PATIENCE_SECONDS, until=lambda: not self._unanswered)

    def finish(self) -> None:
        self._wait_for_broker(most_in_flight=0)

    def wait(self, seconds: float, until: Callable[[], bool] = lambda: False) -> bool:
        """False if the time ran out."""
        deadline = time.monotonic() + seconds
        while not (until() or self._is_stopping()):
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                return False
            if not self._connection.poll(min(remaining, 0.2)):
                raise OperationError(f"lost the connection to {self._mqtt.address}")
            while self._connection.received:
                self._read(self._connection.received.pop(0))
            if self._refusal:
                raise OperationError(f"{self._mqtt.address} refused a reading: {self._refusal}")
        return True

    def _wait_for_broker(self, most_in_flight: int) -> None:
        if not self.wait(PATIENCE_SECONDS, until=lambda: self._in_flight <= most_in_flight):
            raise OperationError(f"{self._mqtt.address} has stopped acknowledging readings")

    def _has_room(self) -> bool:
        """However many readings an interval has, the daemon needs them all before it answers."""
        waiting = self._unanswered
        is_few = len(waiting) < _MOST_UNANSWERED
        return is_few or waiting[-1] - waiting[0] < 2 * self._step_seconds

    def _on_publish(
        self, _client: Client, _data: object, _id: int, answer: ReasonCode, _: object
    ) -> None:
        self._in_flight -= 1
        if answer.is_failure:
            self._refusal = answer

    def _read(self, message: Received) -> None:
        with suppress(ValueError, KeyError, TypeError):  # whatever else is on these topics
            body = json.loads(message.payload)
            if message.topic.endswith("/status"):
                if body["status"] == "online" and self._site in (None, *body["sites"]):
                    self.daemon_clock = body["clock"]
                return
            self._step_seconds = int(body["step_seconds"])
            issued_at = datetime.fromisoformat(body["issued_at"]).timestamp()
            while self._unanswered and self._unanswered[0] < issued_at:
                self._unanswered.popleft()
            # Also by a retained forecast: the daemon will not answer those readings again.
            self._answered_until, self._is_paced = issued_at, True
            self._on_forecast(body)
