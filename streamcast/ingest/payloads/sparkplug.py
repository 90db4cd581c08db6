"""Sparkplug B: births declare the metrics, data messages change them, and deaths end them.

The host tells each input what its nodes say, and asks them for births where that is allowed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

from streamcast.ingest.payloads.signals import SiteSignal
from streamcast.ingest.payloads.sparkplug_nodes import (
    KEY_PREFIX,
    Birth,
    Births,
    Life,
    Node,
    Nodes,
    NodeSign,
    node_of,
)
from streamcast.ingest.payloads.sparkplug_payload import (
    BOOLEAN,
    Payload,
    item_of,
    metrics_of,
    parse,
    session_of,
)
from streamcast.ingest.readings import (
    Changes,
    Entry,
    Flaw,
    HoldVerdict,
    Notice,
    RejectedError,
    Rejection,
    quote,
)
from streamcast.ingest.syntax.items import MAX_TAG_LENGTH, Item, by_tag
from streamcast.ingest.syntax.patterns import SPARKPLUG_NAMESPACE, Routes, covers
from streamcast.times import MINUTE

READ_TYPES = frozenset({"NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "DDEATH"})

PAUSE_SECONDS = MINUTE
LONGEST_PAUSE_SECONDS = 15 * MINUTE
PROMPT_TRIES = 3
"""After this many without an answer, each pause is twice the one before."""
MAX_NODES_ASKED = 1000

Found = Iterator[tuple[str, list[Entry]]]


@dataclass(slots=True)
class Heard:
    """What one message says. A verdict is on values that came before it."""

    node_verdict: HoldVerdict | None = None
    """For the node and all of its devices."""
    own_verdict: HoldVerdict | None = None
    """For the node or device that the topic names."""
    time: float | None = None
    """When it happened, by the node's clock."""
    items: list[Item] = field(default_factory=list)
    unknown_alias: int | None = None
    is_after_a_loss: bool = False
    """Messages were lost although this host was listening."""
    wants_birth: bool = False
    settles_birth: bool = False
    """There is no more need to ask the node for its births."""


class _Sessions:
    """Each node's births and life, whichever sites listen to it."""

    def __init__(self, state: Mapping[str, bytes]) -> None:
        self._births = Births({k: v for k, v in state.items() if not k.startswith(KEY_PREFIX)})
        self._nodes = Nodes(state)

    def receive(
        self, topic: str, payload: bytes, arrival: float, retained: bool, hears_all: bool
    ) -> Heard:
        """`hears_all` is whether the messages of all of the node's devices come here."""
        kind, path = topic.split("/")[2], path_of(topic)
        if len(path) > MAX_TAG_LENGTH:
            raise RejectedError(Flaw.TOO_LARGE, f"the topic has over {MAX_TAG_LENGTH} characters")
        message, heard = _parse_death(payload) if "DEATH" in kind else parse(payload), Heard()
        if kind.endswith("BIRTH") and not (retained and self._births.get(path)):
            self._births.declare(path, _birth(message))
        if kind.endswith(("BIRTH", "DATA")):
            self._read_metrics(message, path, kind.endswith("BIRTH"), heard)
        if not retained:  # which may be of any age, and says nothing of the node's life
            self._follow(kind, path, message, arrival, hears_all, heard)
        return heard

    def reconnected(self) -> list[str]:
        """Gives the nodes whose births are wanted."""
        names = dict.fromkeys([*self._nodes.names, *self._births.nodes])
        return [n for n in names if self._nodes.edit(n).take(NodeSign.RECONNECTION).wants_birth]

    def take_changes(self) -> Changes:
        return self._births.take_changes() | self._nodes.take_changes()

    def _read_metrics(self, message: Any, path: str, is_birth: bool, heard: Heard) -> None:
        birth = self._births.get(path) or Birth()
        for metric in metrics_of(message, birth.names):
            if metric.name is None:
                heard.unknown_alias = metric.fields.alias
            else:
                declared_type = birth.datatypes.get(metric.name, 0)
                heard.items.append(item_of(metric, declared_type, message.timestamp, is_birth))
        if is_birth or heard.unknown_alias is not None:
            heard.own_verdict = HoldVerdict.OUTDATED

    def _follow(
        self, kind: str, path: str, message: Any, arrival: float, hears_all: bool, heard: Heard
    ) -> None:
        name = node_of(path)
        node = self._nodes.edit(name)
        if kind == "NDEATH":
            sign = self._death_sign(name, message)
        else:
            seq = message.seq if message.HasField("seq") else None
            sign = NodeSign.BIRTH if kind == "NBIRTH" else node.sign_of(seq, hears_all)
            node.seq = seq
            if message.timestamp:
                node.clock_offset_seconds = message.timestamp / 1000 - arrival
        heard.is_after_a_loss = sign is NodeSign.GAP and node.life in (Life.BORN, Life.ALIVE)
        step = node.take(sign)
        heard.node_verdict, heard.time = step.verdict, _node_time(node, arrival)
        heard.wants_birth = step.wants_birth
        heard.settles_birth = sign is NodeSign.BIRTH or step.life is Life.DEAD
        if kind == "DDEATH":
            heard.own_verdict = HoldVerdict.DEAD
        if step.life is Life.DEAD:
            # Whatever it sends next belongs to a new session, with aliases of its own.
            self._births.forget(name)

    def _death_sign(self, node: str, message: Any) -> NodeSign:
        birth = self._births.get(node)
        sessions = {birth.session if birth else None, session_of(message)}
        return NodeSign.DEATH if None in sessions or len(sessions) == 1 else NodeSign.OTHER_DEATH


