import json

import pytest

from streamcast.ingest.payloads.decoder import Decoder
from tests.support.feed import NOW, T0, Feed, brief, decode, site
from tests.support.gateways import GATEWAYS

GOOD = ("", T0, 1520.5)


@pytest.mark.parametrize("gateway", GATEWAYS)
def test_each_gateway_is_read(gateway):
    feed, payload = GATEWAYS[gateway]
    assert decode(payload, feed) == [GOOD]
    assert decode(f"\ufeff{payload}\r\n\0", feed) == [GOOD]


@pytest.mark.parametrize("gateway", GATEWAYS)
@pytest.mark.parametrize("payload", ["hello", '{"other": 1', "[1, 2]", b"\xff\xfe"])
def test_a_foreign_message_is_malformed(gateway, payload):
    assert decode(payload, GATEWAYS[gateway][0]) == ["malformed"]


@pytest.mark.parametrize(
    ("gateway", "good", "bad"),
    [
        ("kepware", '"q":true', '"q":false'),
        ("neuron tags", "1520.5", '1520.5,"error":3002'),
        ("siemens", '"qc":3', '"qc":2'),
        ("siemens", '"qc":3', '"qc":true'),
        ("line", "OK (0x0)", "Bad (0x80310000)"),
        ("telegraf", '"power"', '"Quality":"Bad (0x80310000)","power"'),
        ("azure-opc", '"Value":1520.5', '"Value":1520.5,"StatusCode":{"Symbol":"Uncertain"}'),
    ],
)
def test_a_bad_item_is_refused_although_it_has_a_value(gateway, good, bad):
    feed, payload = GATEWAYS[gateway]
    assert decode(payload.replace(good, bad), feed) == ["bad_quality"]


@pytest.mark.parametrize("gateway", ["opcua", "neuron"])
def test_one_bad_tag_leaves_the_others(gateway):
    feed, payload = GATEWAYS[gateway]
    entries = decode(payload, feed | {"tag": "*_P", "count": 2})
    assert set(entries) == {("T01", T0, 1520.5), "bad_quality"}


@pytest.mark.parametrize("key", ["Status", "StatusCode"])
@pytest.mark.parametrize(
    ("status", "is_good"),
    [
        (0, True),
        ({}, True),
        ({"Code": 0}, True),
        ({"Code": 0x00960000, "Symbol": "GoodLocalOverride"}, True),
        ({"Symbol": "Good"}, True),
        (0x40900000, False),
        ({"Code": 0x80310000}, False),
        ({"Symbol": "BadTimeout"}, False),
    ],
)
def test_opc_ua_status_in_each_spelling(key, status, is_good):
    message = {"Payload": {"P": {"Value": 1520.5, key: status}}, "Timestamp": "2026-01-01T00:00Z"}
    expected = [GOOD] if is_good else ["bad_quality"]
    assert decode(message, {"format": "opcua", "tag": "P"}) == expected


@pytest.mark.parametrize("field", [1520.5, {"Value": {"Type": 11, "Body": 1520.5}}])
def test_opc_ua_raw_and_typed_fields(field):
    message = {"Messages": [{"Timestamp": "2026-01-01T00:00:00Z", "Payload": {"P": field}}]}
    assert decode(message, {"format": "opcua", "tag": "P"}) == [GOOD]


@pytest.mark.parametrize("gateway", ["opcua", "azure-opc"])
@pytest.mark.parametrize(
    "message",
    [
        {"MessageType": "ua-metadata", "MetaData": {"Fields": []}},
        {"MessageType": "ua-data", "Messages": [{"MessageType": "ua-keepalive"}]},
    ],
)
def test_opc_ua_housekeeping_is_no_error(gateway, message):
    assert decode(message, GATEWAYS[gateway][0]) == []


def test_a_tag_may_repeat_within_a_message():
    values = [{"id": tag, "v": n, "q": True, "t": (T0 + n) * 1000} for n, tag in enumerate("PQP")]
    entries = decode({"values": values}, {"format": "kepware", "tag": "P"})
    assert entries == [("", T0, 0), ("", T0 + 2, 2)]


def test_telegraf_batches():
    feed, payload = GATEWAYS["telegraf"]
    assert decode({"metrics": [json.loads(payload)] * 2}, feed) == [GOOD, GOOD]


