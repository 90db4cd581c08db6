"""docs/getting-started.md, typed into a shell, on the wall clock, at the moment of the gate."""

import csv
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import cycle
from zoneinfo import ZoneInfo

import pytest

from streamcast.demo.embedded_broker import HOST
from streamcast.times import DAY, format_time
from tests.manual.pages import Page
from tests.support import farm
from tests.support.daemon import TOPIC
from tests.support.open_meteo import OpenMeteo, wind_ms
from tests.support.ports import free_port
from tests.support.tools import require
from tests.support.waiting import DEADLINE_SECONDS, wait_for

PATH = "docs/getting-started.md"
FIRST_DAY = datetime(2026, 5, 1, tzinfo=ZoneInfo("Europe/Paris"))
GATE = FIRST_DAY.replace(day=9, hour=11)
STEP, QUARTER, HOUR = (timedelta(minutes=minutes) for minutes in (10, 15, 60))

STREAMCAST = """#!{python}
import sys, time
now, shift = time.time, {timestamp} + 1 - time.time()
time.time = lambda: now() + shift
from streamcast.cli.main import main
sys.exit(main())
"""
"""The real command, but each start of it finds that the same moment has just come."""


class Terminal:
    """Only the addresses differ from the page's."""

    def __init__(self, folder, broker_url, weather_url):
        self._folder, self._broker_port = folder, broker_url.rpartition(":")[2]
        self._weather_url = weather_url
        self._http_port = str(free_port())
        self.set_clock(GATE)
        (folder / "streamcast").chmod(0o755)
        self._environment = os.environ | {
            "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}",
            "STREAMCAST_METRICS__LISTEN": f"{HOST}:{self._http_port}",
            "STREAMCAST_MQTT__URL": broker_url,
            "no_proxy": HOST,
        }

    def set_clock(self, moment):
        program = STREAMCAST.format(python=sys.executable, timestamp=moment.timestamp())
        (self._folder / "streamcast").write_text(program)

    def save_settings(self, section):
        (settings,) = section.texts("toml")
        (self._folder / "config.toml").write_text(settings)
        if "open_meteo" in settings:
            self._environment["STREAMCAST_SITES__0__WEATHER__OPEN_METEO__URL"] = self._weather_url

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


@pytest.fixture
def weather():
    with OpenMeteo() as server:
        server.today = int(GATE.timestamp()) // DAY * DAY
        yield server


@pytest.fixture
def terminal(tmp_path, broker, weather):
    require("mosquitto_sub")
    require("curl")
    return Terminal(tmp_path, broker.url, weather.url)


