"""Real brokers on free loopback ports, and a client that plays the plant and the consumers."""

import getpass
import json
import signal
import socket
import subprocess
import threading
from collections import defaultdict
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamcast.demo.embedded_broker import HOST, EmbeddedBroker
from tests.support.ports import free_port
from tests.support.tools import find, require
from tests.support.waiting import DEADLINE_SECONDS, wait_for


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Mosquitto:
    """With its default limits, unless `options`, which are lines of its configuration, differ."""

    def __init__(self, directory, *options):
        self.port = free_port()
        self.url = f"mqtt://{HOST}:{self.port}"
        self.options = options
        self._program = require("mosquitto")
        self._config = directory / f"mosquitto-{self.port}.conf"
        self._log = self._config.with_suffix(".log")
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        # Started by root, it would switch to a user who cannot read the test's files.
        lines = [f"user {getpass.getuser()}", "per_listener_settings true"]
        lines += [f"listener {self.port} {HOST}", *self.options]
        if not any(option.startswith("allow_anonymous") for option in self.options):
            lines.append("allow_anonymous true")
        self._config.write_text("\n".join(lines) + "\n")
        with self._log.open("a") as log:
            self.process = subprocess.Popen([self._program, "-c", self._config], stderr=log)
        wait_for(lambda: self.process.poll() is not None or is_listening(self.port), "Mosquitto")
        assert self.process.poll() is None, self.log()

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def reload(self):
        """Back once it has begun to read its ACL again, which it ends before the next packet."""
        reloads = self.log().count("Reloading config")
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log().count("Reloading config") > reloads, "Mosquitto to reload")

    def log(self):
        return self._log.read_text()


def acl(directory, *lines):
    """Writes them, and gives the option that makes Mosquitto use them."""
    (directory / "acl").write_text("".join(f"{line}\n" for line in lines))
    return f"acl_file {directory / 'acl'}"


@contextmanager
def any_broker(directory, *mosquitto_options):
    """Mosquitto where it is installed, and otherwise the embedded broker. Either has a `url`."""
    if find("mosquitto"):
        broker = Mosquitto(directory, *mosquitto_options)
    else:
        broker = EmbeddedBroker(free_port())
    with broker:
        yield broker


class Peer:
    """Publishes readings and collects what the daemon publishes, without the product's code."""

    def __init__(self, url, subscribe="streamcast/#", prepare=lambda client: None):
        self._address = (HOST, int(url.rpartition(":")[2]))
        self._subscribe = subscribe
        self._subscribed = threading.Event()
        self._received = defaultdict(list)
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(0.1, 0.5)
        self.client.on_connect = lambda client, *_: client.subscribe(self._subscribe, qos=1)
        self.client.on_subscribe = lambda *_: self._subscribed.set()
        self.client.on_message = lambda _c, _d, message: self._received[message.topic].append(
            json.loads(message.payload or "null")
        )
        prepare(self.client)

    def __enter__(self):
        self.client.connect(*self._address)
        self.client.loop_start()
        assert self._subscribed.wait(DEADLINE_SECONDS)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, topic, payload, retain=False):
        """At QoS 1, without waiting. A dict goes as JSON."""
        text = json.dumps(payload) if isinstance(payload, dict) else payload
        return self.client.publish(topic, text, qos=1, retain=retain)

    def publish(self, topic, *payloads, retain=False):
        """Back once the broker has them all."""
        sent = [self.send(topic, payload, retain) for payload in payloads]
        sent[-1].wait_for_publish(DEADLINE_SECONDS)
        assert sent[-1].is_published()

    def messages(self, topic):
        return list(self._received[topic])

    def forecasts(self, site="north"):
        return [each for each in self.messages(f"streamcast/{site}/forecast") if each is not None]

    def wait_for_forecast(self, site="north", **fields):
        """The first forecast that has these fields, such as `status="ok"`."""

        def found():
            return next((f for f in self.forecasts(site) if fields.items() <= f.items()), None)

        return wait_for(found, lambda: f"{fields}; the last is {self.forecasts(site)[-1:]!s:.300}")
