"""Whatever a broker denies or lacks, the link names it, and `check` finds the same."""

import json
import socket
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from streamcast.daemon.mqtt import monitor, outbox, publisher, session
from streamcast.demo.embedded_broker import HOST
from streamcast.web.link_health import BrokerFault, BrokerLimit, LinkHealth
from tests.support.broker import Mosquitto, Peer, acl
from tests.support.daemon import TOPIC, site
from tests.support.link import FORECAST, PROTOCOLS, STATUS, RunningLink, check, identity
from tests.support.tools import require
from tests.support.waiting import wait_for

READ_INPUTS = "topic readwrite scada/#"
HANGS_UP = "max_queued_messages 0"
"""With it, Mosquitto 2.0.11 closes the connection at a denied message, as cloud brokers do."""
NCMD = "spBv1.0/g/NCMD/n"

each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


@pytest.fixture(autouse=True)
def impatience(monkeypatch):
    """Mosquitto sends any echo before it answers the request that the verdict waits for."""
    monkeypatch.setattr(publisher, "PATIENCE_SECONDS", 0.1)


@each_protocol
@pytest.mark.parametrize("manner", ["max_queued_messages 1000", HANGS_UP])
@pytest.mark.parametrize(("denied", "allowed"), [(FORECAST, STATUS), (STATUS, FORECAST)])
def test_a_denied_topic_is_named(tmp_path, caplog, protocol, manner, denied, allowed):
    rights = acl(tmp_path, READ_INPUTS, f"topic readwrite {allowed.rpartition('/')[0]}/#")
    with Mosquitto(tmp_path, rights, manner) as broker:
        with RunningLink(broker.url, protocol=protocol) as running:
            assert not running.publish(topic=denied)
            assert denied in running.fault(BrokerFault.PUBLISH_REFUSED)
            assert running.publish(topic=allowed)
            with Peer(broker.url) as plant:
                plant.publish(TOPIC, "1")
            wait_for(running.received, "a reading in spite of it")
            assert running.refuses_only(denied)
            health = running.health()
        result = check(tmp_path, broker.url, mqtt={"protocol": protocol})
    assert health.takeovers == 0
    assert health.refused_publishes > 0
    assert f"refuses to publish to '{denied}'" in caplog.text
    assert result.status == 1
    assert f"refuses to publish to '{denied}'" in result.text
    assert f"refuses to publish to '{allowed}'" not in result.text


@each_protocol
def test_a_right_that_goes_and_comes_back_is_followed(tmp_path, monkeypatch, protocol):
    monkeypatch.setattr(outbox, "RETRY_SECONDS", 0.2)
    with (
        Mosquitto(tmp_path, acl(tmp_path, READ_INPUTS)) as broker,
        RunningLink(broker.url, protocol=protocol) as running,
    ):
        assert STATUS in running.fault(BrokerFault.PUBLISH_REFUSED)
        for right, is_accepted in [("readwrite", True), ("read", False)] * 2:
            acl(tmp_path, f"topic readwrite {STATUS}", f"topic {right} {FORECAST}")
            broker.reload()
            assert running.publish(right) == is_accepted
            if is_accepted:
                wait_for(lambda: not running.refusal(), running.health)
            else:
                wait_for(lambda: running.refuses_only(FORECAST), running.health)
        assert running.health().lost_connections == 0


@pytest.mark.parametrize(
    ("mqtt", "works"),
    [
        ({"protocol": "5"}, True),
        ({"protocol": "3.1.1"}, False),
        ({"protocol": "3.1.1", "read_back": False}, True),
    ],
)
def test_a_user_who_may_only_write(tmp_path, mqtt, works):
    with Mosquitto(tmp_path, acl(tmp_path, "topic write streamcast/#")) as broker:
        with RunningLink(broker.url, **mqtt) as running:
            assert running.publish() == works
        result = check(tmp_path, broker.url, mqtt=mqtt)
    assert (result.status == 0) == works
    assert ("write and read access" in result.text) != works


@each_protocol
@pytest.mark.parametrize("may_write", [True, False])
def test_a_denied_rebirth_request_is_named(tmp_path, protocol, may_write):
    rights = ["topic readwrite streamcast/#", "topic read spBv1.0/#"]
    rights += [f"topic write {NCMD}"] * may_write
    edge = {"topic": "spBv1.0/g/+/n/d", "format": "sparkplug", "tag": "P", "request_rebirth": True}
    with Mosquitto(tmp_path, acl(tmp_path, *rights)) as broker:
        known_as = identity(filters=["spBv1.0/g/+/n"])
        with RunningLink(broker.url, known_as, protocol=protocol) as running:
            assert running.request(NCMD, b"rebirth") == may_write
            assert running.refuses_only(NCMD) != may_write
            assert len(running.received()) == may_write
        sites = [site(readings="samples", inputs=[edge])]
        result = check(tmp_path, broker.url, mqtt={"protocol": protocol}, sites=sites)
    assert (result.status == 0) == may_write
    assert (f"refuses to publish to '{NCMD}'" in result.text) != may_write


