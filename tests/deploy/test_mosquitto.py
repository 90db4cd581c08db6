"""The recipes in the docs work on the shipped Mosquitto settings and ACL."""

import re
import shlex
import subprocess
import tomllib
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from streamcast.demo.embedded_broker import HOST
from streamcast.ingest.syntax.items import MAX_PAYLOAD_BYTES
from tests.deploy.paths import DEPLOY
from tests.manual.pages import PAGES
from tests.support.broker import Mosquitto, Peer
from tests.support.daemon import TOPIC, DaemonProcess, site
from tests.support.gateways import DBIRTH, GATEWAYS
from tests.support.link import PROTOCOLS, RunningLink, check, identity
from tests.support.tools import require
from tests.support.waiting import wait_for

PLANNERS = ("plan", "forecasts", "prices")
TEXT = "\n".join(page.text for page in PAGES)


def tables_with_a_topic(value):
    if isinstance(value, dict) and "topic" in value:
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from tables_with_a_topic(part)


BLOCKS = [text for page in PAGES for text in page.texts("toml")]
BLOCKS.append((DEPLOY.parent / "config.toml").read_text(encoding="utf-8"))
RECIPES = list(tables_with_a_topic([tomllib.loads(block) for block in BLOCKS]))


def an_instance(topic_filter):
    return re.sub("[+#]", "DBIRTH" if topic_filter.startswith("spBv1.0") else "T01", topic_filter)


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    """Only its paths and its listener differ."""
    directory = tmp_path_factory.mktemp("shipped")
    require("mosquitto_passwd")
    subprocess.run(["sh", DEPLOY / "mosquitto/make-passwords.sh", directory], check=True)
    text = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    text = text.replace("/mosquitto/config", str(DEPLOY / "mosquitto"))
    text = re.sub("/mosquitto/(secrets|data)", str(directory), text).replace("listener 1883", "")
    with Mosquitto(directory, *text.splitlines()) as broker, ExitStack() as stack:

        def login(user):
            return {"username": user, "password": (directory / user).read_text()}

        def peer(user):
            def prepare(client):
                client.username_pw_set(**login(user))

            return stack.enter_context(Peer(broker.url, "nothing", prepare))

        yield SimpleNamespace(
            url=broker.url,
            port=broker.port,
            login=login,
            scada=peer("scada"),
            planner=peer("planner"),
        )


def running_link(shipped, name, filters=(TOPIC,), **mqtt):
    known_as = identity(filters=filters, client_id=name)
    return RunningLink(shipped.url, known_as, **shipped.login("streamcast"), **mqtt)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_topic_in_the_docs_gets_through(shipped, protocol):
    filters = sorted(
        {recipe["topic"] for recipe in RECIPES}
        | {f"{branch}/north" for branch in (*PLANNERS, "weather")}
    )
    topics = set(map(an_instance, filters))
    with running_link(shipped, f"topics{protocol}", filters, protocol=protocol) as running:
        running.subscribed()
        for topic in topics:
            (shipped.planner if topic.partition("/")[0] in PLANNERS else shipped.scada).publish(
                topic, "1"
            )

        def unheard():
            return topics - {message.topic for message in running.received()}

        wait_for(lambda: not unheard(), unheard)
        for own in ("north/forecast", "coast/forecast", "north/schedule/day", "north/draft/day"):
            assert running.publish(topic=f"streamcast/{own}")
        assert running.request("spBv1.0/farm/NCMD/edge", b"rebirth")
        assert (running.health().faults, running.health().limits) == ({}, {})


def test_the_daemon_reads_each_gateway_by_its_recipe_and_check_agrees(shipped, tmp_path):
    payloads = {name: payload for name, (_, payload) in GATEWAYS.items()} | {"sparkplug": DBIRTH}
    recipes = {recipe.get("format"): recipe for recipe in reversed(RECIPES)}
    recipes = {name: recipe for name, recipe in recipes.items() if name in payloads}
    assert {"kepware", "sparkplug"} <= recipes.keys()
    common = {"readings": "samples", "model": "persistence"}
    sites = [site(name, inputs=[recipe], **common) for name, recipe in recipes.items()]
    mqtt = shipped.login("streamcast")
    with DaemonProcess(tmp_path, shipped.url, mqtt=mqtt, sites=sites) as daemon:
        for name, recipe in recipes.items():
            shipped.scada.publish(an_instance(recipe["topic"]), payloads[name])
            daemon.wait_for_metric("readings_total", 1, site=name)
        result = check(tmp_path, shipped.url, mqtt=mqtt, sites=sites)
        assert "ERROR" not in daemon.log()
    assert result.status == 0, result.text


@pytest.mark.parametrize("command", re.findall(r"mosquitto_pub -[^`\n]*", TEXT))
def test_each_publishing_command_in_the_docs_is_allowed(shipped, command):
    words = shlex.split(command.rstrip("\\"))
    assert "-u" in words, "without a login, the shipped broker drops the message"
    user, topic = (words[words.index(flag) + 1] for flag in ("-u", "-t"))
    options = ["-h", HOST, "-p", str(shipped.port), "-V", "5", "-q", "1", "-n", "-t", topic]
    options += ["-u", user, "-P", shipped.login(user)["password"]]
    result = subprocess.run([require("mosquitto_pub"), *options], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_qos_0_waits_for_an_absent_daemon_and_the_largest_message_fits(shipped):
    with running_link(shipped, "absent") as running:
        running.subscribed()
    shipped.scada.client.publish(TOPIC, b"1", qos=0)
    shipped.scada.publish(TOPIC, bytes(MAX_PAYLOAD_BYTES))
    with running_link(shipped, "absent") as running:
        wait_for(lambda: len(running.received()) == 2, "both messages")
        assert [len(message.payload) for message in running.received()] == [1, MAX_PAYLOAD_BYTES]


@pytest.mark.parametrize(
    ("user", "topic"),
    [
        ("scada", "streamcast/north/forecast"),
        ("scada", "plan/north"),
        ("planner", TOPIC),
        ("streamcast", TOPIC),
        ("streamcast", "spBv1.0/farm/DCMD/edge/T01"),
    ],
)
def test_each_user_writes_only_its_own_topics(shipped, user, topic):
    with RunningLink(shipped.url, identity(client_id=user), **shipped.login(user)) as running:
        assert not running.publish(topic=topic)
