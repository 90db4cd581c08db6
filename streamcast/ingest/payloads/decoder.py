"""Routes a message to the sites that it concerns, and decodes it for each of them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from streamcast.ingest.payloads.documents import read_documents
from streamcast.ingest.payloads.formats import JsonReader, mapping_for, read_lines
from streamcast.ingest.payloads.signals import Signal, SiteSignal
from streamcast.ingest.payloads.sparkplug import SparkplugHost
from streamcast.ingest.readings import Changes, Entry, RejectedError, Rejection
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.syntax.items import UNREADABLE, Item, by_tag, check_size
from streamcast.ingest.syntax.patterns import Routes

Reader = Callable[[bytes], list[Item]]
Decoded = dict[str, list[Entry]]
"""By site."""


class Decoder:
    def __init__(self, sites: Mapping[str, FeedSettings], state: Mapping[str, bytes] = {}) -> None:
        """`state` is what `take_changes` has given so far."""
        self._host = SparkplugHost(state)
        self.change_sites(sites)

    def change_sites(self, sites: Mapping[str, FeedSettings]) -> None:
        """Takes new settings, and keeps what is known of Sparkplug nodes."""
        listeners = [
            SiteSignal(site, Signal(settings, number))
            for site, settings in sites.items()
            for number in range(len(settings.inputs))
        ]
        self._host.listen(
            [each for each in listeners if each.signal.settings.format == "sparkplug"]
        )
        plain = _by_topic_and_reader(
            e for e in listeners if e.signal.settings.format != "sparkplug"
        )
        documents = [
            (topic, (site, settings, kind))
            for site, settings in sites.items()
            for kind, topic in settings.document_topics.items()
        ]
        self._plain, self._documents = Routes(plain), Routes(documents)
        filters = [*dict(plain), *self._host.topics, *dict(documents)]
        self.topics = tuple(dict.fromkeys(filters))

    def decode(self, topic: str, payload: bytes, retained: bool, arrival: float) -> Decoded:
        """A site's list is empty if the message has none of its tags."""
        decoded: Decoded = {}
        for (read, listeners), matched in self._plain.match(topic):
            try:
                items = by_tag(read(check_size(payload)))
            except RejectedError as error:
                _merge(decoded, ((site, [error.rejection]) for site, _ in listeners))
                continue
            for site, signal in listeners:
                entries = signal.read(items, matched, retained, arrival)
                if decoded.setdefault(site, entries) is not entries:
                    _merge(decoded, [(site, entries)])
        if self._host.topics and self._host.routes.match(topic):
            _merge(decoded, self._host.decode(topic, payload, retained, arrival))
        for (site, settings, kind), matched in self._documents.match(topic):
            try:
                documents = read_documents(kind, check_size(payload), settings, "/".join(matched))
                _merge(decoded, [(site, [replace(each, retained=retained) for each in documents])])
            except RejectedError as error:
                _merge(decoded, [(site, [error.rejection])])
        return decoded

    def tags(self, topic: str, payload: bytes) -> list[str]:
        """The tags in a message that has just been decoded, to show to someone choosing one."""
        try:
            tags = [item.tag for (read, _), _ in self._plain.match(topic) for item in read(payload)]
        except RejectedError:
            return []
        if self._host.routes.match(topic):
            tags += self._host.latest_tags
        return list(dict.fromkeys(tag for tag in tags if tag not in ("", UNREADABLE)))

    def connected(self, now: float) -> Decoded:
        """Call at each new connection, before its messages, and give the sites the result."""
        decoded: Decoded = {}
        _merge(decoded, self._host.connected(now))
        return decoded

    def take_requests(self, now: float | None = None) -> list[tuple[str, bytes]]:
        """Topics and payloads to publish at QoS 0, not retained. Some wait for a later `now`."""
        return self._host.take_requests(now)

    def take_changes(self) -> Changes:
        return self._host.take_changes()


def _merge(decoded: Decoded, found: Iterable[tuple[str, list[Entry]]]) -> None:
    """What is wrong with a whole message counts once, however many of a site's inputs read it."""
    for site, entries in found:
        known = decoded.setdefault(site, [])
        is_told = entries and isinstance(entries[0], Rejection) and entries[0] in known
        known += entries[1:] if is_told else entries


def _by_topic_and_reader(
    listeners: Iterable[SiteSignal],
) -> list[tuple[str, tuple[Reader, list[SiteSignal]]]]:
    """So that a message with a hundred turbines' tags is parsed once."""
    groups = defaultdict(list)
    for listener in listeners:
        feed = listener.signal.settings
        mapping = None if feed.format == "line" else mapping_for(feed, listener.signal.measure)
        groups[feed.topic, mapping].append(listener)
    return [
        (topic, (JsonReader(mapping).read if mapping else read_lines, group))
        for (topic, mapping), group in groups.items()
    ]
