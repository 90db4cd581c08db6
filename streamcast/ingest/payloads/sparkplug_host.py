"""Tells each Sparkplug input what its nodes say, and asks them for births where that is allowed."""

from collections.abc import Iterator, Mapping, Sequence

from streamcast.ingest.payloads.births import node_of
from streamcast.ingest.payloads.rebirths import Rebirths
from streamcast.ingest.payloads.routes import Routes
from streamcast.ingest.payloads.signals import SiteSignal
from streamcast.ingest.payloads.sparkplug import (
    READ_TYPES,
    Heard,
    Sparkplug,
    path_of,
    rebirth_request,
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
from streamcast.ingest.syntax.items import by_tag
from streamcast.ingest.syntax.patterns import covers

Found = Iterator[tuple[str, list[Entry]]]


class SparkplugHost:
    def __init__(self, state: Mapping[str, bytes]) -> None:
        self._sparkplug = Sparkplug(state)
        self._rebirths = Rebirths()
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
            heard = self._sparkplug.receive(topic, payload, arrival, retained, hears_all)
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
        for node in sorted({*named, *self._sparkplug.reconnected()}):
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
        return self._sparkplug.take_changes()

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
