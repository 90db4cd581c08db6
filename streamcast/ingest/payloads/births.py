"""What Sparkplug's births have declared, which the data messages after them rely on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from streamcast.ingest.readings import Changes

MAX_DECLARED_METRICS = 200_000
_DEVICE_COST = 10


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
