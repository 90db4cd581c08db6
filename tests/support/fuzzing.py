"""Spoils real messages at random, and checks that whatever comes of them is safe."""

import gzip
import json
import random
import zlib
from math import isfinite, isnan

from streamcast.engine.events import Interval
from streamcast.ingest.readings import Rejection
from tests.support.feed import T0, Feed, encode
from tests.support.gateways import DBIRTH, DDATA, GATEWAYS, OPEN_METEO, compressed, sparkplug

ODD_VALUES = [
    *(None, True, False, 0, -1, 3, 0.5, -9999, 1e308, -1e308, 1e-320, 10**400, T0, T0 + 700),
    *(float("nan"), float("inf"), "", "x" * 600, "\ud800", "%s{0}\x1b[2J\n", "1e5", "Good"),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59", "2026-10-25T02:30", "2199-01-01T00:00Z"),
    *([], {}, [[]], [None, {}], {"": {}}, {"Code": "x"}, {"Value": []}),
]
SPARKPLUG_KINDS = ["DBIRTH", "DDATA", "DDATA", "DDEATH", "NBIRTH", "NDATA", "NDEATH"]


def targets():
    """Each decoder's input settings, and the topics and messages to start from."""
    found = {name: (feed, [("p", encode(text))]) for name, (feed, text) in GATEWAYS.items()}
    found["own"] = (
        {
            "items": "sort_by(a, &n)",
            "name": "n",
            "tag": "*",
            "count": 2,
            "value": "avg(v[?@ > `0`])",
        },
        [("p", encode({"timestamp": T0, "a": [{"n": "x", "v": [1, 2]}, {"n": "y", "v": [3]}]}))],
    )
    plain_run = {"issued_at": T0, "valid_at": [T0, T0 + 3600], "wind_ms": [5, 6]}
    found["weather"] = ({}, [("w", encode(OPEN_METEO)), ("w", encode(plain_run))])
    template = sparkplug({"name": b"T", "template_value": {"metrics": [{"name": b"P"}]}})
    found["sparkplug"] = (
        {"format": "sparkplug", "topic": "spBv1.0/g/+/n/+", "tag": "*", "count": 2},
        [
            (f"spBv1.0/g/{kind}/n" + "/d" * kind.startswith("D"), payload)
            for kind in SPARKPLUG_KINDS
            for payload in (DBIRTH, DDATA, template)
        ],
    )
    edge, messages = found["sparkplug"]
    found["compressed"] = (
        edge | {"request_rebirth": True},
        [(topic, compressed(zlib.compress(payload))) for topic, payload in messages]
        + [(topic, compressed(gzip.compress(body, mtime=0), b"GZIP")) for topic, body in messages],
    )
    counts = [
        {"timestamp": T0 + 100 * n, "energy_kwh": (65_000 + 90 * n) % 2**16} for n in range(12)
    ]
    for name, hold in (("counter", None), ("held counter", "1h")):
        found[name] = ({"unit": "kWh", "hold": hold}, [("p", encode(count)) for count in counts])
    return found


def spoil(payload, rng):
    if payload.startswith((b"{", b"[")) and rng.random() < 0.6:
        return json.dumps(_spoil_json(json.loads(payload), rng)).encode()
    data = bytearray(payload)
    for _ in range(rng.randint(0, 3)):
        at, source = rng.randrange(len(data) + 1), rng.randrange(len(payload))
        patches = [b"", rng.randbytes(1), payload[source : source + 9], b"%d" % rng.randrange(10)]
        data[at : at + rng.choice([0, 1, 1, 8])] = rng.choice(patches)
    return bytes(data)


def _spoil_json(node, rng):
    if not (isinstance(node, dict | list) and node) or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if rng.random() < 0.1:
        del node[key]
    else:
        node[key] = _spoil_json(node[key], rng)
    return node


def fuzz(target, seed, messages):
    """Gives how many of the messages were taken, and how many refused."""
    rng = random.Random(seed)
    settings, originals = targets()[target]
    feed = Feed(
        {"topic": "p", **settings},
        weather={"topic": "w"},
        timezone="Europe/Berlin",
        window="2d",
        readings=rng.choice(["averages", "samples"]),
        clock=rng.choice(["wall", "event"]),
    )
    refused = 0
    for _ in range(messages):
        topic, original = rng.choice(originals)
        payload = spoil(original, rng)
        entries = feed.decoder.decode(topic, payload, rng.random() < 0.1, feed.now).get("s", [])
        explanations = [e.explanation for e in entries if isinstance(e, Rejection)]
        assert all(text.isprintable() and len(text) < 500 for text in explanations), payload
        refused += bool(explanations)
        for event in feed.take(entries) + feed.run_until(feed.now + 3):
            if isinstance(event, Interval):
                assert isnan(event.value) or abs(event.value) <= 3 * 8200, payload
                assert abs(event.refused) != float("inf"), payload
            else:
                assert all(map(isfinite, event.wind_ms)), payload
        if rng.random() < 0.01:
            feed.reconnect()
    return messages - refused, refused
