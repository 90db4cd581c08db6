"""The files are linted, and their commands run outside containers. tests/real_parts builds one."""

import getpass
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import yaml

from streamcast.demo.embedded_broker import HOST
from streamcast.settings.config import load_settings
from streamcast.web.access import Access
from tests.deploy.paths import DEPLOY
from tests.support.broker import Peer
from tests.support.ports import free_port
from tests.support.tools import require
from tests.support.waiting import wait_for

DOCKERFILE = DEPLOY / "container/Dockerfile"
COMPOSE = DEPLOY / "compose.yaml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
PROGRAMS = Path(sys.executable).parent


def succeeds(*command, **options):
    return subprocess.run(command, **options).returncode == 0


def instruction(name):
    """The last of that name, which is written as a JSON list."""
    text = DOCKERFILE.read_text().replace("\\\n", "")
    return json.loads(re.findall(rf"^{name} .*?(\[.*\])$", text, re.MULTILINE)[-1])


def test_hadolint_finds_nothing():
    assert succeeds(PROGRAMS / "hadolint", DOCKERFILE)


def test_compose_accepts_the_file():
    assert succeeds(require("docker-compose"), "--file", COMPOSE, "config", "--quiet")


def test_ports_are_on_loopback_and_mounted_files_exist():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        sources = [volume.partition(":")[0] for volume in service["volumes"]]
        assert all((DEPLOY / source).exists() for source in sources if source.startswith("."))


def test_the_daemon_answers_prometheus_but_no_foreign_host_name():
    """In its container it listens on every address, so it cannot tell that the port is local."""
    metrics = load_settings(DEPLOY / "container/config.toml").metrics
    (job,) = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["scrape_configs"]
    access = Access(lambda: metrics, "0.0.0.0", is_local=False)

    def is_answered(host):
        return access.refusal({"method": "GET", "headers": [(b"host", host.encode())]}) is None

    assert all(map(is_answered, [*job["static_configs"][0]["targets"], "localhost:9464"]))
    assert not is_answered("other.example:9464")


def test_broker_daemon_and_replay_work_together_as_compose_starts_them(tmp_path):
    broker_port, http_port = free_port(), free_port()
    changes = {
        "listener 1883": f"user {getpass.getuser()}\nlistener {broker_port} {HOST}",
        "exec mosquitto": f"exec {require('mosquitto')}",
        "mqtt://mosquitto": f"mqtt://{HOST}",
        "/mosquitto/": f"{tmp_path}/",
        "/secrets/": f"{tmp_path}/secrets/",
        "1883": str(broker_port),
        "9464": str(http_port),
    }

    def local(text):
        return re.sub("|".join(changes), lambda found: changes[found[0]], text)

    shutil.copytree(DEPLOY / "mosquitto", tmp_path / "config")
    for name in ("secrets", "data"):
        (tmp_path / name).mkdir()
    for source, copy in (
        (DEPLOY / "mosquitto/mosquitto.conf", tmp_path / "config/mosquitto.conf"),
        (DEPLOY / "container/config.toml", tmp_path / "config.toml"),
    ):
        copy.write_text(local(source.read_text()))
    path = {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}

    def is_healthy(command):
        return succeeds(*map(local, command), env=os.environ | path)

    with ExitStack() as stack:

        def start(command, environment):
            env = os.environ | path | {key: local(value) for key, value in environment.items()}
            process = subprocess.Popen([*map(local, command)], cwd=tmp_path, env=env)
            stack.enter_context(process)
            stack.callback(process.kill)

        require("mosquitto_sub")
        start(SERVICES["mosquitto"]["command"], {})
        wait_for(lambda: is_healthy(SERVICES["mosquitto"]["healthcheck"]["test"][1:]), "the broker")
        anyone = stack.enter_context(Peer(f"mqtt://{HOST}:{broker_port}", subscribe="#"))
        anyone.publish("streamcast/forged/forecast", {"status": "ok"})

        assert not is_healthy(instruction("HEALTHCHECK"))
        entry, replay = instruction("ENTRYPOINT"), SERVICES["replay"]
        start(entry + instruction("CMD"), {"STREAMCAST_METRICS__LISTEN": f"{HOST}:9464"})
        start(entry + replay["command"], replay["environment"])
        anyone.wait_for_forecast("la-haute-borne")
        assert is_healthy(instruction("HEALTHCHECK"))
        assert anyone.forecasts("forged") + anyone.messages("scada/la-haute-borne/power") == []
