"""The API, against programs that know only its OpenAPI description."""

import os

import pytest

from streamcast.demo.embedded_broker import HOST
from tests.real_parts.parts import HERE, PARTS, run
from tests.support import farm
from tests.support.broker import Mosquitto, Peer
from tests.support.daemon import TOPIC, DaemonProcess, issue_time, readings, site

PROGRAMS = PARTS / "api/bin"
HOURLY = {"id": "intraday", "interval": "1h", "notice": "1h"}


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    directory, history = tmp_path_factory.mktemp("api"), readings(farm.power_kw(days=2))
    with (
        Mosquitto(directory) as broker,
        Peer(broker.url) as peer,
        DaemonProcess(directory, broker.url, sites=[site(schedules=[HOURLY])]) as daemon,
    ):
        peer.publish(TOPIC, *history)
        peer.wait_for_forecast(issued_at=issue_time(len(history)))
        yield f"http://{HOST}:{daemon.port}"
        assert "Traceback" not in daemon.log()


def test_schemathesis_finds_no_answer_that_the_description_forbids(tmp_path, address):
    (tmp_path / "schemathesis.toml").write_text(
        '[parameters]\n"path.site" = "north"\n"path.id" = "north"\n"path.schedule" = "intraday"\n'
    )
    options = ["--max-examples", 25, "--seed", 1, "--no-color"]
    # A schema cannot say that a period must end after it begins.
    options += ["--exclude-checks", "positive_data_acceptance"]
    run(PROGRAMS / "schemathesis", "run", f"{address}/openapi.json", *options, cwd=tmp_path)


def test_a_generated_client_reads_every_route_in_every_format(tmp_path, address):
    env = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}
    options = ["--meta", "none", "--output-path", tmp_path / "generated", "--fail-on-warning"]
    run("openapi-python-client", "generate", "--url", f"{address}/openapi.json", *options, env=env)
    env["PYTHONPATH"] = str(tmp_path)
    assert "csv" in run(PROGRAMS / "python", HERE / "call_every_route.py", address, env=env)
