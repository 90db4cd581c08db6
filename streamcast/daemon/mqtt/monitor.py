"""What the link has found out about its broker. Each thing is logged when it begins and ends."""

import logging
import time
from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from streamcast.daemon.mqtt.outbox import RETRY_SECONDS, Publication
from streamcast.ingest.readings import quote
from streamcast.times import HOUR, MINUTE
from streamcast.web.link_health import BrokerFault, BrokerLimit, LinkHealth

log = logging.getLogger(__name__)

HANGS_UP = (
    "it closes the connection at each message there; give this user write access to that topic "
    "in its ACL, and check its limit on a message's size"
)

_ONE_OFF_SECONDS = 10 * MINUTE
"""How long the refusal of a message stays a fault if no later one need follow to clear it."""
_SHARED_ID_SECONDS = 2 * MINUTE
"""Two daemons evict each other far more often than this."""
_UNMATCHED_SECONDS = HOUR
_TOPICS_LOGGED = 20


class _Fault(NamedTuple):
    why: str
    ends_at: float

    def why_at(self, now: float) -> str:
        return self.why if now < self.ends_at else ""


def refusal_to_publish(topic: str, why: str) -> str:
    return f"the broker refuses to publish to {topic!r}: {why}"


def unmatched_topic(topic: str) -> str:
    return (
        f"messages arrive on {quote(topic)}, which matches no topic in the settings, so they are "
        "not read. RabbitMQ turns each . of a topic into /: write it so in the settings, and for "
        "Sparkplug set mqtt.sparkplug = true in rabbitmq.conf"
    )


def _refusal_to_subscribe(topic: str, answer: object) -> str:
    return (
        f"the broker refused the subscription to {topic!r}: {answer}; "
        "give this user read access to that topic in its ACL"
    )


class LinkMonitor:
    """Outlives connections. Takes no lock, so that `health` answers even when a loop is stuck."""

    def __init__(self) -> None:
        self.unreachable = ""
        self.last_refused: tuple[Publication, float] | None = None
        self.lost_connections = 0
        self._limits: dict[BrokerLimit, str] = {}
        self._topics: dict[str, _Fault] = {}
        self._filters: dict[str, str] = {}
        self._hung_up_on: set[str] = set()
        self._withheld_until: dict[str, float] = {}
        self._shared_id = self._unmatched = _Fault("", -inf)
        self._refused_publishes = self._lost_sessions = self._takeovers = 0
        self._unmatched_messages = 0

    def health(self) -> LinkHealth:
        now = time.monotonic()
        topics = {topic: refusal_to_publish(topic, why) for topic, why in self.refusals().items()}
        faults = {
            BrokerFault.UNREACHABLE: self.unreachable,
            BrokerFault.PUBLISH_REFUSED: _first_of(topics),
            BrokerFault.SUBSCRIPTION_REFUSED: _first_of(self._filters.copy()),
            BrokerFault.CLIENT_ID_SHARED: self._shared_id.why_at(now),
            BrokerFault.TOPIC_UNMATCHED: self._unmatched.why_at(now),
        }
        return LinkHealth(
            faults={fault: sentence for fault, sentence in faults.items() if sentence},
            limits=self._limits,
            refused_publishes=self._refused_publishes,
            lost_connections=self.lost_connections,
            lost_sessions=self._lost_sessions,
            takeovers=self._takeovers,
            unmatched_messages=self._unmatched_messages,
        )

    def refusals(self) -> dict[str, str]:
        """Why the broker refuses each topic that it does."""
        now, topics = time.monotonic(), self._topics.copy()
        return {topic: refusal.why for topic, refusal in topics.items() if now < refusal.ends_at}

    def limited(self, limits: Mapping[BrokerLimit, str]) -> None:
        """All that hold."""
        for limit, sentence in limits.items():
            if limit not in self._limits:
                log.warning("%s", sentence)
        self._limits = dict(limits)

    def refused(self, publication: Publication, why: str) -> None:
        now = time.monotonic()
        self._refused_publishes += 1
        self.last_refused = publication, now
        is_one_off = not (publication.is_retained and publication.payload)
        refusal = _Fault(why, now + _ONE_OFF_SECONDS if is_one_off else inf)
        known = self._topics.get(publication.topic)
        self._topics[publication.topic] = refusal
        if known is None or known.why != why or known.ends_at < now:
            level = logging.ERROR if len(self._topics) <= _TOPICS_LOGGED else logging.DEBUG
            log.log(level, "%s", refusal_to_publish(publication.topic, why))

    def accepted(self, topic: str) -> None:
        self._hung_up_on.discard(topic)
        if self._topics.pop(topic, None) and len(self._topics) < _TOPICS_LOGGED:
            log.info("the broker accepts messages to %r again", topic)

    def hung_up_on(self, publication: Publication) -> None:
        """Once may be chance. Twice is a refusal, and the topic rests so that readings can flow."""
        if publication.topic in self._hung_up_on:
            self._withheld_until[publication.topic] = time.monotonic() + RETRY_SECONDS
            self.refused(publication, HANGS_UP)
        self._hung_up_on.add(publication.topic)

    def reason_to_withhold(self, topic: str) -> str:
        return HANGS_UP if time.monotonic() < self._withheld_until.get(topic, -inf) else ""

    def forget_topics(self) -> None:
        """For new settings, which may publish elsewhere. What still holds is found again."""
        self._topics, self._withheld_until = {}, {}
        self._unmatched = _Fault("", -inf)

    def refused_filter(self, topic: str, answer: object) -> None:
        if topic not in self._filters:
            self._filters[topic] = _refusal_to_subscribe(topic, answer)
            log.error("%s", self._filters[topic])

    def forget_filter(self, topic: str) -> None:
        self._filters.pop(topic, None)

    def unmatched(self, topic: str) -> None:
        """A message has come that no subscription asked for."""
        self._unmatched_messages += 1
        now = time.monotonic()
        if not (sentence := self._unmatched.why_at(now)):
            sentence = unmatched_topic(topic)
            log.warning("%s", sentence)
        self._unmatched = _Fault(sentence, now + _UNMATCHED_SECONDS)

    def lost_session(self) -> None:
        self._lost_sessions += 1
        log.warning(
            "the broker has lost the session, so any readings sent while streamcast was away are "
            "lost; turn on the broker's persistence, and let it keep sessions for as long as "
            "mqtt.session_expiry"
        )

    def taken_over(self, client_id: str, is_certain: bool) -> str:
        """Gives the sentence, for the line that tells of the lost connection."""
        self._takeovers += 1
        sentence = (
            f"{'' if is_certain else 'it keeps closing the connection, most likely because '}"
            f"another client connects with the same client_id {client_id!r}; give each daemon "
            "its own mqtt.client_id (a copied state directory copies the default one)"
        )
        self._shared_id = _Fault(sentence, time.monotonic() + _SHARED_ID_SECONDS)
        return sentence


def _first_of(sentences: Mapping[str, str]) -> str:
    more = f" (and {len(sentences) - 1} more topics)" if len(sentences) > 1 else ""
    return next(iter(sentences.values()), "") + more
