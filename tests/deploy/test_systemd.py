import os
import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from streamcast.cli.main import main
from tests.deploy.paths import DEPLOY
from tests.support import farm
from tests.support.broker import Peer, any_broker
from tests.support.daemon import TOPIC, DaemonProcess, readings
from tests.support.tools import require
from tests.support.waiting import DEADLINE_SECONDS

UNIT = DEPLOY / "systemd/streamcast.service"
HANG_AT_THE_FIRST_INTERVAL = """
import sys, threading
from streamcast.cli.main import main
from streamcast.engine.site import SiteEngine
SiteEngine.apply = lambda *_: threading.Event().wait()
sys.exit(main())
"""


def analyze(*arguments):
    command = [require("systemd-analyze"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def allowed_system_calls():
    groups = {}
    for block in analyze("syscall-filter").split("\n\n"):
        name, *members = re.sub(r"#.*", "", block).split() or [""]
        groups[name] = members

    def expand(names):
        return {c for n in names for c in (expand(groups[n]) if n.startswith("@") else [n])}

    allowed = set()
    for denies, names in re.findall(r"^SystemCallFilter=(~?)(.*)", UNIT.read_text(), re.MULTILINE):
        allowed = allowed - expand(names.split()) if denies else allowed | expand(names.split())
    # SQLite changes its files' owner only when run by root, which the service never is.
    return allowed | ({"fchown"} if os.geteuid() == 0 else set())


@pytest.fixture
def manager():
    """The socket on which systemd would listen. Not in tmp_path, which can be too long for one."""
    with (
        tempfile.TemporaryDirectory() as directory,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener,
    ):
        listener.bind(f"{directory}/notify")
        listener.settimeout(DEADLINE_SECONDS)
        yield listener


def test_the_sandbox_scores_2_or_lower():
    verdict = analyze("security", "--offline=true", UNIT)
    assert float(re.search(r"Overall exposure level .*: (\d+\.\d)", verdict)[1]) <= 2.0


def test_systemd_understands_every_line(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/streamcast/bin/streamcast", sys.executable))
    assert UNIT.name not in analyze("verify", unit)


def test_code_compiles_and_forecasts_under_the_units_filter(tmp_path, manager):
    cache = tmp_path / "cache"
    command = (Path(__file__).with_name("confined.py"), ",".join(allowed_system_calls()))
    env = {"NUMBA_CACHE_DIR": str(cache), "NOTIFY_SOCKET": manager.getsockname()}
    with (
        any_broker(tmp_path) as broker,
        Peer(broker.url) as plant,
        DaemonProcess(tmp_path, broker.url, env=env, command=command) as daemon,
    ):
        assert manager.recv(99) == b"READY=1"
        plant.publish(TOPIC, *readings(farm.power_kw(days=5)))
        daemon.wait_for_metric("status", 1, status="ok")
        assert daemon.get("/")[0] == 200
        validate, signal = re.findall(r"^ExecReload=(.*)", UNIT.read_text(), re.MULTILINE)
        assert main([*validate.split()[1:-1], str(daemon.config)]) == 0
        subprocess.run(signal.replace("$MAINPID", str(daemon.process.pid)).split(), check=True)
        said = [manager.recv(99).split()[0] for _ in range(3)]
        assert said == [b"RELOADING=1", b"STATUS=", b"READY=1"]
        assert daemon.metric("reloads_total") == 1
        assert daemon.stop() == 0
        assert manager.recv(99) == b"STOPPING=1"
    assert list(cache.rglob("*.nbc"))


def test_the_watchdog_is_fed_only_while_the_daemon_makes_progress(tmp_path, manager):
    env = {"NOTIFY_SOCKET": manager.getsockname(), "WATCHDOG_USEC": "400000"}
    command = ("-c", HANG_AT_THE_FIRST_INTERVAL)
    with (
        any_broker(tmp_path) as broker,
        Peer(broker.url) as plant,
        DaemonProcess(tmp_path, broker.url, env=env, command=command, stuck_after="2s") as daemon,
    ):
        assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        plant.publish(TOPIC, *readings([100]))
        daemon.wait_for(lambda: daemon.get("/healthz")[0] == 503, "the failed health check")
        manager.settimeout(1)
        with pytest.raises(TimeoutError):
            # What is queued comes at once. A daemon that went on feeding would never pause.
            [manager.recv(99) for _ in range(600)]
