"""What a host knows of Sparkplug edge nodes: what their births declared, and whether they live.

The table of states follows the Sparkplug 3.0 specification's rules for host applications. Their
reorder timeout is zero here, since one broker delivers one node's messages in order.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from streamcast.ingest.readings import Changes, HoldVerdict

MAX_DECLARED_METRICS = 200_000
_DEVICE_COST = 10

MAX_NODES = 10_000
KEY_PREFIX = "#"
"""Of a node's note. No topic holds it, so no birth's note begins with it."""

_SEQ_NUMBERS = 256


@dataclass(slots=True)
class Birth:
    datatypes: dict[str, int] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    """By alias."""
    session: int | None = None
    """An edge node's bdSeq, which its death repeats."""

    @property
    def cost(self) -> int:
        return _DEVICE_COST + max(len(self.datatypes), len(self.names))


class Births:
    """By path, which is GROUP/NODE or GROUP/NODE/DEVICE. Past the limit the oldest are dropped."""

    def __init__(self, state: Mapping[str, bytes]) -> None:
        self._by_node: dict[str, dict[str, Birth]] = {}
        self._cost = 0
        self._changes: Changes = {}
        for path, saved in state.items():
            datatypes, names, session = json.loads(saved)
            self._insert(path, Birth(datatypes, dict(names), session))

    @property
    def nodes(self) -> list[str]:
        return list(self._by_node)

    def of_node(self, node: str) -> Mapping[str, Birth]:
        return self._by_node.get(node, {})

    def get(self, path: str) -> Birth | None:
        return self.of_node(node_of(path)).get(path)

    def declare(self, path: str, birth: Birth) -> None:
        if path == node_of(path):
            # It starts a new session, in which its devices' aliases may mean other things.
            self.forget(path)
        self._remove(path)
        self._insert(path, birth)
        saved = [birth.datatypes, list(birth.names.items()), birth.session]
        self._changes[path] = json.dumps(saved).encode()
        while self._cost > MAX_DECLARED_METRICS:
            oldest_node = next(iter(self._by_node.values()))
            self._remove(next(iter(oldest_node)))

    def forget(self, node: str) -> None:
        for path in list(self.of_node(node)):
            self._remove(path)

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, {}
        return changes

    def _insert(self, path: str, birth: Birth) -> None:
        self._by_node.setdefault(node_of(path), {})[path] = birth
        self._cost += birth.cost

    def _remove(self, path: str) -> None:
        node = node_of(path)
        if path in self.of_node(node):
            self._cost -= self._by_node[node].pop(path).cost
            self._changes[path] = None
            if not self._by_node[node]:
                del self._by_node[node]


def node_of(path: str) -> str:
    return "/".join(path.split("/")[:2])


class Life(StrEnum):
    UNKNOWN = auto()
    BORN = auto()
    """Its birth and everything since were heard, so its `bdSeq` is known."""
    ALIVE = auto()
    """It speaks, but may have been born again unheard."""
    UNHEARD = auto()
    """It has not spoken since this host connected, and may have died meanwhile."""
    DEAD = auto()


class NodeSign(Enum):
    BIRTH = auto()
    NEXT = auto()
    """A message that follows on from the one before."""
    GAP = auto()
    """A message after some that were lost."""
    DEATH = auto()
    OTHER_DEATH = auto()
    """Its `bdSeq` is not that of the last birth heard."""
    RECONNECTION = auto()
    """Of this host. Every input is then told that its values are `HoldVerdict.UNPROVEN`."""


class Step(NamedTuple):
    life: Life
    verdict: HoldVerdict | None = None
    """On the values that the node and its devices sent before."""
    wants_birth: bool = False


_ADRIFT = Step(Life.ALIVE, HoldVerdict.OUTDATED, wants_birth=True)

_USUAL_STEPS = {
    NodeSign.BIRTH: Step(Life.BORN, HoldVerdict.OUTDATED),
    NodeSign.NEXT: _ADRIFT,
    NodeSign.GAP: _ADRIFT,
    NodeSign.DEATH: Step(Life.DEAD, HoldVerdict.DEAD),
    NodeSign.OTHER_DEATH: Step(Life.DEAD, HoldVerdict.DEAD),
    NodeSign.RECONNECTION: Step(Life.UNHEARD, wants_birth=True),
}
_OTHER_STEPS = {
    (Life.UNKNOWN, NodeSign.RECONNECTION): Step(Life.UNKNOWN, wants_birth=True),
    (Life.BORN, NodeSign.NEXT): Step(Life.BORN),
    # A death is a last will, which the broker may deliver after the node has connected again.
    (Life.BORN, NodeSign.OTHER_DEATH): Step(Life.BORN),
    (Life.ALIVE, NodeSign.NEXT): Step(Life.ALIVE),
    (Life.UNHEARD, NodeSign.NEXT): Step(Life.ALIVE, HoldVerdict.PROVEN),
    (Life.DEAD, NodeSign.DEATH): Step(Life.DEAD),
    (Life.DEAD, NodeSign.OTHER_DEATH): Step(Life.DEAD),
    (Life.DEAD, NodeSign.RECONNECTION): Step(Life.DEAD, wants_birth=True),
}
STEPS = {
    life: {sign: _OTHER_STEPS.get((life, sign), usual) for sign, usual in _USUAL_STEPS.items()}
    for life in Life
}


@dataclass(slots=True)
class Node:
    life: Life = Life.UNKNOWN
    seq: int | None = None
    clock_offset_seconds: float | None = None
    """How far its last message's stamp was ahead of its arrival."""

    def sign_of(self, seq: int | None, hears_all: bool) -> NodeSign:
        """`seq` counts the messages of all its devices, of which a host may hear only some."""
        if seq is not None and self.seq is not None and seq == (self.seq + 1) % _SEQ_NUMBERS:
            return NodeSign.NEXT
        is_skipped = hears_all and None not in (seq, self.seq) and seq != self.seq
        return NodeSign.GAP if is_skipped or self.life is Life.UNHEARD else NodeSign.NEXT

    def take(self, sign: NodeSign) -> Step:
        step = STEPS[self.life][sign]
        self.life = step.life
        return step

    def save(self) -> bytes:
        return json.dumps([self.life, self.seq, self.clock_offset_seconds]).encode()


class Nodes:
    """By GROUP/NODE. Past the limit, the one that has been silent longest is forgotten."""

    def __init__(self, state: Mapping[str, bytes]) -> None:
        self._nodes: dict[str, Node] = {}
        self._unsaved: set[str] = set()
        for key, saved in state.items():
            if key.startswith(KEY_PREFIX):
                life, seq, offset = json.loads(saved)
                self._nodes[key.removeprefix(KEY_PREFIX)] = Node(Life(life), seq, offset)

    @property
    def names(self) -> list[str]:
        return list(self._nodes)

    def edit(self, name: str) -> Node:
        node = self._nodes.pop(name) if name in self._nodes else Node()
        self._nodes[name] = node
        self._unsaved.add(name)
        if len(self._nodes) > MAX_NODES:
            self._unsaved.add(oldest := next(iter(self._nodes)))
            del self._nodes[oldest]
        return node

    def take_changes(self) -> Changes:
        changes: Changes = {}
        for name in self._unsaved:
            node = self._nodes.get(name)
            changes[KEY_PREFIX + name] = node.save() if node else None
        self._unsaved.clear()
        return changes