@each_protocol
def test_a_refused_subscription_is_named_once(tmp_path, monkeypatch, caplog, protocol):
    monkeypatch.setattr(session, "RETRY_SECONDS", 0)
    prefix = Path(require("mosquitto")).parents[1]
    plugin = next(prefix.glob("lib/*/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("needs Mosquitto's dynamic security plugin")
    allowed = {"publishClientSend": True, "publishClientReceive": True, "subscribe": True}
    denial = {"acltype": "subscribePattern", "topic": "scada/#", "allow": False}
    rules = {
        "defaultACLAccess": allowed,
        "clients": [],
        "roles": [{"rolename": "guest", "acls": [denial]}],
        "groups": [{"groupname": "guests", "roles": [{"rolename": "guest"}]}],
        "anonymousGroup": "guests",
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    options = f"plugin {plugin}", f"plugin_opt_config_file {tmp_path}/rules.json"
    with Mosquitto(tmp_path, *options, "log_type all") as broker:
        with RunningLink(broker.url, protocol=protocol) as running:
            sentence = running.fault(BrokerFault.SUBSCRIPTION_REFUSED)
            wait_for(lambda: broker.log().count(f"{TOPIC} (QoS 1)") > 2, "further attempts")
            assert not running.link.is_subscribed
            assert "more topics" not in sentence
        assert caplog.text.count(sentence) == 1
        result = check(tmp_path, broker.url, mqtt={"protocol": protocol})
    assert (result.status, TOPIC in sentence, sentence in result.text) == (1, True, True)


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
@pytest.mark.parametrize(
    ("options", "limits"),
    [
        (["retain_available false"], {BrokerLimit.NO_RETAIN}),
        (["max_qos 0"], {BrokerLimit.NO_QOS_1}),
        (["max_qos 0", "retain_available false"], {BrokerLimit.NO_RETAIN, BrokerLimit.NO_QOS_1}),
        (["allow_zero_length_clientid false"], set()),
        (["max_qos 1", "max_inflight_messages 1"], set()),
    ],
)
def test_a_lesser_broker_works_and_its_limits_are_told(tmp_path, caplog, protocol, options, limits):
    with Mosquitto(tmp_path, *options) as broker:
        with RunningLink(broker.url, protocol=protocol) as running:
            assert running.publish()
            health = running.health()
        result = check(tmp_path, broker.url, mqtt={"protocol": protocol})
    assert (set(health.limits), health.faults, health.lost_connections) == (limits, {}, 0)
    assert (result.status, result.text.count("Warning")) == (0, len(limits))
    for sentence in health.limits.values():
        assert sentence in caplog.text
        assert sentence in result.text


@each_protocol
@pytest.mark.parametrize("limit", ["max_packet_size 1000", "message_size_limit 1000"])
def test_a_forecast_that_is_too_large_is_refused(tmp_path, protocol, limit):
    with Mosquitto(tmp_path, limit) as broker:
        with RunningLink(broker.url, protocol=protocol) as running:
            assert not running.publish("1" * 3000)
            sentence = running.fault(BrokerFault.PUBLISH_REFUSED)
        result = check(tmp_path, broker.url, mqtt={"protocol": protocol})
    assert (FORECAST in sentence, "size" in sentence) == (True, True)
    assert (result.status, f"refuses to publish to '{FORECAST}'" in result.text) == (1, True)


def test_a_closing_broker_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr(monitor, "RETRY_SECONDS", 3)
    with (
        Mosquitto(tmp_path, acl(tmp_path, f"topic readwrite {STATUS}"), HANGS_UP) as broker,
        RunningLink(broker.url, protocol="3.1.1") as running,
    ):
        assert not running.publish()
        acl(tmp_path, "topic readwrite streamcast/#")
        broker.reload()
        wait_for(lambda: running.publish())
        assert running.health().faults == {}


@contextmanager
def granting_one_hour(broker):
    """A proxy that adds a session expiry to each CONNACK, which Mosquitto itself never does."""
    expiry = b"\x11" + (3600).to_bytes(4)

    def pump(source, sink, is_from_broker):
        with suppress(OSError), source, sink:
            while data := source.recv(2**16):
                if is_from_broker and data[0] == 0x20:
                    lengths = bytearray(data[:5])
                    lengths[1] += len(expiry)
                    lengths[4] += len(expiry)
                    data = lengths + expiry + data[5:]
                sink.sendall(data)

    def serve(server):
        with suppress(OSError):
            while True:
                near, far = server.accept()[0], socket.create_connection((HOST, broker.port))
                for way in ((near, far, False), (far, near, True)):
                    threading.Thread(target=pump, args=way, daemon=True).start()

    with socket.create_server((HOST, 0)) as server:
        threading.Thread(target=serve, args=(server,), daemon=True).start()
        yield f"mqtt://{HOST}:{server.getsockname()[1]}"
        server.shutdown(socket.SHUT_RDWR)


def test_a_shorter_session_is_told(tmp_path, caplog):
    with Mosquitto(tmp_path) as broker, granting_one_hour(broker) as url:
        with RunningLink(url) as running:
            assert running.publish()
            sentence = running.health().limits[BrokerLimit.SHORT_SESSION]
        with RunningLink(url, session_expiry="1h") as running:
            assert running.publish()
            assert running.health() == LinkHealth()
        result = check(tmp_path, url)
    assert "keeps the session for 1h" in sentence
    assert (sentence in caplog.text, sentence in result.text) == (True, True)
