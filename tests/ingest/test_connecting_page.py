"""The examples in docs/connecting.md read the messages that they claim to."""

import re
import tomllib
from typing import get_args

import pytest

from streamcast.ingest.readings import Flaw
from streamcast.ingest.settings import Format
from tests.manual.pages import Page
from tests.support.feed import T0, decode
from tests.support.gateways import DBIRTH, GATEWAYS

PAGE = Page("docs/connecting.md")
SITE = '[[sites]]\nid = "north"\ncapacity_kw = 8200\n'


CONFIGS = [block if "[[sites]]" in block else SITE + block for block in PAGE.texts("toml")]
INPUTS = [feed for config in CONFIGS for feed in tomllib.loads(config)["sites"][0]["inputs"]]


@pytest.mark.parametrize("name", get_args(Format))
def test_each_format_has_an_example_that_reads_its_gateway(name):
    feed = next(feed for feed in INPUTS if feed.get("format", "json") == name)
    payloads = {key: payload for key, (_, payload) in GATEWAYS.items()}
    payload = (payloads | {"json": PAGE.texts("json")[0], "sparkplug": DBIRTH})[name]
    assert decode(payload, feed, topic=feed["topic"].replace("+", "DBIRTH")) == [("", T0, 1520.5)]


def test_the_example_messages_are_read():
    _, own, count = PAGE.texts("json")
    feed = next(feed for feed in INPUTS if "items" in feed)
    assert decode(own, feed, topic=feed["topic"]) == [("", T0, pytest.approx(1520.5))]
    feed = next(feed for feed in INPUTS if feed.get("unit") == "kWh")
    assert decode(count, feed, topic=feed["topic"]) == [("", T0 + 600, 4200253.4)]


def test_every_reason_is_explained():
    table = PAGE.text.partition("## Rejections")[2]
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == list(Flaw)
