"""docs/getting-started.md, typed into a shell, on the wall clock, at the moment of the gate."""

import csv
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from streamcast.demo.embedded_broker import HOST
from streamcast.times import DAY
from tests.manual.pages import Page
from tests.support import farm
from tests.support.broker import Peer, any_broker
from tests.support.daemon import TOPIC
from tests.support.open_meteo import OpenMeteo, wind_ms
from tests.support.ports import free_port
from tests.support.tools import require
from tests.support.waiting import DEADLINE_SECONDS, wait_for

PAGE = Page("docs/getting-started.md")
FIRST_DAY = datetime(2026, 5, 1, tzinfo=ZoneInfo("Europe/Paris"))
GATE = FIRST_DAY.replace(day=9, hour=11)
STEP = timedelta(seconds=farm.STEP)

STREAMCAST = f"""#!{sys.executable}
import sys, time
now, shift = time.time, {GATE.timestamp()} + 1 - time.time()
time.time = lambda: now() + shift
from streamcast.cli.main import main
sys.exit(main())
"""
"""The real command, but each start of it finds that the gate has just come."""


class Terminal:
    """Only the addresses differ from the page's."""

    def __init__(self, folder, broker_url, weather_url):
        self._folder, self._broker_port = folder, broker_url.rpartition(":")[2]
        self._http_port = str(free_port())
        (folder / "streamcast").write_text(STREAMCAST)
        (folder / "streamcast").chmod(0o755)
        self._environment = os.environ | {
            "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}",
            "STREAMCAST_METRICS__LISTEN": f"{HOST}:{self._http_port}",
            "STREAMCAST_MQTT__URL": broker_url,
            "STREAMCAST_SITES__0__WEATHER__OPEN_METEO__URL": weather_url,
            "STREAMCAST_SITES__0__WEATHER__OPEN_METEO__ARCHIVE_URL": weather_url,
            "no_proxy": HOST,
        }

    @contextmanager
    def started(self, line):
        ports = {"1883": self._broker_port, "9464": self._http_port}
        line = next((line.replace(a, b) for a, b in ports.items() if a in line), line)
        options = {"cwd": self._folder, "env": self._environment, "stdout": subprocess.PIPE}
        with subprocess.Popen(f"exec {line}", shell=True, text=True, **options) as process:
            try:
                yield process
            finally:
                process.kill()

    def run(self, line):
        with self.started(line) as process:
            output, _ = process.communicate(timeout=5 * DEADLINE_SECONDS)
        assert process.returncode == 0, line
        return output


def write_export(path):
    """In local time and in MW, up to the interval that the page's live reading is for.

    The power follows the stand-in's wind, or the model would rightly drop that weather.
    """
    rows = ["Date;Power (MW)\n"]
    for row, noise_kw in enumerate(farm.power_kw(days=9)[: (GATE - FIRST_DAY) // STEP - 1]):
        start = FIRST_DAY + row * STEP
        power_kw = 5 * wind_ms(start.timestamp(), height_m=100) ** 3 + noise_kw / 10
        rows.append(f"{start:%d.%m.%Y %H:%M};{power_kw / 1000:.4f}\n")
    path.write_text("".join(rows))


def test_an_export_becomes_a_live_schedule(tmp_path):
    require("mosquitto_sub")
    require("curl")
    lines = "".join(PAGE.texts("sh")).splitlines()
    *preparations, backtest, check, load, run, over_mqtt, over_http, from_state = lines
    (reading,), (settings,) = PAGE.texts("json"), PAGE.texts("toml")
    write_export(tmp_path / "export.csv")
    (tmp_path / "config.toml").write_text(settings)

    with any_broker(tmp_path) as broker, Peer(broker.url) as plant, OpenMeteo() as weather:
        weather.today = int(GATE.timestamp()) // DAY * DAY
        terminal = Terminal(tmp_path, broker.url, weather.url)
        for line in preparations:
            terminal.run(line)
        assert "day-ahead" in terminal.run(backtest)
        report = (tmp_path / "results/report.html").read_text()
        assert "Forecast wind" in report.partition("<details open")[2]

        with terminal.started(check) as checking:
            assert any("Listening" in line for line in checking.stdout)
            # It says so as it subscribes, so the first reading may come too soon.
            while checking.poll() is None:
                plant.publish(TOPIC, reading)
                time.sleep(0.2)
            assert (checking.returncode, "1520.5" in checking.stdout.read()) == (0, True)

        terminal.run(load)
        plant.publish(TOPIC, reading, retain=True)
        with terminal.started(run):
            message = json.loads(terminal.run(over_mqtt))
            tables = [terminal.run(line).splitlines() for line in (over_http, from_state)]
            forecast = plant.wait_for_forecast(issued_at=message["issued_at"])
            wait_for(lambda: any("run" not in query for query in weather.queries), "live weather")

    assert (message["status"], message["issued_at"]) == ("ok", "2026-05-09T09:00:00Z")
    assert "ecmwf_ifs" in [used["source"] for used in forecast["weather"]]
    blocks = [(point["start"], point["value"]) for point in message["points"]]
    assert (len(blocks), blocks[0][0]) == (96, "2026-05-09T22:00:00Z")
    for table in tables:
        assert [(row["start"], float(row["value"])) for row in csv.DictReader(table)] == blocks
    examples = map(json.loads, Page("docs/messages.md").texts("json"))
    example = next(each for each in examples if "schedule" in each)
    assert example.keys() == message.keys()
    assert example["points"][0].keys() == message["points"][0].keys()
