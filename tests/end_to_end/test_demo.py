import json
import os
import re
import signal
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from streamcast.daemon.mqtt.connection import Hello, connect
from streamcast.demo import made_up
from streamcast.demo.embedded_broker import HOST, EmbeddedBroker
from streamcast.settings.mqtt import MqttSettings
from tests.support.broker import Peer
from tests.support.daemon import patched, streamcast
from tests.support.ports import free_port
from tests.support.waiting import DEADLINE_SECONDS, wait_for


def get(port, path):
    with closing(HTTPConnection(HOST, port, timeout=DEADLINE_SECONDS)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read().decode()


def assert_only_the_real_site_is_scored(port):
    real, other = (get(port, f"/?site={site}") for site in ("la-haute-borne", "made-up"))
    subjects = ("Energy by day", "Storm warning", "Its draft", "Money: day-ahead", "made-up-cheap")
    assert [part for part in ("are made up for the demo", *subjects) if part not in other] == []
    for figure in ("Skill, past week", "Accuracy by lead"):
        assert (figure in real, figure in other) == (True, False)
    skills = re.findall(
        r'^streamcast_\w*skill\w*{.*site="(.*?)".* -?\d', get(port, "/metrics"), re.M
    )
    assert set(skills) == {"la-haute-borne"}
    scores = json.loads(get(port, "/api/v1/sites/made-up/scores"))
    assert not re.search(r'skill\w*": -?\d', json.dumps(scores))


def test_the_demo_shows_the_product_over_mqtt_and_leaves_nothing_behind(tmp_path):
    env = os.environ | {"TMPDIR": str(tmp_path), "STREAMCAST_STATE_DIR": str(tmp_path / "real")}
    command = [sys.executable, "-m", "streamcast", "demo"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, env=env, **options) as demo:
        try:
            shown = ""
            while "made-up outage:" not in shown:
                line = demo.stdout.readline()
                assert line, demo.stderr.read()
                shown += line
            page_port = int(re.search(r"page +http://127.0.0.1:(\d+)/", shown)[1])
            assert_only_the_real_site_is_scored(page_port)
            with Peer(re.search(r"mqtt://[\d.:]+", shown)[0]) as peer:
                assert len(peer.wait_for_forecast("la-haute-borne", status="ok")["points"]) == 24
                twin = peer.wait_for_forecast(made_up.SITE)
                topic = re.search(r"topic (\S+/schedule/\S+)", shown)[1]
                assert len(wait_for(lambda: peer.messages(topic))[0]["points"]) == 24
            demo.send_signal(signal.SIGINT)
            rest, errors = demo.communicate(timeout=DEADLINE_SECONDS)
        finally:
            demo.kill()
    assert (demo.returncode, errors) == (0, "")
    assert twin["weather"][0]["source"] == "made-up"
    assert {"power", "weather", "providers"} <= set(twin["inputs"])
    assert all(
        text in shown for text in (" ok ", "made-up wind, m/s", "chance of a stop", "filed, kW")
    )
    assert "schedule for 2014-01-07" in shown, "the day of the storm and the outage"
    assert "Skill over persistence" in rest
    assert list(tmp_path.iterdir()) == []


def test_the_embedded_broker_sends_a_client_only_what_it_subscribed_to():
    with EmbeddedBroker(free_port()) as broker, Peer(broker.url, "#") as first:
        first.publish("status", {"status": "online"}, retain=True)
        first.publish("forecast", {"site": "north"}, retain=True)
        with Peer(broker.url, "forecast") as second:
            wait_for(lambda: second.messages("forecast"), "the retained message")
            assert second.messages("status") == []


def test_the_embedded_broker_moves_a_session_to_its_new_connection():
    with EmbeddedBroker(free_port()) as broker, Peer(broker.url) as plant:
        settings = MqttSettings(url=broker.url, protocol="3.1.1")
        old, new = (connect(settings, Hello("daemon", keeps_session=True)) for _ in range(2))
        new.client.subscribe("power", qos=1)
        wait_for(lambda: plant.publish("power", "1") or (new.poll(0.1) and new.received))
        assert new.received[0].payload == b"1"
        old.close()
        new.close()


def test_the_embedded_broker_ends_an_mqtt_5_attempt_by_itself():
    with EmbeddedBroker(port := free_port()):
        client = Client(CallbackAPIVersion.VERSION2, "daemon", protocol=MQTTv5)
        client.will_set("status", "offline")
        client.connect(HOST, port, keepalive=0)
        wait_for(lambda: client.loop(0.1), "the broker to hang up")
        assert not client.is_connected()


def test_the_demo_ends_after_its_duration():
    result = streamcast("demo", "--duration", "1s")
    assert (result.returncode, result.stderr) == (0, "")


def test_without_the_extra_the_demo_says_what_to_install():
    command = [sys.executable, *patched("import sys; sys.modules['amqtt'] = None"), "demo"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert 'pip install ".[demo]"' in result.stderr
