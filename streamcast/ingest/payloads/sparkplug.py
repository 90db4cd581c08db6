"""Sparkplug B: births declare the metrics, data messages change them, and deaths end them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from streamcast.ingest.payloads.births import Birth, Births, node_of
from streamcast.ingest.payloads.node_life import KEY_PREFIX, Life, Node, Nodes, NodeSign
from streamcast.ingest.payloads.sparkplug_payload import item_of, metrics_of, parse, session_of
from streamcast.ingest.payloads.sparkplug_schema import BOOLEAN, Payload
from streamcast.ingest.readings import Changes, Flaw, HoldVerdict, RejectedError
from streamcast.ingest.syntax.items import MAX_TAG_LENGTH, Item
from streamcast.ingest.syntax.patterns import SPARKPLUG_NAMESPACE

READ_TYPES = frozenset({"NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "DDEATH"})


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


class Sparkplug:
    def __init__(self, state: Mapping[str, bytes]) -> None:
        self.births = Births({k: v for k, v in state.items() if not k.startswith(KEY_PREFIX)})
        self._nodes = Nodes(state)

    def receive(
        self, topic: str, payload: bytes, arrival: float, retained: bool, hears_all: bool
    ) -> Heard:
        """`hears_all` is whether the messages of all of the node's devices come here."""
        kind, path = topic.split("/")[2], path_of(topic)
        if len(path) > MAX_TAG_LENGTH:
            raise RejectedError(Flaw.TOO_LARGE, f"the topic has over {MAX_TAG_LENGTH} characters")
        message, heard = _parse_death(payload) if "DEATH" in kind else parse(payload), Heard()
        if kind.endswith("BIRTH") and not (retained and self.births.get(path)):
            self.births.declare(path, _birth(message))
        if kind.endswith(("BIRTH", "DATA")):
            self._read_metrics(message, path, kind.endswith("BIRTH"), heard)
        if not retained:  # which may be of any age, and says nothing of the node's life
            self._follow(kind, path, message, arrival, hears_all, heard)
        return heard

    def read(self, topic: str, payload: bytes) -> dict[str, list[Item]]:
        """Only the items, by the path of their node or device."""
        if topic.split("/")[2] not in READ_TYPES:
            return {}
        return {path_of(topic): self.receive(topic, payload, 0, False, False).items}

    def reconnected(self) -> list[str]:
        """Gives the nodes whose births are wanted."""
        names = dict.fromkeys([*self._nodes.names, *self.births.nodes])
        return [n for n in names if self._nodes.edit(n).take(NodeSign.RECONNECTION).wants_birth]

    def take_changes(self) -> Changes:
        return self.births.take_changes() | self._nodes.take_changes()

    def _read_metrics(self, message: Any, path: str, is_birth: bool, heard: Heard) -> None:
        birth = self.births.get(path) or Birth()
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
            self.births.forget(name)

    def _death_sign(self, node: str, message: Any) -> NodeSign:
        birth = self.births.get(node)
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