def test_siemens_stamp_at_the_top():
    message = {"ts": "2026-01-01T00:00:00Z", "vals": [{"id": 101, "val": 1520.5, "qc": 3}]}
    assert decode(message, GATEWAYS["siemens"][0]) == [GOOD]


@pytest.mark.parametrize("gateway", ["kepware", "siemens records", "hivemq batch", "line"])
def test_an_unreadable_part_of_a_batch_is_counted_and_the_rest_is_kept(gateway):
    feed, payload = GATEWAYS[gateway]
    batch = f"junk\n{payload}" if gateway == "line" else f"[7, {payload}]"
    assert decode(batch, feed) == ["malformed", GOOD]


def test_several_tags_are_never_taken_for_one():
    assert decode(GATEWAYS["hivemq batch"][1], {"format": "hivemq"}) == ["malformed"]
    feed = Feed({"topic": "p", "format": "hivemq"})
    for tag in ("P", "V", "P", "V", "renamed", "renamed"):
        feed.send("p", {"tagName": tag, "value": 5})
    assert feed.rejected == ["malformed"] * 4


def test_hivemq_needs_only_a_value():
    assert decode({"value": 3}, {"format": "hivemq"}) == [("", None, 3)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1520.5", ("", None, 1520.5)),
        (' "1.5e3"\n', ("", None, 1500)),
        *((text, "no_value") for text in ("NaN", "", "null", "1e999", "{}")),
        *((text, "malformed") for text in ("1520,5", "1_000", "true", "١٢")),
    ],
)
def test_bare_text(text, expected):
    assert decode(text) == [expected]


def test_line_protocol_escapes_types_and_several_lines():
    text = (
        "# a comment\n"
        r'wind\ farm,z=T\,1,a=x note="a, b=\"c\"",active\ power=-12i 1767225600'
        "\r\n"
        r"wind\ farm,a=x,z=T2 active\ power=7u"
    )
    feed = {"format": "line", "tag": "wind farm.x.*.active power", "count": 2}
    assert decode(text, feed) == [("T,1", T0, -12), ("T2", None, 7)]


def test_a_mapping_of_ones_own():
    feed = {
        "items": "data.points",
        "name": "key",
        "tag": '50% "P" [a]\'',
        "value": '"Active Power".now',
        "time": "meta.at",
        "quality": "q",
        "good": [192],
    }
    points = [{"key": feed["tag"], "Active Power": {"now": 1520.5}, "q": q} for q in (192, 0)]
    message = {"meta": {"at": T0}, "data": {"points": points}}
    assert decode(message, feed) == [GOOD, "bad_quality"]
    assert decode(message | {"meta": {}}, feed) == ["bad_time"] * 2


def test_an_expression_that_does_not_fit_the_message():
    assert decode({"a": "text"}, {"value": "sum(a)"}) == ["malformed"]


def test_one_message_serves_several_sites_and_counts_once_when_unreadable():
    power, wind = {"topic": "p"}, {"topic": "p", "measures": "wind_speed"}
    decoder = Decoder({"a": site(power, wind), "b": site({"topic": "+", "count": 1})})
    decoded = decoder.decode("p", b'{"power_kw": 5, "wind_ms": 6}', False, NOW)
    assert brief(decoded["a"]) == [("", None, 5), ("", None, 6)]
    assert brief(decoded["b"]) == [("p", None, 5)]
    assert brief(decoder.decode("p", b"{", False, NOW)["a"]) == ["malformed"]
    assert decoder.decode("other/topic", b"5", False, NOW) == {}
    assert decoder.topics == ("p", "+")


@pytest.mark.parametrize(
    ("topic_filter", "topic", "name"),
    [
        ("a/+/p", "a/T1/p", "T1"),
        ("a/+/p", "a/T1/x/p", None),
        ("a/#", "a/x/y", "x/y"),
        ("a/#", "a", ""),
        ("a/#", "ab", None),
        ("#", "$SYS/load", None),
        ("a.(/+", "a.(/%s", "%s"),
    ],
)
def test_wildcard_topics(topic_filter, topic, name):
    entries = decode("5", {"topic": topic_filter, "count": 1}, topic=topic)
    assert entries == ([] if name is None else [(name, None, 5)])
