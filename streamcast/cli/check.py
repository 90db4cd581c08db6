"""`streamcast check`: tries the settings on the broker, and shows how messages are read.

It is a guest there, which subscribes and publishes with the daemon's own code, so that the two
find the same. Its test messages go beside the daemon's topics, and are not retained.
"""

from __future__ import annotations

import argparse
import json
import logging
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from functools import partial
from math import inf
from typing import TYPE_CHECKING

from streamcast.cli.file_options import add_config_option
from streamcast.cli.main import catch_stop_signals
from streamcast.daemon.mqtt.connection import ANSWER_SECONDS, Will, connect_as_guest
from streamcast.daemon.mqtt.inbox import Inbox, Message, acknowledge_all
from streamcast.daemon.mqtt.monitor import HANGS_UP, LinkMonitor, refusal_to_publish
from streamcast.daemon.mqtt.outbox import Outbox
from streamcast.daemon.mqtt.session import ConnectionLostError, Session
from streamcast.errors import OperationError
from streamcast.times import format_duration, parse_duration
from streamcast.web.link_health import BrokerFault

if TYPE_CHECKING:
    from streamcast.cli.check_report import Report
    from streamcast.settings.config import Published, Settings

_MOST_IDS_LISTED = 20
_MOST_REFUSALS = 10
_POINT_BYTES = 100
"""The least that one point of a forecast takes."""
_TEST_MESSAGE = json.dumps({"check": "a test message from `streamcast check`"})

_say = partial(print, flush=True)


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument(
        "--duration",
        default="10s",
        help="how long to listen; 0s only checks the settings (default: %(default)s)",
    )
    parser.add_argument("--messages", type=int, metavar="N", help="stop after this many messages")
    parser.add_argument("--site", metavar="ID", help="check only this site")


def execute(args: argparse.Namespace) -> int:
    from streamcast.cli.check_report import Report
    from streamcast.ingest.payloads.decoder import Decoder
    from streamcast.settings.config import load_settings

    seconds = parse_duration(args.duration)
    settings = load_settings(args.config)
    sites = [settings.site(args.site).id] if args.site else [site.id for site in settings.sites]
    _say(f"{args.config} is valid. Sites: {', '.join(sites)}")
    _say("\nIf the broker has an ACL, these settings need the rights below.\n")
    _say(*_acl_lines(settings, Decoder(settings.feeds()).topics), "", sep="\n")
    if not seconds:
        return 0

    # What the link would log is printed here instead.
    logging.getLogger("streamcast.daemon.mqtt").addHandler(logging.NullHandler())
    sizes = _forecast_sizes(settings, sites)
    refusals = _tell(_try_publishing(settings, sizes))
    report = Report(
        {name: s for name, s in settings.feeds().items() if name in sizes}, settings.clock
    )
    if report.decoder.topics:
        refusals += _tell(_listen(settings, report, seconds, args.messages or inf))
    else:
        _say("These settings name no topic to read.", *report.summary(), sep="\n")
    if refusals:
        more = f" (and {len(refusals) - 1} more above)" if refusals[1:] else ""
        raise OperationError(refusals[0] + more)
    return 0


class _Guest:
    def __init__(self, settings: Settings) -> None:
        self.outbox, self.monitor, self._inbox = Outbox(), LinkMonitor(), Inbox()
        self._address = settings.mqtt.address
        connection = connect_as_guest(settings.mqtt, Will(_test_topic(settings.status_topic), ""))
        self.terms, self.is_open = connection.terms, True
        self._session = Session(connection, settings.mqtt, self._inbox, self.outbox, self.monitor)

    def close(self) -> None:
        self._session.leave()

    def subscribe(self, topics: Collection[str]) -> None:
        self._session.subscriptions.want(topics, ())
        deadline = time.monotonic() + ANSWER_SECONDS
        while self._session.subscriptions.unanswered:
            if time.monotonic() > deadline:
                raise OperationError(f"{self._address} did not answer the subscription")
            self._serve()
        if refusal := self.monitor.health().faults.get(BrokerFault.SUBSCRIPTION_REFUSED):
            raise OperationError(refusal)

    def receive(self) -> list[Message]:
        """One message, if it comes within a moment."""
        if not len(self._inbox):
            self._serve()
        messages = self._inbox.take(1, timeout_seconds=0)
        acknowledge_all(messages)
        return messages

    def refusals(self) -> dict[str, str]:
        """Waits for the outcome of all that was published. Why each refused topic was refused."""
        try:
            if not self._session.flush(3 * ANSWER_SECONDS):
                raise OperationError(f"{self._address} did not answer a message in time")
        except ConnectionLostError:
            self.is_open = False
            if pending := self._session.publisher.oldest_pending:
                return self.monitor.refusals() or {pending.topic: HANGS_UP}
        return self.monitor.refusals()

    def _serve(self) -> None:
        try:
            self._session.serve(0.1)
        except ConnectionLostError:
            when = ""
            if topic := next(iter(self._session.subscriptions.unanswered), None):
                when = f" at the subscription to {topic!r}; may this user read that topic?"
            elif pending := self._session.publisher.oldest_pending:
                when = f" after a message to {pending.topic!r}; may this user write there?"
            raise OperationError(f"the connection to {self._address} was lost{when}") from None


