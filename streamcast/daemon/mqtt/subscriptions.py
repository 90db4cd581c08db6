"""Keeps one connection's subscriptions as the settings want them."""

import time
from collections.abc import Collection, Iterable
from math import inf

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.findings import RETRY_SECONDS, Findings
from streamcast.ingest.payloads.routes import Routes


class Subscriptions:
    def __init__(self, client: Client, findings: Findings, granted: Iterable[str] = ()) -> None:
        """`granted` are those that the session is known to hold already."""
        self.granted = set(granted)
        self.is_downgraded = False
        """The broker has granted one only QoS 0."""
        self._client = client
        self._findings = findings
        self._wanted = frozenset(self.granted)
        self._routes: Routes[str] = Routes(())
        self._requests: dict[int | None, str] = {}
        self._requested_at = -inf

    @property
    def are_granted(self) -> bool:
        return self._wanted <= self.granted

    @property
    def unanswered(self) -> Collection[str]:
        return self._requests.values()

    def cover(self, topic: str) -> bool:
        return bool(self._routes.match(topic))

    def want(self, filters: Iterable[str], former_filters: Iterable[str]) -> None:
        """The new ones begin before the old ones end, so a topic under both is never unheard."""
        before, self._wanted = self._wanted, frozenset(filters)
        self._routes = Routes((topic, topic) for topic in self._wanted)
        self._request()
        for topic in sorted(before.union(former_filters) - self._wanted):
            self._client.unsubscribe(topic)
            self.granted.discard(topic)
            self._findings.forget_filter(topic)

    def listen(self, topic: str) -> int | None:
        """Hear a topic of our own. Gives the id of a request that the broker will answer."""
        if topic in self._wanted:
            return self._client.subscribe(topic, qos=1)[1]
        if self.cover(topic):
            # A second subscription would double its messages. This one changes nothing.
            return self._client.unsubscribe(topic)[1]
        return self._client.subscribe(topic)[1]

    def retry(self) -> None:
        if time.monotonic() - self._requested_at > RETRY_SECONDS:
            self._request()

    def answered(self, request: int, answers: list[ReasonCode]) -> bool:
        """False if the request was not made here."""
        topic = self._requests.pop(request, None)
        if topic in self._wanted:
            answer = answers[0]
            if answer.is_failure:
                self._findings.refused_filter(topic, answer)
            else:
                self.is_downgraded |= answer.value == 0
                self.granted.add(topic)
                self._findings.forget_filter(topic)
        return topic is not None

    def _request(self) -> None:
        self._requested_at = time.monotonic()
        for topic in sorted(self._wanted.difference(self.granted, self.unanswered)):
            self._requests[self._client.subscribe(topic, qos=1)[1]] = topic