def path_of(topic: str) -> str:
    _, group, _, rest = topic.split("/", 3)
    return f"{group}/{rest}"


def rebirth_request(node: str, now: float) -> tuple[str, bytes]:
    group, name = node.split("/")
    message = Payload(timestamp=round(now * 1000))
    message.metrics.add(name=b"Node Control/Rebirth", datatype=BOOLEAN, boolean_value=True)
    return f"{SPARKPLUG_NAMESPACE}/{group}/NCMD/{name}", message.SerializeToString()


def _parse_death(payload: bytes) -> Any:
    """The topic says enough. Some nodes' last will is plain text."""
    try:
        return parse(payload)
    except RejectedError:
        return Payload()


def _birth(message: Any) -> Birth:
    named = [(m.name, m.fields) for m in metrics_of(message, {}) if m.name is not None]
    return Birth(
        {name: fields.datatype for name, fields in named},
        {fields.alias: name for name, fields in named if fields.HasField("alias")},
        session_of(message),
    )


def _node_time(node: Node, arrival: float) -> float | None:
    """A node's death bears the time at which it connected, so its own stamp is of no use."""
    return None if node.clock_offset_seconds is None else arrival + node.clock_offset_seconds


@dataclass(slots=True)
class _Asking:
    asked_at: float = -inf
    unanswered: int = 0

    def is_paused(self, now: float) -> bool:
        doublings = min(max(0, self.unanswered - PROMPT_TRIES), 10)
        return abs(now - self.asked_at) < min(PAUSE_SECONDS << doublings, LONGEST_PAUSE_SECONDS)


class RebirthRequests:
    """A wish that comes within a pause is kept until the pause is over."""

    def __init__(self) -> None:
        self._askings: dict[str, _Asking] = {}
        self._wanted: dict[str, _Asking] = {}

    def want(self, node: str, now: float) -> None:
        if node not in self._askings and len(self._askings) >= MAX_NODES_ASKED:
            self._askings = {n: a for n, a in self._askings.items() if a.is_paused(now)}
        if node in self._askings or len(self._askings) < MAX_NODES_ASKED:
            self._wanted[node] = self._askings.setdefault(node, _Asking())

    def is_unanswered(self, node: str) -> bool:
        return node in self._askings and self._askings[node].unanswered > 0

    def settle(self, node: str) -> None:
        """The node was born, or died and will be born unasked."""
        self._wanted.pop(node, None)
        if node in self._askings:
            self._askings[node].unanswered = 0

    def take_due(self, now: float) -> list[str]:
        due = [node for node, asking in self._wanted.items() if not asking.is_paused(now)]
        for node in due:
            asking = self._wanted.pop(node)
            asking.asked_at, asking.unanswered = now, asking.unanswered + 1
        return due


