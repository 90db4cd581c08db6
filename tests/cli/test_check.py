import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from streamcast.cli.check_report import Report
from streamcast.demo.embedded_broker import HOST
from tests.support import feed
from tests.support.broker import Mosquitto, Peer, any_broker
from tests.support.daemon import TOPIC, DaemonProcess, readings, site, streamcast, write_config
from tests.support.feed import T0
from tests.support.gateways import DDATA, GATEWAYS, OPEN_METEO
from tests.support.ports import free_port


@contextmanager
def checking(config, messages):
    """Is listening within the block. Afterwards, what it printed is in the list."""
    options = ["--config", config, "--duration", "2min", "--messages", str(messages)]
    command = [sys.executable, "-m", "streamcast", "check", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any("Listening" in line for line in process.stdout)
            printed = []
            yield printed
            printed.append(process.stdout.read())
            assert process.wait() == 0
        finally:
            process.kill()


def test_it_shows_each_message_and_leaves_a_running_daemon_alone(tmp_path):
    with (
        any_broker(tmp_path) as broker,
        DaemonProcess(tmp_path, broker.url, sites=[site(model="persistence")]) as daemon,
        Peer(broker.url) as peer,
    ):
        status = daemon.wait_for(lambda: peer.messages("streamcast/daemon/north/status"))
        first, second = readings([1520.5, 7])
        with checking(daemon.config, messages=3) as printed:
            peer.publish(TOPIC, first, "\x1b[2Jjunk", "-9999")
        peer.publish(TOPIC, second)
        peer.wait_for_forecast(issued_at="2014-01-01T00:20:00Z")
        assert peer.messages("streamcast/daemon/north/status") == status
    assert "north: power 1520.5 kW for the 10min from 2014-01-01T00:00:00Z" in printed[0]
    assert r"rejected as malformed: '\x1b[2Jjunk' is not a number" in printed[0]
    assert "1 rejected as implausible" in printed[0]
    assert "\x1b" not in printed[0]


def config_for(directory, url):
    return write_config(directory / "config.toml", {"mqtt": {"url": url}, "sites": [site()]})


def test_a_silent_broker_is_explained_and_no_state_is_made(tmp_path):
    with any_broker(tmp_path) as broker:
        config = config_for(tmp_path, broker.url)
        result = streamcast("check", "--config", config, "--duration", "1s", cwd=tmp_path)
    assert (result.returncode, "Nothing arrived" in result.stdout) == (0, True)
    assert not (tmp_path / "state").exists()


def test_a_refused_login_fails(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous false") as broker:
        result = streamcast("check", "--config", config_for(tmp_path, broker.url))
    assert (result.returncode, "refused the login" in result.stderr) == (1, True)


@pytest.mark.parametrize(("duration", "status"), [("0s", 0), ("5s", 1), ("soon", 2)])
def test_without_a_broker(tmp_path, duration, status):
    config = config_for(tmp_path, f"mqtt://{HOST}:{free_port()}")
    result = streamcast("check", "--config", config, "--duration", duration)
    assert (result.returncode, "Traceback" in result.stderr) == (status, False)


def report_of(settings, *messages, clock="event", arrival=None):
    report = Report({"s": settings}, clock)
    lines = []
    for topic, payload in messages:
        lines += report.read(topic, feed.encode(payload), False, arrival or time.time())
    return "\n".join([*lines, *report.summary()])


def test_a_wrong_tag_is_shown_the_right_ones():
    settings = feed.site({"topic": "p", "format": "kepware", "tag": "T01"})
    text = report_of(settings, ("p", GATEWAYS["kepware"][1]))
    assert "no input reads its tags: 'Farm.T01.P'" in text
    assert "tag 'T01': no reading" in text


def test_silent_turbines_are_named():
    text = report_of(feed.site({"topic": "t/+", "turbines": {"a": 1, "b": 1}}), ("t/a", "1"))
    assert "from 1 of 2 expected" in text
    assert "silent: 'b'" in text


def test_weather_and_unknown_aliases():
    edge = {"topic": "spBv1.0/g/+/n/d", "format": "sparkplug", "tag": "P"}
    settings = feed.site(edge, weather={"topic": "w"})
    text = report_of(settings, ("w", OPEN_METEO), ("spBv1.0/g/DDATA/n/d", DDATA))
    assert "weather run of 2 points from 2026-01-01T00:00:00Z" in text
    assert "set request_rebirth" in text


@pytest.mark.parametrize(
    ("stamps", "hint"),
    [
        ([-600], None),
        ([0], 'stamped = "end"'),
        ([-4200], "check timezone"),
        ([-500, -490], 'readings = "samples"'),
    ],
)
def test_hints(stamps, hint):
    messages = [("p", {"timestamp": T0 + stamp, "power_kw": 5}) for stamp in stamps]
    text = report_of(feed.site(), *messages, clock="wall", arrival=T0 + 3)
    assert hint in text if hint else "hint" not in text


def test_a_counter_is_shown_as_energy():
    settings = feed.site({"topic": "p", "unit": "MWh"})
    assert "power counter at 42000400.5 kWh" in report_of(settings, ("p", "42000.4005"))


def test_a_clock_that_runs_ahead_gets_the_daemons_hint():
    report = Report({"s": feed.site(readings="samples")}, "wall")
    for now in range(T0, T0 + 10):
        list(report.read("p", feed.encode({"timestamp": now + 3600, "power_kw": 5}), False, now))
    assert "hint: readings are stamped 1h ahead of the clock" in "\n".join(report.summary())


def test_a_busy_topic_is_only_counted():
    text = report_of(feed.site(), *[("p", "5")] * 100)
    assert (text.count("s: power 5 kW"), "readings: 100" in text) == (20, True)
