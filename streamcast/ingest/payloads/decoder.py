"""Routes a message to the sites that it concerns, and decodes it for each of them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from streamcast.ingest.payloads.births import node_of
from streamcast.ingest.payloads.items import MAX_PAYLOAD_BYTES, Item
from streamcast.ingest.payloads.line_protocol import read_lines
from streamcast.ingest.payloads.presets import mapping_for
from streamcast.ingest.payloads.routes import Routes
from streamcast.ingest.payloads.signals import Signal
from streamcast.ingest.payloads.sparkplug import Sparkplug, path_of, rebirth_request
from streamcast.ingest.payloads.weather import read_weather
from streamcast.ingest.readings import Changes, Entry, Reason, RejectedError, Rejection
from streamcast.ingest.settings import FeedSettings
from streamcast.times import MINUTE

__all__ = ["MAX_PAYLOAD_BYTES", "Decoder"]

REBIRTH_PAUSE_SECONDS = MINUTE
MAX_REBIRTHS_IN_A_PAUSE = 1000

Reader = Callable[[bytes], list[Item]]
Found = Iterator[tuple[str, list[Entry]]]


class _Listener(NamedTuple):
    site: str
    signal: Signal


class Decoder:
    def __init__(self, sites: Mapping[str, FeedSettings], state: Mapping[str, bytes] = {}) -> None:
        """`state` is what `take_changes` has given so far."""
        self._sites = sites
        listeners = [
            _Listener(site, Signal(settings, number))
            for site, settings in sites.items()
            for number in range(len(settings.inputs))
        ]
        plain = [each for each in listeners if each.signal.settings.format != "sparkplug"]
        edge = [each for each in listeners if each.signal.settings.format == "sparkplug"]
        weather = [(feed.weather.topic, site) for site, feed in sites.items() if feed.weather]
        subscribed = [(t, each) for each in edge for t in each.signal.settings.subscriptions]
        grouped = _by_topic_and_reader(plain)
        self.topics = tuple(dict.fromkeys(topic for topic, _ in [*grouped, *subscribed, *weather]))
        self._plain = Routes(grouped)
        self._weather = Routes(weather)
        self._edge_topics = Routes(subscribed)
        self._edge_paths = Routes((path_of(each.signal.settings.topic), each) for each in edge)
        self._rebirth_filters = {
            node_of(path_of(each.signal.settings.topic))
            for each in edge
            if each.signal.settings.request_rebirth
        }
        self._may_ask = Routes((node, node) for node in self._rebirth_filters)
        self._sparkplug = Sparkplug(state)
        self._asked_at: dict[str, float] = {}
        self._requests: list[tuple[str, bytes]] = []

    def decode(
        self, topic: str, payload: bytes, retained: bool, arrival: float
    ) -> dict[str, list[Entry]]:
        """Entries by site. A site's list is empty if the message has none of its tags."""
        decoded: dict[str, list[Entry]] = {}
        for site, entries in (
            *self._decode_plain(topic, payload, retained, arrival),
            *self._decode_sparkplug(topic, payload, retained, arrival),
            *self._decode_weather(topic, payload),
        ):
            known = decoded.setdefault(site, [])
            # An unreadable message counts once, however many of the site's inputs wanted it.
            if not (len(entries) == 1 and isinstance(entries[0], Rejection) and known == entries):
                known += entries
        return decoded

    def tags(self, topic: str, payload: bytes) -> list[str]:
        """The tags in a message that has just been decoded, to show to someone choosing one."""
        try:
            found = [read(payload) for (read, _), _ in self._plain.match(topic)]
            if self._edge_topics.match(topic):
                found += self._sparkplug.read(topic, payload).values()
        except RejectedError:
            return []
        return list(dict.fromkeys(item.tag for items in found for item in items if item.tag))

    def connected(self, now: float) -> None:
        """Births may have been missed, so they are asked for where the settings allow it."""
        named = [node for node in self._rebirth_filters if "+" not in node]
        for node in sorted({*named, *self._sparkplug.births.nodes}):
            self._ask_for_births(node, now)

    def take_requests(self) -> list[tuple[str, bytes]]:
        """Topics and payloads to publish, at QoS 0 and not retained."""
        requests, self._requests = self._requests, []
        return requests

    def take_changes(self) -> Changes:
        return self._sparkplug.births.take_changes()

    def _decode_plain(self, topic: str, payload: bytes, retained: bool, arrival: float) -> Found:
        for (read, listeners), matched in self._plain.match(topic):
            try:
                items = _by_tag(read(_within_limit(payload)))
            except RejectedError as error:
                for site, _ in listeners:
                    yield site, [error.rejection]
                continue
            for site, signal in listeners:
                yield site, signal.read(items, matched, retained, arrival)

    def _decode_sparkplug(
        self, topic: str, payload: bytes, retained: bool, arrival: float
    ) -> Found:
        if not (routes := self._edge_topics.match(topic)):
            return
        yield from ((listener.site, []) for listener, _ in routes)
        try:
            by_path = self._sparkplug.read(topic, _within_limit(payload))
        except RejectedError as error:
            if error.rejection.reason is Reason.UNKNOWN_ALIAS:
                self._ask_for_births(node_of(path_of(topic)), arrival)
            for listener, _ in self._edge_paths.match(path_of(topic)):
                yield listener.site, [error.rejection]
            return
        for path, found in by_path.items():
            items = _by_tag(found)
            for (site, signal), matched in self._edge_paths.match(path):
                yield site, signal.read(items, matched, retained, arrival)

    def _decode_weather(self, topic: str, payload: bytes) -> Found:
        for site, _ in self._weather.match(topic):
            try:
                yield site, [read_weather(_within_limit(payload), self._sites[site])]
            except RejectedError as error:
                yield site, [error.rejection]

    def _ask_for_births(self, node: str, now: float) -> None:
        if not self._may_ask.match(node):
            return
        self._asked_at = {
            other: at
            for other, at in self._asked_at.items()
            if abs(now - at) < REBIRTH_PAUSE_SECONDS
        }
        if node not in self._asked_at and len(self._asked_at) < MAX_REBIRTHS_IN_A_PAUSE:
            self._asked_at[node] = now
            self._requests.append(rebirth_request(node, now))


def _by_topic_and_reader(
    listeners: list[_Listener],
) -> list[tuple[str, tuple[Reader, list[_Listener]]]]:
    """So that a message with a hundred turbines' tags is parsed once."""
    groups = defaultdict(list)
    for listener in listeners:
        feed = listener.signal.settings
        mapping = None if feed.format == "line" else mapping_for(feed, listener.signal.measure)
        groups[feed.topic, mapping].append(listener)
    return [
        (topic, (mapping.read if mapping else read_lines, group))
        for (topic, mapping), group in groups.items()
    ]


def _within_limit(payload: bytes) -> bytes:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise RejectedError(Reason.TOO_LARGE, f"the payload has over {MAX_PAYLOAD_BYTES:,} bytes")
    return payload


def _by_tag(items: list[Item]) -> dict[str, list[Item]]:
    by_tag: dict[str, list[Item]] = {}
    for item in items:
        by_tag.setdefault(item.tag, []).append(item)
    return by_tag