class SparkplugHost:
    def __init__(self, state: Mapping[str, bytes]) -> None:
        self._sessions = _Sessions(state)
        self._rebirths = RebirthRequests()
        self._requests: list[tuple[str, bytes]] = []
        self.latest_tags: list[str] = []
        self.listen([])

    def listen(self, listeners: Sequence[SiteSignal]) -> None:
        self._listeners = listeners
        paths = [(path_of(each.signal.settings.topic), each) for each in listeners]
        filters = dict.fromkeys(f for each in listeners for f in each.signal.settings.subscriptions)
        wide = [f for f in filters if "+" in path_of(f)]
        # A broker may deliver a message once for each filter that matches it.
        self.topics = [f for f in filters if not any(w != f and covers(w, f) for w in wide)]
        self.routes = Routes((topic, topic) for topic in self.topics)
        self._by_path = Routes(paths)
        self._by_node = Routes((node_of(path), each) for path, each in paths)
        of_all_devices = (path_of(f) for f in wide if f.split("/")[4:] == ["+"])
        self._wholly_heard = Routes((node_of(path), path) for path in of_all_devices)
        self._askable = {node_of(p) for p, each in paths if each.signal.settings.request_rebirth}
        self._may_ask = Routes((node, node) for node in self._askable)

    def decode(self, topic: str, payload: bytes, retained: bool, arrival: float) -> Found:
        self.latest_tags = []
        if (kind := topic.split("/")[2]) not in READ_TYPES:
            return
        path = path_of(topic)
        node = node_of(path)
        hears_all = bool(self._wholly_heard.match(node))
        try:
            heard = self._sessions.receive(topic, payload, arrival, retained, hears_all)
        except RejectedError as error:
            # It may have held a change. A node's birth also ends what its devices sent.
            is_of_all, outdated = kind == "NBIRTH", HoldVerdict.OUTDATED
            heard = Heard(node_verdict=outdated if is_of_all else None, own_verdict=outdated)
            for (site, _), _ in (self._by_node if is_of_all else self._by_path).match(path):
                yield site, [error.rejection]
        self.latest_tags = [item.tag for item in heard.items]
        if not retained:
            yield from _notices(self._by_node, node, heard.node_verdict, heard.time)
            yield from _notices(self._by_path, path, heard.own_verdict, heard.time)
        if heard.is_after_a_loss:
            sites = {site for (site, _), _ in self._by_node.match(node)}
            yield from ((site, _loss(node)) for site in sites)
        items = by_tag(heard.items)
        for (site, signal), matched in self._by_path.match(path):
            yield site, signal.read(items, matched, retained, arrival)
            if heard.unknown_alias is not None:
                heard.wants_birth = True
                yield site, [self._unknown_alias(node, heard.unknown_alias)]
        if heard.settles_birth:
            self._rebirths.settle(node)
        elif heard.wants_birth or self._rebirths.is_unanswered(node):
            self._want_birth(node, arrival)

    def connected(self, now: float) -> Found:
        named = [node for node in self._askable if "+" not in node]
        for node in sorted({*named, *self._sessions.reconnected()}):
            self._rebirths.settle(node)
            self._want_birth(node, now)
        for site, signal in self._listeners:
            yield site, [Notice(signal.number, "", None, HoldVerdict.UNPROVEN)]

    def take_requests(self, now: float | None) -> list[tuple[str, bytes]]:
        if now is not None:
            self._ask(now)
        requests, self._requests = self._requests, []
        return requests

    def take_changes(self) -> Changes:
        return self._sessions.take_changes()

    def _want_birth(self, node: str, now: float) -> None:
        if self._may_ask.match(node):
            self._rebirths.want(node, now)
            self._ask(now)

    def _ask(self, now: float) -> None:
        due = filter(self._may_ask.match, self._rebirths.take_due(now))
        self._requests += [rebirth_request(node, now) for node in due]

    def _unknown_alias(self, node: str, alias: int) -> Rejection:
        advice = "Restart the edge node, or set request_rebirth = true"
        if self._may_ask.match(node):
            advice = (
                "streamcast asks the node for its births. If this goes on, the node ignores "
                "rebirth requests, or the broker's ACL denies its NCMD topic"
            )
        return Rejection(Flaw.UNKNOWN_ALIAS, f"no birth has named alias {alias}. {advice}")


def _loss(node: str) -> list[Entry]:
    explanation = (
        f"messages from {quote(node)} were lost, so its values count again only once they are "
        "sent anew. If it keeps happening, check that the broker's ACL lets streamcast read all "
        "of that node's devices"
    )
    return [Rejection(Flaw.SEQ_GAP, explanation)]


def _notices(
    routes: Routes[SiteSignal], path: str, verdict: HoldVerdict | None, time: float | None
) -> Found:
    if verdict is None:
        return
    for (site, signal), matched in routes.match(path):
        if signal.is_held:
            yield site, [Notice(signal.number, "/".join(matched), time, verdict)]
        if verdict is HoldVerdict.DEAD:
            explanation = f"{quote(path)} has gone offline, so its values no longer count"
            yield site, [Rejection(Flaw.BAD_QUALITY, explanation)]
