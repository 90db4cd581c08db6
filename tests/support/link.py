"""The daemon's link and `streamcast check` within this process, which is quicker than a daemon."""

import io
import threading
from contextlib import redirect_stderr, redirect_stdout
from itertools import count
from queue import SimpleQueue
from types import SimpleNamespace
from unittest import mock

from streamcast.cli.main import main
from streamcast.daemon.mqtt.inbox import Inbox, acknowledge_all
from streamcast.daemon.mqtt.link import Identity, Link
from streamcast.settings.mqtt import MqttSettings
from streamcast.web.link_health import BrokerFault
from tests.support.daemon import TOPIC, site, write_config
from tests.support.waiting import DEADLINE_SECONDS, wait_for

FORECAST = "streamcast/north/forecast"
STATUS = "streamcast/daemon/north/status"
PROTOCOLS = ["5", "3.1.1"]


def identity(sites=("north",), filters=(TOPIC,), client_id="one"):
    status_topic = f"streamcast/daemon/{sites[0]}/status"
    return Identity(client_id, status_topic, sites, "wall", filters, (), None)


class RunningLink:
    def __init__(self, url, known_as=None, **mqtt):
        self.settings = MqttSettings(url=url, **mqtt)
        self.inbox = Inbox()
        self.link = Link(self.settings, known_as or identity(), self.inbox)
        self.health = self.link.health
        self._received = []
        self._thread = threading.Thread(target=self.link.run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.link.stop()
        self._thread.join(DEADLINE_SECONDS)

    def subscribed(self):
        wait_for(lambda: self.link.is_subscribed, self.health)

    def publish(self, payload="1", topic=FORECAST):
        """Whether the broker accepted it."""
        self.subscribed()
        answers = SimpleQueue()
        self.link.outbox.put(topic, payload, on_answer=answers.put)
        return answers.get(timeout=DEADLINE_SECONDS)

    def request(self, topic, payload):
        """Whether the broker accepted this command."""
        self.subscribed()
        self.link.outbox.send_once(topic, payload)
        wait_for(lambda: self.link.outbox.is_empty, "an answer")
        return not self.refusal()

    def refusal(self):
        """The sentence that names the first topic which the broker refuses, and counts the rest."""
        return self.health().faults.get(BrokerFault.PUBLISH_REFUSED, "")

    def refuses_only(self, topic):
        return repr(topic) in self.refusal() and "more topics" not in self.refusal()

    def fault(self, kind):
        return wait_for(lambda: self.health().faults.get(kind), self.health)

    def received(self):
        """All messages so far."""
        messages = self.inbox.take(len(self.inbox), timeout_seconds=0)
        acknowledge_all(messages)
        self._received += messages
        return self._received


def check(directory, url, *, mqtt=None, duration="2min", messages=0, **keys):
    """Its `status`, and all that it printed as `text`. It listens until `messages` have come."""
    table = {"mqtt": {"url": url} | (mqtt or {}), "sites": [site()]} | keys
    config = write_config(directory / "check.toml", table)
    printed, turns = io.StringIO(), count()
    options = ["--duration", duration, "--messages", str(messages)]

    def is_stopping():
        return not messages and next(turns) > 0

    with (
        redirect_stdout(printed),
        redirect_stderr(printed),
        mock.patch("streamcast.cli.check.catch_stop_signals", return_value=is_stopping),
    ):
        status = main(["check", "--config", str(config), *options])
    return SimpleNamespace(status=status, text=printed.getvalue())
