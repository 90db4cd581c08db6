"""The daemon, `check`, `replay` and the example subscriber, with other makers' MQTT programs."""

import json
import subprocess
import sys

import pytest

from streamcast.demo.embedded_broker import HOST
from tests.deploy.paths import DEPLOY
from tests.real_parts.parts import HERE, NODE_MODULES, aedes, rabbitmq, running
from tests.support import farm
from tests.support.broker import Mosquitto, Peer
from tests.support.daemon import DaemonProcess, issue_time, readings, site, streamcast
from tests.support.link import PROTOCOLS, RunningLink, check, identity
from tests.support.ports import free_port
from tests.support.waiting import DEADLINE_SECONDS, wait_for

READINGS = readings(farm.power_kw(days=1))
RABBITMQ = ("mqtt.sparkplug = true", "mqtt.max_session_expiry_interval_seconds = 604800")
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}


@pytest.fixture(scope="module")
def urls(tmp_path_factory):
    with (
        rabbitmq(tmp_path_factory.mktemp("rabbitmq"), *RABBITMQ) as rabbit,
        aedes() as node,
        Mosquitto(tmp_path_factory.mktemp("mosquitto")) as mosquitto,
    ):
        yield {"rabbitmq": rabbit, "aedes": node, "mosquitto": mosquitto.url}


def simple_site(name, **keys):
    return site(name, model="persistence", **keys)


@pytest.mark.parametrize(
    ("broker", "protocol"), [("rabbitmq", "5"), ("rabbitmq", "3.1.1"), ("aedes", "auto")]
)
def test_a_killed_daemon_leaves_its_will_and_loses_no_reading(tmp_path, urls, broker, protocol):
    name, url = f"killed-{protocol[0]}", urls[broker]
    keys = {"mqtt": {"protocol": protocol}, "sites": [simple_site(name)]}
    status = f"streamcast/daemon/{name}/status"
    with Peer(url) as peer, DaemonProcess(tmp_path, url, **keys) as daemon:
        wait_for(lambda: peer.messages(status))
        result = check(tmp_path, url, **keys)
        assert (result.status, "Warning" in result.text) == (0, False), result.text
        daemon.kill()
        wait_for(lambda: peer.messages(status)[-1]["status"] == "offline", "the will")
        peer.publish(f"scada/{name}/power", *READINGS[:100])
        daemon.start()
        peer.wait_for_forecast(name, issued_at=issue_time(100))
        assert daemon.metric("readings_total") == 100
        assert daemon.metric("broker_fault") == daemon.metric("lost_sessions_total") == 0


@pytest.mark.parametrize("broker", ["rabbitmq", "aedes"])
def test_replay_keeps_pace_and_the_subscriber_prints_the_result(tmp_path, urls, broker):
    url, sites = urls[broker], [simple_site("first"), simple_site("second")]
    rows = "".join(f"{row['timestamp']},{row['power_kw']}\n" for row in READINGS)
    (history := tmp_path / "history.csv").write_text(f"timestamp,power_kw\n{rows}")
    with Peer(url) as peer, DaemonProcess(tmp_path, url, sites=sites) as daemon:
        result = streamcast("replay", history, "--config", daemon.config, "--site", "second")
        assert (result.returncode, "warning" in result.stderr) == (0, False), result.stderr
        peer.wait_for_forecast("second", issued_at=issue_time(len(READINGS)))
    port = url.rpartition(":")[2]
    with running(sys.executable, DEPLOY / "subscriber.py", HOST, port, "second", **PIPES) as shown:
        assert shown.stdout.readline().startswith(f"second {issue_time(len(READINGS))}")


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_an_id_with_a_dot_is_published_and_fetched_on_rabbitmq(urls, protocol):
    topic = "streamcast/st.agnes/schedule/day"
    with RunningLink(urls["rabbitmq"], identity(client_id=protocol), protocol=protocol) as link:
        assert link.publish(protocol, topic)
        found = link.link.fetch_retained([topic]).result(DEADLINE_SECONDS)
        assert (found, link.health().faults) == ({topic: protocol.encode()}, {})


def test_a_topic_whose_dot_rabbitmq_rewrites_is_named(tmp_path, urls):
    url, topic = urls["rabbitmq"], "scada/farm.1/power"
    sites = [simple_site("dotted", inputs=[{"topic": topic}])]
    with Peer(url) as peer, DaemonProcess(tmp_path, url, sites=sites) as daemon:
        peer.publish(topic, READINGS[0], retain=True)
        daemon.wait_for_metric("unmatched_messages_total", 1)
        assert "'scada/farm/1/power', which matches no topic" in daemon.log()
        result = check(tmp_path, url, sites=sites, messages=1)
    assert (result.status, "RabbitMQ turns each ." in result.text) == (1, True)
    assert "Nothing arrived" not in result.text


@pytest.mark.parametrize("broker", ["mosquitto", "rabbitmq", "aedes"])
def test_tahus_edge_node_is_asked_for_its_birth_and_read_by_alias(tmp_path, urls, broker):
    edge = {"topic": "spBv1.0/farm/+/edge/T01", "format": "sparkplug", "tag": "P"}
    sites = [simple_site("tahu", readings="samples", inputs=[edge | {"request_rebirth": True}])]
    with running("node", HERE / "edge_node.js", urls[broker], **PIPES) as node:
        assert node.stdout.readline() == "born\n"
        with DaemonProcess(tmp_path, urls[broker], clock="wall", sites=sites) as daemon:
            before = daemon.wait_for(lambda: daemon.metric("readings_total"), "a rebirth")
            print(1600, file=node.stdin)
            daemon.wait_for_metric("readings_total", before + 1)
            daemon.stop()
            assert "ERROR" not in daemon.log()


def test_a_node_red_flow_sends_readings_and_gets_the_forecast(tmp_path, urls):
    url, port = urls["aedes"], free_port()
    stamp = "msg.payload = {timestamp: new Date(Date.now() - 6e5), power_kw: 1520.5}; return msg"
    pick = "msg.payload = {kw: msg.payload.points[0].mean}; return msg"
    chains = [
        [
            {"type": "inject", "repeat": "1"},
            {"type": "function", "func": stamp, "outputs": 1},
            {"type": "mqtt out", "topic": "scada/red/power", "qos": "1", "broker": "broker"},
        ],
        [
            {"type": "mqtt in", "topic": "streamcast/red/forecast", "qos": "1", "broker": "broker"},
            {"type": "json"},
            {"type": "function", "func": pick, "outputs": 1},
            {"type": "mqtt out", "topic": "trader", "broker": "broker"},
        ],
    ]
    flow = [
        {"id": "tab", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", "broker": HOST, "port": url.rpartition(":")[2]},
    ]
    for row, chain in enumerate(chains):
        for place, node in enumerate(chain):
            wires = [[f"n{row}{place + 1}"]] if chain[place + 1 :] else []
            flow.append(node | {"id": f"n{row}{place}", "z": "tab", "x": 0, "y": 0, "wires": wires})
    (tmp_path / "flows.json").write_text(json.dumps(flow))
    options = ["--userDir", tmp_path, "--port", port, "-D", f"uiHost={HOST}", "--no-telemetry"]
    with (
        Peer(url, "trader") as trader,
        DaemonProcess(tmp_path, url, sites=[simple_site("red")]),
        running("node", NODE_MODULES / "node-red/red.js", *options, "flows.json", port=port),
    ):
        assert wait_for(lambda: trader.messages("trader"))[0]["kw"] == pytest.approx(1520.5, abs=1)
