"""When to ask a Sparkplug edge node for its births. Asking writes a command to the plant."""

from dataclasses import dataclass
from math import inf

from streamcast.times import MINUTE

PAUSE_SECONDS = MINUTE
LONGEST_PAUSE_SECONDS = 15 * MINUTE
PROMPT_TRIES = 3
"""After this many without an answer, each pause is twice the one before."""
MAX_NODES_ASKED = 1000


@dataclass(slots=True)
class _Asking:
    asked_at: float = -inf
    unanswered: int = 0

    def is_paused(self, now: float) -> bool:
        doublings = min(max(0, self.unanswered - PROMPT_TRIES), 10)
        return abs(now - self.asked_at) < min(PAUSE_SECONDS << doublings, LONGEST_PAUSE_SECONDS)


class Rebirths:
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