def times(start, end, step):
    return [start + place * step for place in range((end - start) // step)]


def utc(time):
    return format_time(int(time.timestamp()))


def windy_kw(time):
    """It follows the local server's wind, or the model would rightly drop that weather."""
    return 5 * wind_ms(time.timestamp(), height_m=100) ** 3


def write_table(path, header, rows):
    path.write_text("\n".join([header, *rows, ""]))


def write_export(path, starts):
    """In local time and in MW."""
    rows = [
        f"{start:%d.%m.%Y %H:%M};{(windy_kw(start) + noise_kw / 10) / 1000:.4f}"
        for start, noise_kw in zip(starts, cycle(farm.power_kw(days=9)), strict=False)
    ]
    write_table(path, "Date;Power (MW)", rows)


def write_provider(path, first_day):
    """A run for three days each morning, which is a fifth too high."""
    rows = [
        f"{utc(issued)},{utc(start)},acme,{1.2 * windy_kw(start + HOUR / 2):.0f}"
        for issued in times(first_day + 8 * HOUR, GATE + 24 * HOUR, 24 * HOUR)
        for start in times(issued, issued + 72 * HOUR, HOUR)
    ]
    write_table(path, "issued_at,start,source,power_kw", rows)


def write_prices(path, starts):
    rows = [f"{utc(start)},80,{60 + start.hour * 2}" for start in starts]
    write_table(path, "start,price,imbalance_price", rows)


def take_forecast(terminal):
    over_mqtt, over_http, *_ = Page(PATH, "Take the results").commands()
    forecast = json.loads(terminal.run(over_mqtt))
    assert json.loads(terminal.run(over_http)) == forecast
    return forecast


def take_schedule(terminal):
    *_, over_mqtt, as_file = Page(PATH, "Take the results").commands()
    message = json.loads(terminal.run(over_mqtt))
    points = message["points"]
    assert message["issued_at"] == "2026-05-09T09:00:00Z"
    assert (len(points), points[0]["start"]) == (96, "2026-05-09T22:00:00Z")
    filed_kw = [
        1000 * float(row["value_mw"]) for row in csv.DictReader(terminal.run(as_file).splitlines())
    ]
    assert filed_kw == pytest.approx([point["value"] for point in points], abs=1)
    return message


def test_a_farm_with_scada(tmp_path, terminal, peer, weather):
    way = Page(PATH, "A farm with SCADA")
    *preparations, backtest, check, load, run = way.commands()
    (reading,) = way.texts("json")
    terminal.save_settings(way)
    write_export(tmp_path / "export.csv", times(FIRST_DAY, GATE - STEP, STEP))

    for line in preparations:
        terminal.run(line)
    assert "day-ahead" in terminal.run(backtest)
    assert "Forecast wind" in (tmp_path / "results/report.html").read_text()

    with terminal.started(check) as checking:
        assert any("Listening" in line for line in checking.stdout)
        # It says so as it subscribes, so the first reading may come too soon.
        while checking.poll() is None:
            peer.publish(TOPIC, reading)
            time.sleep(0.2)
        assert (checking.returncode, "1520.5" in checking.stdout.read()) == (0, True)

    terminal.run(load)
    peer.publish(TOPIC, reading, retain=True)
    with terminal.started(run):
        schedule, forecast = take_schedule(terminal), take_forecast(terminal)
        wait_for(lambda: any("run" not in query for query in weather.queries), "live weather")

    assert (schedule["status"], forecast["status"]) == ("ok", "ok")
    assert "ecmwf_ifs" in [used["source"] for used in forecast["weather"]]
    examples = map(json.loads, Page("docs/messages.md").texts("json"))
    example = next(each for each in examples if "schedule" in each)
    assert example.keys() == schedule.keys()
    assert example["points"][0].keys() == schedule["points"][0].keys()


def test_a_trader_with_meter_data_and_a_provider(tmp_path, terminal, peer):
    way = Page(PATH, "A trader with meter data and a provider")
    *preparations, backtest, load, run, load_more, report = way.commands()
    terminal.save_settings(way)
    first_day, today, later = (GATE.replace(hour=0) + days * 24 * HOUR for days in (-11, 0, 2))
    for prefix, period in {"": (first_day, today), "next-": (today, later)}.items():
        write_export(tmp_path / f"{prefix}meter.csv", times(*period, QUARTER))
        write_prices(tmp_path / f"{prefix}prices.csv", times(*period, QUARTER))
    write_provider(tmp_path / "acme.csv", first_day)

    for line in preparations:
        terminal.run(line)
    expected = terminal.run(backtest)
    terminal.run(load)
    with terminal.started(run) as daemon:
        schedule, forecast = take_schedule(terminal), take_forecast(terminal)
        daemon.terminate()
        assert daemon.wait(DEADLINE_SECONDS) == 0
    terminal.set_clock(later)
    terminal.run(load_more)
    settled = terminal.run(report)

    for summary in (expected, settled):
        assert "acme" in summary
        assert "earned" in summary.lower()
    assert (forecast["status"], forecast["reasons"]) == ("degraded", ["no_feed"])
    assert forecast["inputs"] == ["providers"]
    assert schedule["reasons"] == ["no_feed"]


def test_a_new_farm_with_coordinates_alone(terminal):
    way = Page(PATH, "A new farm with coordinates alone")
    (run,) = way.commands()
    terminal.save_settings(way)

    with terminal.started(run):
        forecast = take_forecast(terminal)

    assert (forecast["status"], forecast["inputs"]) == ("warming_up", ["weather"])
    assert forecast["points"][-1]["end"] == "2026-05-16T09:00:00Z"
