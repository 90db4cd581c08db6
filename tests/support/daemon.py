"""The real daemon in a process of its own."""

import json
import os
import subprocess
import sys
import textwrap
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from streamcast.demo.embedded_broker import HOST
from streamcast.times import format_time
from tests.support import farm
from tests.support.ports import free_port
from tests.support.waiting import DEADLINE_SECONDS, wait_for

TOPIC = "scada/north/power"
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def site(name="north", **keys):
    inputs = [{"topic": f"scada/{name}/power"}]
    return {"id": name, "capacity_kw": farm.CAPACITY_KW, "inputs": inputs} | keys


def readings(values, start=farm.START, step=farm.STEP):
    """A message for each value that is not NaN."""
    return [
        {"timestamp": format_time(start + row * step), "power_kw": float(value)}
        for row, value in enumerate(values)
        if value == value
    ]


def issue_time(intervals):
    """That of the forecast that follows so many of the bundled farm's intervals."""
    return format_time(farm.START + intervals * farm.STEP)


def patched(source):
    """A `command` for DaemonProcess that runs Python source first, to stage a fault."""
    main = "import sys; from streamcast.cli.main import main; sys.exit(main())"
    return ("-c", f"{textwrap.dedent(source)}\n{main}")


def clock_at(start, speed=1):
    """A `command` for a daemon whose wall clock shows `start` as it starts."""
    return patched(f"""
        import time
        began = time.monotonic()
        time.time = lambda: {start} + {speed} * (time.monotonic() - began)
    """)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, default=str)


def write_config(path, table):
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in table.items()))
    return path


def streamcast(*arguments, **options):
    """Run a command to its end."""
    command = [sys.executable, "-m", "streamcast", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


class DaemonProcess:
    """`keys` are top-level settings. By default: the event clock, and one site named north."""

    def __init__(self, directory, url, *, env=None, command=("-m", "streamcast"), **keys):
        self.port = free_port()
        self.state_dir = directory / "state"
        self.config = directory / f"config-{self.port}.toml"
        self.process = None
        self._log = self.config.with_suffix(".log")
        self._command = [sys.executable, *command, "run", "--config", self.config]
        self._env = os.environ | (env or {})
        self._table = {
            "clock": "event",
            "metrics": {"listen": f"{HOST}:{self.port}"},
            "sites": [site()],
        }
        self.configure(**keys | {"mqtt": {"url": url} | keys.get("mqtt", {})})

    def __enter__(self):
        try:
            return self if self.process else self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()
        if self._log.exists():
            print(self.log())  # which pytest shows if the test fails

    def configure(self, **keys):
        """For the next start."""
        self._table |= keys
        write_config(self.config, self._table)

    def start(self, ready=True):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._command, stderr=log, env=self._env)
        if ready:
            self.wait_for(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self

    def stop(self):
        """By SIGTERM. Gives the exit status."""
        self.process.terminate()
        return self.process.wait(DEADLINE_SECONDS)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def log(self):
        return self._log.read_text()

    def get(self, path):
        """The status and the body; the status is None while nothing listens."""
        try:
            with _HTTP.open(f"http://{HOST}:{self.port}{path}", timeout=60) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name, **labels):
        """The sum of the samples with these labels, or None. The name is without its prefix."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == f"streamcast_{name}" and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def wait_for(self, condition, what="the condition"):
        def is_met():
            assert self.process.poll() is None, f"the daemon exited:\n{self.log()}"
            return condition()

        return wait_for(is_met, lambda: f"{what}:\n{self.log()}")

    def wait_for_log(self, text):
        self.wait_for(lambda: text in self.log(), repr(text))

    def wait_for_metric(self, name, value, **labels):
        self.wait_for(lambda: self.metric(name, **labels) == value, f"{name} = {value}")