def _tell(problems: list[str]) -> list[str]:
    for problem in problems:
        _say(f"Problem: {problem}.")
    return problems


def _forecast_sizes(settings: Settings, sites: Collection[str]) -> dict[str, int]:
    """The least bytes of a forecast, by id, for these sites and their portfolios."""
    chosen: list[Published] = [site for site in settings.sites if site.id in sites]
    chosen += [each for each in settings.portfolio_sites() if each.members_kw.keys() & sites]
    return {each.id: each.grid.leads * _POINT_BYTES for each in chosen}


def _try_publishing(settings: Settings, sizes: Mapping[str, int]) -> list[str]:
    """A sentence for each topic that the daemon would find refused."""
    topics = {settings.status_topic: 0}
    topics |= {settings.forecast_topic(name): size for name, size in sizes.items()}
    with closing(_Guest(settings)) as guest:
        for limit in guest.terms.limits(settings.mqtt.session_expiry_seconds).values():
            _say(f"Warning: {limit}.")
        for topic, size in topics.items():
            guest.outbox.send_once(_test_topic(topic), _TEST_MESSAGE.ljust(size).encode(), qos=1)
            # One at a time, or it could not be told which made a broker hang up.
            refusals = guest.refusals()
            if len(refusals) >= _MOST_REFUSALS or not guest.is_open:
                break
    if not refusals:
        _say(f"The broker accepts the forecasts and the status, over MQTT {guest.terms.version}.")
    return [
        f"{refusal_to_publish(topic, refusals[test])} (tried on {test!r}; if the ACL names exact "
        "topics, only this test needs that one)"
        for topic in topics
        if (test := _test_topic(topic)) in refusals
    ]


def _listen(settings: Settings, report: Report, seconds: int, most_messages: float) -> list[str]:
    """Gives the problems that showed meanwhile."""
    decoder = report.decoder
    with closing(_Guest(settings)) as guest:
        guest.subscribe(decoder.topics)
        is_stopping = catch_stop_signals()
        _say(f"Connected to {settings.mqtt.address}. Listening for {format_duration(seconds)}.")
        decoder.connected(time.time())
        deadline, left = time.monotonic() + seconds, most_messages
        requests: set[tuple[str, bytes]] = set()
        while left > 0 and time.monotonic() < deadline and not is_stopping():
            for request in decoder.take_requests(time.time()):
                _say(f"Asking for births on {request[0]!r}, as request_rebirth allows.")
                guest.outbox.send_once(*request)
                requests.add(request)
            for each in guest.receive():
                if (each.topic, each.payload) not in requests:
                    left -= 1
                    for line in report.read(each.topic, each.payload, each.retained, time.time()):
                        _say(line)
        _say(*report.summary(), sep="\n")
        problems = [refusal_to_publish(*refusal) for refusal in guest.refusals().items()]
        unmatched = guest.monitor.health().faults.get(BrokerFault.TOPIC_UNMATCHED)
        return [*problems, unmatched] if unmatched else problems


def _test_topic(topic: str) -> str:
    return f"{topic.rpartition('/')[0]}/check"


def _acl_lines(settings: Settings, topics_read: Collection[str]) -> Iterator[str]:
    """For Mosquitto's `acl_file`. What is written is read too, to see that it got there."""
    username, _ = settings.mqtt.login()
    if username:
        yield f"user {username}"
    elif settings.mqtt.cert_file:
        yield "# Put these under `user NAME` if the broker takes that from the certificate."
    else:
        yield "# These are for clients without a login, and so go before any `user` line."
    for topic in topics_read:
        yield f"topic read {topic}"
    for topic in dict.fromkeys([*_own_branches(settings), *_command_topics(settings)]):
        yield f"topic readwrite {topic}"


def _own_branches(settings: Settings) -> list[str]:
    ids = [site.id for site in settings.sites] + [each.id for each in settings.portfolios]
    if len(ids) > _MOST_IDS_LISTED:
        return [f"{settings.mqtt.topic_prefix}/#"]
    topics = [*map(settings.forecast_topic, ids), settings.status_topic]
    return [f"{topic.rpartition('/')[0]}/#" for topic in topics]


def _command_topics(settings: Settings) -> Iterator[str]:
    for site in settings.sites:
        for feed in site.inputs:
            if feed.request_rebirth:
                namespace, group, _, node, *_ = feed.topic.split("/")
                yield f"{namespace}/{group}/NCMD/{node}"
