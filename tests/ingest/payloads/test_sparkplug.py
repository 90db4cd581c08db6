import gzip
import zlib

import pytest

from streamcast.ingest.payloads import sparkplug_nodes
from streamcast.ingest.payloads.decoder import Decoder
from streamcast.ingest.payloads.sparkplug_payload import Payload
from tests.support.feed import NOW, STEP, T0, Feed, brief, site, values
from tests.support.gateways import DBIRTH, DDATA, compressed, sparkplug

INPUT = {"format": "sparkplug", "topic": "spBv1.0/farm/+/edge/T01", "tag": "P"}


def topic(kind, device="T01", node="edge"):
    return f"spBv1.0/farm/{kind}/{node}" + (f"/{device}" if kind.startswith("D") else "")


def session(number):
    return {"name": b"bdSeq", "datatype": 8, "long_value": number}


@pytest.fixture
def decoder():
    return Decoder({"s": site(INPUT)})


def read(decoder, kind, payload, now=NOW, **place):
    return brief(decoder.decode(topic(kind, **place), payload, False, now).get("s", []))


def test_a_birth_names_the_alias(decoder):
    assert decoder.topics == ("spBv1.0/farm/+/edge/T01", "spBv1.0/farm/+/edge")
    assert read(decoder, "DDATA", DDATA) == ["unknown_alias"]
    assert read(decoder, "DBIRTH", DBIRTH) == [("", T0, 1520.5)]
    assert read(decoder, "DDATA", DDATA) == [("", T0 + 10, 1498)]
    assert read(decoder, "DCMD", DDATA) == []
    assert read(decoder, "DDATA", b"\xff\xff") == ["malformed"]


def test_aliases_survive_a_restart():
    feed = Feed(INPUT)
    feed.send(topic("DBIRTH"), DBIRTH)
    feed.restart()
    assert read(feed.decoder, "DDATA", DDATA) == [("", T0 + 10, 1498)]


def test_aliases_change_at_a_rebirth(decoder):
    read(decoder, "DBIRTH", DBIRTH)
    read(decoder, "NBIRTH", sparkplug(session(1)))
    assert read(decoder, "DDATA", DDATA) == ["unknown_alias"]
    read(decoder, "DBIRTH", sparkplug({"name": b"Q", "alias": 7}, {"name": b"P", "alias": 9}))
    assert read(decoder, "DDATA", DDATA) == []


def test_aliases_belong_to_their_node():
    decoder = Decoder({"s": site(INPUT | {"topic": "spBv1.0/farm/+/+/T01", "count": 2})})
    read(decoder, "DBIRTH", DBIRTH, node="one")
    assert read(decoder, "DDATA", DDATA, node="one") == [("one", T0 + 10, 1498)]
    assert read(decoder, "DDATA", DDATA, node="two") == ["unknown_alias"]


@pytest.mark.parametrize(
    ("datatype", "wire", "expected"),
    [
        (1, {"int_value": 2**8 - 12}, -12),
        (2, {"int_value": 2**16 - 12}, -12),
        (2, {"int_value": 2**32 - 12}, -12),
        (3, {"int_value": 2**32 - 12}, -12),
        (4, {"long_value": 2**64 - 12}, -12),
        (5, {"int_value": 244}, 244),
        (9, {"float_value": 0.5}, 0.5),
        (10, {"double_value": 0.0}, 0),
    ],
)
def test_the_births_datatype_gives_the_sign(decoder, datatype, wire, expected):
    read(decoder, "DBIRTH", sparkplug({"name": b"P", "alias": 0, "datatype": datatype}))
    assert read(decoder, "DDATA", sparkplug({"alias": 0, **wire})) == [("", T0, expected)]


def test_null_and_quality(decoder):
    def send(**fields):
        return read(decoder, "DDATA", sparkplug({"name": b"P", "double_value": 5, **fields}))

    def quality(code):
        return {"keys": [b"Quality"], "values": [{"int_value": code}]}

    assert send(is_null=True) == ["no_value"]
    assert send(properties=quality(0)) == send(properties=quality(500)) == ["bad_quality"]
    assert send(properties=quality(192)) == [("", T0, 5)]


