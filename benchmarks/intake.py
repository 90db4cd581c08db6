"""Messages a second with durable acknowledgement, beside a paho subscriber that only counts.

Both drain the same backlog of spot samples from 20 turbines, at QoS 1. It takes about a minute.
"""

import signal
import time

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.rig import arguments, power_kw, rig
from tests.support.daemon import readings, site

TURBINES = 20
TOPICS = "scada/north/+/power"


def queue_backlog(peer, messages):
    samples = readings(power_kw(messages // TURBINES) / TURBINES, step=1)
    for sample in samples:
        for turbine in range(TURBINES):
            peer.send(TOPICS.replace("+", f"T{turbine}"), sample)
        peer.publish("flush", "")
    return len(samples) * TURBINES


def daemon_rate(messages, protocol):
    farm = site(readings="samples", inputs=[{"topic": TOPICS, "count": TURBINES}])
    with rig(sites=[farm], mqtt={"protocol": protocol, "keepalive": "1h"}) as (daemon, peer):
        daemon.start()
        time.sleep(3)  # for the compiled code to load
        daemon.process.send_signal(signal.SIGSTOP)
        sent = queue_backlog(peer, messages)
        daemon.process.send_signal(signal.SIGCONT)
        began = time.monotonic()
        while daemon.metric("readings_total") < sent:
            assert not daemon.metric("rejected_messages_total"), daemon.log()
            time.sleep(0.2)
        return sent / (time.monotonic() - began)


def bare_rate(messages, protocol):
    with rig() as (_, peer):
        received = []
        client = Client(CallbackAPIVersion.VERSION2, protocol=protocol)
        client.on_message = lambda *_: received.append(None)
        client.connect(peer.client.host, peer.client.port, keepalive=3600)
        client.subscribe(TOPICS, qos=1)
        client.loop(1)
        client.loop(1)
        sent = queue_backlog(peer, messages)
        began = time.monotonic()
        while len(received) < sent:
            client.loop(1)
        return sent / (time.monotonic() - began)


def main():
    messages = arguments(__doc__, 50_000, "messages").parse_args().size
    print("MQTT   streamcast/s  bare paho/s  ratio")
    for name, protocol in (("5", MQTTv5), ("3.1.1", MQTTv311)):
        ours, bare = daemon_rate(messages, name), bare_rate(messages, protocol)
        print(f"{name:<7}{ours:>12,.0f}{bare:>13,.0f}{ours / bare:>7.2f}")


if __name__ == "__main__":
    main()
