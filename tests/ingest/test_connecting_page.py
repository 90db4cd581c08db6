"""The examples in docs/connecting.md load, and read the messages that they claim to."""

import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest

from streamcast.daemon.settings import load_settings
from streamcast.ingest.input_settings import Format
from streamcast.ingest.readings import Reason
from tests.support.feed import T0, Feed, decode
from tests.support.gateways import DBIRTH, GATEWAYS

PAGE = (Path(__file__).parents[2] / "docs/connecting.md").read_text(encoding="utf-8")
SITE = '[[sites]]\nid = "north"\ncapacity_kw = 8200\n'


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


CONFIGS = [block if "[[sites]]" in block else SITE + block for block in blocks("toml")]
INPUTS = [feed for config in CONFIGS for feed in tomllib.loads(config)["sites"][0]["inputs"]]


@pytest.mark.parametrize("number", range(len(CONFIGS)))
def test_each_example_loads(tmp_path, number):
    path = tmp_path / "config.toml"
    path.write_text(CONFIGS[number])
    assert load_settings(path).site("north").inputs


@pytest.mark.parametrize("name", get_args(Format))
def test_each_format_has_an_example_that_reads_its_gateway(name):
    feed = next(feed for feed in INPUTS if feed.get("format", "json") == name)
    payloads = {key: payload for key, (_, payload) in GATEWAYS.items()}
    payload = (payloads | {"json": blocks("json")[0], "sparkplug": DBIRTH})[name]
    assert decode(payload, feed, topic=feed["topic"].replace("+", "DBIRTH")) == [("", T0, 1520.5)]


def test_the_example_messages_are_read():
    _, own, weather = blocks("json")
    feed = next(feed for feed in INPUTS if "items" in feed)
    assert decode(own, feed, topic=feed["topic"]) == [("", T0, pytest.approx(1520.5))]
    assert Feed(weather={"topic": "w"}).send("w", weather)[0].wind_ms == (7.5, 8.1)


def test_every_reason_is_explained():
    table = PAGE.partition("## Rejections")[2]
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == list(Reason)