def test_a_templates_member():
    decoder = Decoder({"s": site(INPUT | {"tag": "*/P", "count": 1})})
    template = {"name": b"WTG", "template_value": {"metrics": [{"name": b"P", "int_value": 5}]}}
    assert read(decoder, "DBIRTH", sparkplug(template)) == [("WTG", T0, 5)]


def test_a_templates_definition_is_no_turbine():
    def template(name, kw, **kind):
        members = [{"name": b"P", "double_value": kw}]
        return {"name": name, "template_value": {"metrics": members, **kind}}

    feed = Feed(INPUT | {"topic": "spBv1.0/farm/+/edge", "tag": "*/P", "count": 2})
    types = template(b"_types_/WTG", 500, is_definition=True)
    (interval,) = feed.send(
        topic("NBIRTH"), sparkplug(types, template(b"a", 500), template(b"b", 700))
    )
    assert (interval.value, feed.rejected) == (1200, [])


@pytest.mark.parametrize(
    "own_stamp",
    [{}, {"timestamp": T0 * 1000}, {"timestamp": T0 * 1000 - 200}, {"timestamp": (T0 - 60) * 1000}],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_historical_metric_in_a_birth_is_not_the_present_value(own_stamp, order):
    feed = Feed(INPUT, readings="samples", clock="wall")
    old = {"name": b"P", "double_value": 300, "is_historical": True, **own_stamp}
    feed.send(topic("DBIRTH"), sparkplug(*[{"name": b"P", "double_value": 1500}, old][::order]))
    assert values(feed.run_until(T0 + STEP + 20))[-1] == (0, 1500)


@pytest.mark.parametrize(
    ("algorithm", "pack"),
    [
        (b"GZIP", gzip.compress),
        (b"gzip", gzip.compress),
        (b"DEFLATE", zlib.compress),
        (None, zlib.compress),
        (b"DEFLATE", lambda data: zlib.compress(data, wbits=-15)),
    ],
)
def test_compressed_payloads(decoder, algorithm, pack):
    assert read(decoder, "DBIRTH", compressed(pack(DBIRTH), algorithm)) == [("", T0, 1520.5)]
    assert read(decoder, "DDATA", compressed(pack(DDATA), algorithm)) == [("", T0 + 10, 1498)]


@pytest.mark.parametrize(
    "payload",
    [
        compressed(gzip.compress(DBIRTH)[:-9], b"GZIP"),
        compressed(b"", b"GZIP"),
        compressed(gzip.compress(DBIRTH), b"LZ4"),
        compressed(zlib.compress(compressed(zlib.compress(DBIRTH)))),
    ],
    ids=["cut short", "empty", "another algorithm", "twice"],
)
def test_a_compressed_payload_that_cannot_be_read_is_counted(decoder, payload):
    assert read(decoder, "DBIRTH", payload) == ["malformed"]


@pytest.mark.parametrize(
    ("wire", "expected"),
    [
        ({"int_value": 2**32 - 12}, ("", T0, -12)),
        ({"long_value": 2**64 - 12}, ("", T0, -12)),
        ({"int_value": 2**16 - 12}, "unknown_type"),
        ({"int_value": 2**16 - 12, "datatype": 2}, ("", T0, -12)),
        ({"int_value": 1500}, ("", T0, 1500)),
    ],
)
def test_an_integer_with_no_birth(decoder, wire, expected):
    assert read(decoder, "DDATA", sparkplug({"name": b"P", **wire})) == [expected]


def test_an_unknown_alias_leaves_the_known_ones(decoder):
    read(decoder, "DBIRTH", DBIRTH)
    both = sparkplug({"alias": 99, "double_value": 1}, {"alias": 7, "double_value": 2})
    assert read(decoder, "DDATA", both) == [("", T0, 2), "unknown_alias"]


def test_listing_a_births_tags_changes_nothing(decoder):
    read(decoder, "DBIRTH", DBIRTH)
    decoder.take_changes()
    assert (decoder.tags(topic("DBIRTH"), DBIRTH), decoder.take_changes()) == (["P", "Standby"], {})


@pytest.fixture
def born():
    feed = Feed(INPUT, readings="samples", clock="wall")
    feed.send(topic("NBIRTH"), sparkplug(session(4)))
    feed.send(topic("DBIRTH"), DBIRTH)
    feed.run_until(T0 + 2 * STEP)
    return feed


@pytest.mark.parametrize(
    ("kind", "payload"),
    [("NDEATH", sparkplug(session(4))), ("DDEATH", sparkplug(at=T0 + 2 * STEP))],
)
def test_silence_means_unchanged_until_a_death(born, kind, payload):
    born.send(topic(kind), payload)
    born.run_until(T0 + 4 * STEP)
    born.send(topic("DBIRTH"), sparkplug({"name": b"P", "double_value": 7}, at=T0 + 4 * STEP))
    born.run_until(T0 + 5 * STEP + 10)
    assert values(born.events) == [(0, 1520.5), (1, 1520.5), (2, None), (3, None), (4, 7)]


def test_an_earlier_sessions_death_is_ignored(born):
    born.send(topic("NDEATH"), sparkplug(session(3)))
    born.run_until(T0 + 3 * STEP + 10)
    assert born.window[2].value == 1520.5


def test_a_historical_value_repairs_its_own_time(born):
    born.run_until(T0 + 3 * STEP + 10)
    metric = {"alias": 7, "timestamp": (T0 + STEP) * 1000, "double_value": 9, "is_historical": True}
    born.send(topic("DDATA"), sparkplug(metric, at=born.now))
    born.run_until(T0 + 4 * STEP + 10)
    assert values(born.window.values()) == [(0, 1520.5), (1, 9), (2, 9), (3, 1520.5)]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("seconds_ago", [0, 20])
def test_a_historical_value_never_becomes_the_present_one(born, seconds_ago, order):
    born.run_until(T0 + STEP + 60)
    stamp = {"timestamp": (born.now - seconds_ago) * 1000}
    old = {"alias": 7, "double_value": 300, "is_historical": True, **stamp}
    metrics = [{"alias": 7, "double_value": 1520.5}, old][::order]
    born.send(topic("DDATA"), sparkplug(*metrics, at=born.now))
    assert values(born.run_until(T0 + 3 * STEP + 10))[-1] == (2, 1520.5)


def test_the_plant_is_never_written_to_unasked(decoder):
    decoder.connected(NOW)
    read(decoder, "DDATA", DDATA)
    assert decoder.take_requests() == []


def test_rebirths_are_requested_at_a_limited_rate():
    decoder = Decoder({"s": site(INPUT | {"request_rebirth": True})})
    decoder.connected(NOW)
    ((request_topic, payload),) = decoder.take_requests()
    (metric,) = Payload.FromString(payload).metrics
    assert request_topic == "spBv1.0/farm/NCMD/edge"
    assert (metric.name, metric.boolean_value) == (b"Node Control/Rebirth", True)
    for second in range(130):
        read(decoder, "DDATA", DDATA, now=NOW + second)
    assert len(decoder.take_requests()) == 2


def test_a_flood_of_births_is_bounded(monkeypatch):
    monkeypatch.setattr(sparkplug_nodes, "MAX_DECLARED_METRICS", 120)
    monkeypatch.setattr(sparkplug_nodes, "MAX_NODES", 20)
    feed = Feed(INPUT | {"topic": "spBv1.0/farm/+/+/+", "count": 1})
    for number in range(100):
        feed.send(topic("DBIRTH", node=f"n{number}"), DBIRTH)
    assert len(feed.stored["decoder"]) == 10 + 20
