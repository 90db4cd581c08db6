"""The examples in docs/connecting.md read the messages that they claim to."""

import re
import tomllib
from typing import get_args

import pytest

from streamcast.ingest.readings import Flaw
from streamcast.ingest.settings import Format
from tests.manual.pages import Page
from tests.support.feed import T0, Feed, decode
from tests.support.gateways import DBIRTH, GATEWAYS

PAGE = Page("docs/connecting.md")
SITE = '[[sites]]\nid = "north"\ncapacity_kw = 8200\n'


CONFIGS = [block if "[[sites]]" in block else SITE + block for block in PAGE.texts("toml")]
SITES = [tomllib.loads(config)["sites"][0] for config in CONFIGS]
ROWS = re.findall(r"^\| `([\w-]+)` \|.*\| `(.+)` \|$", PAGE.text, re.MULTILINE)
INPUTS = [feed for site in SITES for feed in site.get("inputs", ())]
INPUTS += [{"topic": "p", "format": name, "tag": tag} for name, tag in ROWS]


@pytest.mark.parametrize("name", get_args(Format))
def test_each_format_has_an_example_that_reads_its_gateway(name):
    feed = next(feed for feed in INPUTS if feed.get("format", "json") == name)
    payloads = {key: payload for key, (_, payload) in GATEWAYS.items()}
    payload = (payloads | {"json": PAGE.texts("json")[0], "sparkplug": DBIRTH})[name]
    assert decode(payload, feed, topic=feed["topic"].replace("+", "DBIRTH")) == [("", T0, 1520.5)]


def test_the_example_messages_are_read():
    _, own, count, *_ = PAGE.texts("json")
    feed = next(feed for feed in INPUTS if "items" in feed)
    assert decode(own, feed, topic=feed["topic"]) == [("", T0, pytest.approx(1520.5))]
    assert decode(count, {"unit": "kWh"}) == [("", T0 + 600, 4200253.4)]


def test_the_providers_run_and_the_prices_are_read():
    tables = {key: SITES[-1][key] for key in ("providers", "prices")}
    feed = Feed(clock="wall", **tables)
    for table, message in zip(tables.values(), PAGE.texts("json")[3:], strict=True):
        feed.send(table["topic"], message)
    run, prices = feed.events
    assert (run.power_kw, prices.prices[1][:3]) == ((4210, 3900), (T0 + 3600, T0 + 7200, -4))


def test_every_reason_is_explained():
    table = PAGE.text.partition("## Rejections")[2]
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == list(Flaw)
