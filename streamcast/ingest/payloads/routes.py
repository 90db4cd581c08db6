"""Which subscribers a topic concerns."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Generic, TypeVar

from streamcast.ingest.syntax.patterns import topic_pattern

T = TypeVar("T")

MAX_REMEMBERED_TOPICS = 20_000
MAX_REMEMBERED_LENGTH = 256


class Routes(Generic[T]):
    def __init__(self, subscribers: Iterable[tuple[str, T]]) -> None:
        self._by_filter: defaultdict[str, list[T]] = defaultdict(list)
        for topic_filter, subscriber in subscribers:
            self._by_filter[topic_filter].append(subscriber)
        self._patterns = {f: topic_pattern(f) for f in self._by_filter if "+" in f or "#" in f}
        self._remembered: dict[str, list[tuple[T, tuple[str, ...]]]] = {}

    def match(self, topic: str) -> list[tuple[T, tuple[str, ...]]]:
        """Each subscriber, with what its wildcards matched."""
        if (found := self._remembered.get(topic)) is not None:
            return found
        exact = () if topic in self._patterns else self._by_filter.get(topic, ())
        found = [(subscriber, ()) for subscriber in exact]
        for topic_filter, pattern in self._patterns.items():
            if match := pattern.fullmatch(topic):
                found += [(each, match.groups()) for each in self._by_filter[topic_filter]]
        if len(self._remembered) >= MAX_REMEMBERED_TOPICS:
            self._remembered.clear()
        if len(topic) <= MAX_REMEMBERED_LENGTH:
            self._remembered[topic] = found
        return found
