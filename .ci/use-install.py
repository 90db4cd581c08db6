"""Uses an installed streamcast as an analyst and a trading program would. See check-wheel."""

import json
import socket
import subprocess
import sys
import time
from datetime import timedelta
from http.client import HTTPConnection
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import streamcast
from streamcast import Forecaster, backtest, read_history
from streamcast.data import LA_HAUTE_BORNE

COMMAND = Path(sys.executable).with_name("streamcast")
HOST = "127.0.0.1"
PATIENCE_SECONDS = 300
SETTINGS = """
clock = "event"
mqtt.url = "mqtt://{host}:{broker_port}"
metrics.listen = "{host}:{port}"
[[sites]]
id = "north"
capacity_kw = 8200
step = "1h"
inputs = [{{topic = "scada/north"}}]
"""


def use_python():
    assert Path(streamcast.__file__).is_relative_to(sys.prefix)
    assert files("streamcast").joinpath("py.typed").is_file()
    assert find_spec("pandas") is None
    history = read_history(LA_HAUTE_BORNE)
    result = backtest(history, capacity_kw=8200, step="1h")
    assert result.scores["scored_forecasts"] > 1000
    farm = Forecaster(capacity_kw=8200, step="1h")
    last = farm.learn(history)
    assert last.mean.tolist() == result.forecasts["mean"][-len(last.mean) :].tolist()
    farm.save("north.forecaster")
    own, loaded = (
        each.update(last.issued_at, 500) for each in (farm, Forecaster.load("north.forecaster"))
    )
    assert (own.status, own.issued_at) == ("ok", last.issued_at + timedelta(hours=1))
    assert own.message == loaded.message


def get(port, path):
    connection = HTTPConnection(HOST, port, timeout=PATIENCE_SECONDS)
    connection.request("GET", path)
    reply = connection.getresponse()
    assert reply.status == 200, (path, reply.status)
    return reply.read().decode()


def wait_for_server(port, daemon):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return get(port, "/healthz")
        except ConnectionError:
            assert daemon.poll() is None, "the daemon has exited"
            assert time.monotonic() < deadline, "the daemon does not answer"
            time.sleep(0.5)


def use_http_without_a_broker():
    with socket.socket() as no_broker:
        no_broker.bind((HOST, 0))
        with socket.create_server((HOST, 0)) as probe:
            port = probe.getsockname()[1]
        ports = {"port": port, "broker_port": no_broker.getsockname()[1]}
        Path("config.toml").write_text(SETTINGS.format(host=HOST, **ports))
        subprocess.run([COMMAND, "import", "north", LA_HAUTE_BORNE], check=True)
        with subprocess.Popen([COMMAND, "run"]) as daemon:
            try:
                wait_for_server(port, daemon)
                assert "/api/v1/sites" in json.loads(get(port, "/openapi.json"))["paths"]
                assert '"north"' in get(port, "/api/v1/sites")
                assert get(port, "/api/v1/sites/north/history?format=csv").count("\n") > 1000
                assert "streamcast_site_info" in get(port, "/metrics")
                assert "north" in get(port, "/")
            finally:
                daemon.terminate()


def use_demo():
    with subprocess.Popen([COMMAND, "demo"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            shown = ""
            while "made-up outage:" not in shown:
                line = demo.stdout.readline()
                assert line, f"the demo ended early:\n{shown}"
                shown += line
            print(shown)
            port = int(shown.partition(f"http://{HOST}:")[2].partition("/")[0])
            real, made_up = "/api/v1/sites/la-haute-borne", "/api/v1/sites/made-up"
            assert json.loads(get(port, f"{real}/forecast"))["status"] == "ok"
            assert json.loads(get(port, f"{real}/scores"))["leads"][0]["count"] > 100
            assert get(port, f"{real}/forecasts?format=csv").startswith("issued_at,start,mean")
            assert json.loads(get(port, f"{made_up}/schedules/day-ahead"))["points"]
            assert "made-up inputs" in get(port, "/?site=made-up")
        finally:
            demo.terminate()
            demo.communicate()
    assert demo.returncode == 0


if sys.argv[1:] == ["demo"]:
    use_demo()
else:
    use_python()
    use_http_without_a_broker()
