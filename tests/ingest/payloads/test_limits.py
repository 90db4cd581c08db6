import pytest

from streamcast.ingest.payloads.items import MAX_ITEMS, MAX_PAYLOAD_BYTES
from tests.support.feed import T0, Feed, decode
from tests.support.fuzzing import fuzz, targets
from tests.support.gateways import sparkplug

KEPWARE = {"format": "kepware", "tag": "P"}
LINE = {"format": "line", "tag": "m.p"}
SPARKPLUG = {"format": "sparkplug", "topic": "spBv1.0/g/+/n", "tag": "P"}


def nested_templates(depth):
    metric = {"name": b"P"}
    for _ in range(depth):
        metric = {"name": b"T", "template_value": {"metrics": [metric]}}
    return sparkplug(metric)


TOO_LARGE = {
    "bytes": ({}, lambda: b"1" * (MAX_PAYLOAD_BYTES + 1)),
    "nesting": ({}, lambda: '{"a":' * 33 + "1" + "}" * 33),
    "recursion": ({}, lambda: "[" * 100_000),
    "json parts": ({}, lambda: "[" + "[]," * 1_000_000 + "[]]"),
    "records": ({}, lambda: [{}] * (MAX_ITEMS + 1)),
    "items": (KEPWARE, lambda: {"values": [0] * (MAX_ITEMS + 1)}),
    "tag": (KEPWARE, lambda: {"values": [{"id": "x" * 513}]}),
    "lines": (LINE, lambda: "m p=1\n" * (MAX_ITEMS + 2)),
    "metrics": (SPARKPLUG, lambda: b"\x12\x00" * (MAX_ITEMS + 1)),
    "templates": (SPARKPLUG, lambda: nested_templates(34)),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_past_a_limit_the_message_is_refused(limit):
    feed, payload = TOO_LARGE[limit]
    topic = "spBv1.0/g/NBIRTH/n" if feed is SPARKPLUG else "p"
    assert decode(payload(), feed, topic=topic) == ["too_large"]


def test_kepwares_whole_buffer_fits_in_one_message():
    values = [{"id": "P", "v": 1520.5, "q": True, "t": (T0 + n) * 1000} for n in range(100_000)]
    assert decode({"values": values}, KEPWARE) == [("", T0 + n, 1520.5) for n in range(100_000)]


def test_a_tag_made_to_stall_a_pattern_does_not():
    feed = KEPWARE | {"tag": "*a*a*a*a*a*a*a*a*b", "count": 1}
    assert decode({"values": [{"id": "a" * 500, "v": 1}]}, feed) == []


def test_after_1100_unreadable_messages_the_good_one_is_used():
    feed = Feed()
    for number in range(1100):
        feed.send("p", f"junk {number}")
    assert feed.power(T0, 5)[0].value == 5
    assert feed.rejected == ["malformed"] * 1100


@pytest.mark.parametrize("target", targets())
@pytest.mark.parametrize("seed", range(3))
def test_spoilt_messages_are_read_or_refused(target, seed):
    taken, refused = fuzz(target, seed, messages=300)
    assert taken > 0 < refused
