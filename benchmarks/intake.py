"""Messages a second with durable acknowledgement, beside a paho subscriber that only counts.

Both drain the same backlog of spot samples from 20 turbines, at QoS 1 and at QoS 0. The daemon
must store every one. It takes about two minutes.
The ratio of processor times holds on a busy machine too, but leaves out waiting for the disk.
"""

import json
import signal
import time
from itertools import product
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.rig import arguments, power_kw, processor_seconds, rig
from tests.support.daemon import readings, site

TURBINES = 20
IDLE_SECONDS, BUSY_SECONDS = 2, 0.05
TOPICS = "scada/north/+/power"


class Pace(NamedTuple):
    messages_a_second: float
    processor_microseconds: float
    """For each message."""

    @classmethod
    def of(cls, messages, seconds, processor_seconds):
        return cls(messages / seconds, processor_seconds / messages * 1e6)


def queue_backlog(peer, messages, qos):
    samples = readings(power_kw(messages // TURBINES) / TURBINES, step=1)
    for sample in samples:
        for turbine in range(TURBINES):
            peer.client.publish(TOPICS.replace("+", f"T{turbine}"), json.dumps(sample), qos)
        peer.publish("flush", "")
    return len(samples) * TURBINES


def wait_until_idle(daemon):
    """When it last worked, and its processor time. Asking for its metrics would add to that."""
    worked_at, used = time.monotonic(), processor_seconds(daemon)
    while time.monotonic() - worked_at < IDLE_SECONDS:
        time.sleep(0.1)
        if (now_used := processor_seconds(daemon)) - used > BUSY_SECONDS:
            worked_at, used = time.monotonic(), now_used
    return worked_at, used


def daemon_pace(messages, protocol, qos):
    farm = site(readings="samples", inputs=[{"topic": TOPICS, "count": TURBINES}])
    with rig(sites=[farm], mqtt={"protocol": protocol, "keepalive": "1h"}) as (daemon, peer):
        daemon.start()
        wait_until_idle(daemon)  # for the compiled code to load
        daemon.process.send_signal(signal.SIGSTOP)
        sent = queue_backlog(peer, messages, qos)
        used = processor_seconds(daemon)
        daemon.process.send_signal(signal.SIGCONT)
        began = time.monotonic()
        ended, used_by_then = wait_until_idle(daemon)
        assert daemon.metric("readings_total") == sent, daemon.log()
        return Pace.of(sent, ended - began, used_by_then - used)


def bare_pace(messages, protocol, qos):
    with rig() as (_, peer):
        received = []
        client = Client(CallbackAPIVersion.VERSION2, protocol=protocol)
        client.on_message = lambda *_: received.append(None)
        client.connect(peer.client.host, peer.client.port, keepalive=3600)
        client.subscribe(TOPICS, qos=1)
        client.loop(1)
        client.loop(1)
        sent = queue_backlog(peer, messages, qos)
        began, used = time.monotonic(), time.thread_time()
        while len(received) < sent:
            client.loop(1)
        return Pace.of(sent, time.monotonic() - began, time.thread_time() - used)


def main():
    messages = arguments(__doc__, 100_000, "messages").parse_args().size
    print("MQTT   QoS  streamcast/s  bare paho/s  ratio  streamcast µs  bare paho µs  ratio")
    for qos, (name, protocol) in product((1, 0), (("5", MQTTv5), ("3.1.1", MQTTv311))):
        ours, bare = daemon_pace(messages, name, qos), bare_pace(messages, protocol, qos)
        rate, bare_rate = ours.messages_a_second, bare.messages_a_second
        cost, bare_cost = ours.processor_microseconds, bare.processor_microseconds
        print(
            f"{name:<7}{qos:<5}{rate:>12,.0f}{bare_rate:>13,.0f}{rate / bare_rate:>7.2f}"
            f"{cost:>15.0f}{bare_cost:>14.0f}{bare_cost / cost:>7.2f}"
        )


if __name__ == "__main__":
    main()
