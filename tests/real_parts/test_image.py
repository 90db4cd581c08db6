"""The Dockerfile, built by buildah on a Debian base, and the unit, under a real systemd."""

import json
import subprocess
from functools import partial
from pathlib import Path

import pytest

from streamcast.demo.embedded_broker import HOST
from tests.deploy.paths import DEPLOY
from tests.real_parts.parts import HERE, PARTS, run, running
from tests.support.broker import Mosquitto, Peer
from tests.support.daemon import TOPIC, readings, site, write_config
from tests.support.ports import free_port
from tests.support.waiting import wait_for

BUILDAH = ("buildah", "--root", PARTS / "images", "--runroot", PARTS / "images-run")
ISOLATION = ("--isolation", "chroot")
OPERATOR = """
[Unit]
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force
[Service]
Type=oneshot
ExecStart=/bin/sh /operate_unit.sh
ExecStopPost=/bin/journalctl --unit streamcast --no-pager
StandardOutput=append:/report/log
"""

buildah = partial(run, *BUILDAH, stderr=None)


@pytest.fixture(scope="module")
def container():
    try:
        base = buildah("from", "scratch").strip()
        buildah("add", base, PARTS / "base", "/")
        buildah("config", "--env", "PATH=/usr/sbin:/usr/bin", base)
        buildah("commit", "--rm", base, "base")
        options = ["--build-arg", "BASE=localhost/base", "--pull-never", "--format", "docker"]
        options += ["--file", DEPLOY / "container/Dockerfile", "--tag", "streamcast"]
        buildah("build", *ISOLATION, *options, DEPLOY.parent)
        yield buildah("from", "--pull-never", "streamcast").strip()
    finally:
        buildah("rm", "--all")
        buildah("rmi", "--all", "--force")


def test_the_image_forecasts_and_passes_its_health_check(tmp_path, container):
    image = json.loads(buildah("inspect", container))["Docker"]["config"]
    assert image["User"] == "10001"
    port = free_port()
    with Mosquitto(tmp_path) as broker, Peer(broker.url) as peer:
        table = {"clock": "event", "mqtt": {"url": broker.url}, "sites": [site()]}
        config = write_config(tmp_path / "config.toml", table)
        buildah("copy", "--chmod", "644", container, config, "/etc/streamcast/config.toml")
        listen = f"STREAMCAST_METRICS__LISTEN={HOST}:{port}"
        inside = [*BUILDAH, "run", *ISOLATION, "--env", listen, container]
        with running(*inside, *image["Entrypoint"], *image["Cmd"], port=port) as process:
            wait_for(lambda: peer.messages("streamcast/daemon/north/status"))
            peer.publish(TOPIC, *readings([1500]))
            assert peer.wait_for_forecast()["points"]
            health_check = image["Healthcheck"]["Test"][1:]
            run(*inside, *(word.replace("9464", str(port)) for word in health_check))
            process.terminate()
            process.wait()


def test_systemd_starts_reloads_restarts_and_stops_the_unit(tmp_path, container):
    root = Path(buildah("mount", container).strip())
    (root / "etc/streamcast").mkdir(exist_ok=True)
    (root / "etc/systemd/system/operator.service").write_text(OPERATOR)
    command = ["systemd-nspawn", "--boot", "--directory", root, "--private-network"]
    command += ["--register=no", "--keep-unit", "--link-journal=no", "--console=pipe"]
    command += [f"--bind={tmp_path}:/report", f"--bind-ro={DEPLOY}:/deploy"]
    command += [f"--bind-ro={HERE / 'operate_unit.sh'}:/operate_unit.sh"]
    run(*command, "systemd.wants=operator.service", stdin=subprocess.DEVNULL)
    print((tmp_path / "log").read_text())
    steps = "imported started forecast reloaded refused restarted stopped revived halted"
    assert (tmp_path / "steps").read_text().split() == steps.split()
