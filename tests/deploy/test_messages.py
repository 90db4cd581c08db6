import json
import re
import subprocess
import sys

import pytest
from jsonschema import Draft202012Validator

from streamcast.engine.forecast import INPUT_NAMES, Reason, Status
from tests.deploy.paths import DEPLOY, DOCS
from tests.support import farm
from tests.support.broker import Peer, any_broker
from tests.support.daemon import TOPIC, DaemonProcess, readings
from tests.support.snapshots import site_after

SCHEMA = json.loads((DEPLOY / "forecast.schema.json").read_text())
VALIDATOR = Draft202012Validator(SCHEMA)


def message(**settings):
    site = site_after(3, **settings)
    return site.forecast.message(site.id, site.settings)


def test_real_messages_of_every_status_fit_the_schema_and_the_example_reads_them(tmp_path):
    power = farm.power_kw(days=5)
    power[-14:-2] = float("nan")
    history = readings(power)
    with (
        any_broker(tmp_path) as broker,
        Peer(broker.url) as plant,
        DaemonProcess(tmp_path, broker.url),
    ):
        plant.publish(TOPIC, *history)
        newest = plant.wait_for_forecast(issued_at="2014-01-06T00:00:00Z")
        examples = {forecast["status"]: forecast for forecast in plant.forecasts()}
        address = broker.url.removeprefix("mqtt://").split(":")
        command = [sys.executable, DEPLOY / "subscriber.py", *address]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as subscriber:
            try:
                heading, first, *_ = [subscriber.stdout.readline() for _ in range(7)]
                plant.publish("streamcast/north/forecast", "", examples["stale"])
                stale = subscriber.stdout.readline()
            finally:
                subscriber.kill()

    assert set(examples) == set(Status)
    for forecast in examples.values():
        VALIDATOR.validate(forecast)
        assert set(forecast) == set(SCHEMA["properties"])
    assert heading.split() == ["north", newest["issued_at"], newest["status"]]
    assert first.split()[:3] == [newest["issued_at"], str(newest["points"][0]["mean"]), "kW"]
    assert stale.split()[-1] == "stale"


def test_a_wind_speed_message_fits_the_schema():
    Draft202012Validator.check_schema(SCHEMA)
    VALIDATOR.validate(message(quantity="wind_speed"))


@pytest.mark.parametrize(
    "damage",
    [{"status": "stale"}, {"points": []}, {"issued_at": "2014-01-01 00:00"}, {"unit": "W"}],
)
def test_the_schema_refuses_a_damaged_message(damage):
    assert not VALIDATOR.is_valid(message() | damage)


def test_the_docs_explain_every_key_and_word_with_a_valid_example():
    page = (DOCS / "messages.md").read_text()
    VALIDATOR.validate(json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1]))
    words = [*SCHEMA["properties"], *Status, *Reason, *INPUT_NAMES]
    assert [word for word in words if f"`{word}`" not in page] == []
