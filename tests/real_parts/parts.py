"""The programs that `make real-parts` installs, each run on loopback for one `with` block."""

import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

from streamcast.demo.embedded_broker import HOST
from tests.support.broker import is_listening
from tests.support.ports import free_port
from tests.support.waiting import wait_for

HERE = Path(__file__).parent
PARTS = Path(os.environ.get("REAL_PARTS", "build/real-parts")).resolve()
NODE_MODULES = PARTS / "node/node_modules"


def run(*command, **options):
    """To its end, which must be a success. Gives all that it printed."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    done = subprocess.run([*map(str, command)], timeout=1800, **pipes | options)
    assert done.returncode == 0, done.stdout
    return done.stdout


@contextmanager
def running(*command, port=None, env=None, **options):
    """With a `port`, the block begins once it listens there."""
    env = os.environ | {"NODE_PATH": str(NODE_MODULES)} | (env or {})
    with subprocess.Popen([*map(str, command)], env=env, process_group=0, **options) as process:
        try:
            if port:
                wait_for(lambda: process.poll() is not None or is_listening(port), command[0])
                assert process.poll() is None
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def aedes():
    port = free_port()
    script = f"require('net').createServer(require('aedes')().handle).listen({port}, '{HOST}')"
    with running("node", "-e", script, port=port):
        yield f"mqtt://{HOST}:{port}"


@contextmanager
def rabbitmq(directory, *settings):
    port, names_port, programs = free_port(), free_port(), PARTS / "rabbitmq/bin"
    lines = [f"mqtt.listeners.tcp.1 = {HOST}:{port}", "listeners.tcp = none", *settings]
    lines += [f"distribution.listener.interface = {HOST}", "log.console = true"]
    (directory / "rabbitmq.conf").write_text("\n".join(lines) + "\n")
    (directory / "plugins").write_text("[rabbitmq_mqtt].\n")
    env = {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "HOME": str(directory),
        "ERL_EPMD_PORT": str(names_port),
        "RABBITMQ_NODENAME": "rabbit@localhost",
        "RABBITMQ_DIST_PORT": str(free_port()),
        "RABBITMQ_CONFIG_FILE": str(directory / "rabbitmq.conf"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(directory / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(directory / "data"),
        "RABBITMQ_LOG_BASE": str(directory / "log"),
    }
    with (
        running(programs / "epmd", "-address", HOST, port=names_port, env=env),
        running(programs / "rabbitmq-server", port=port, env=env),
    ):
        yield f"mqtt://{HOST}:{port}"
