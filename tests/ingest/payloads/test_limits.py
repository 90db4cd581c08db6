import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from streamcast.ingest.syntax.items import MAX_ITEMS, MAX_PAYLOAD_BYTES
from tests.support.feed import T0, Feed, decode
from tests.support.fuzzing import fuzz, targets
from tests.support.gateways import compressed, sparkplug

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


UNDER_A_CAP = """
import resource, sys
from pathlib import Path
from tests.support.feed import decode
feed = {"format": "sparkplug", "topic": "spBv1.0/g/+/n", "tag": "P"}
size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + (200 << 20),) * 2)
for path in sys.argv[1:]:
    print(*decode(Path(path).read_bytes(), feed, topic="spBv1.0/g/NBIRTH/n"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set from /proc")
def test_a_small_payload_that_unpacks_to_a_huge_one_is_refused_under_a_memory_cap(tmp_path):
    packer = zlib.compressobj(wbits=-15)
    megabyte = packer.compress(bytes(1 << 20)) + packer.flush(zlib.Z_FULL_FLUSH)
    bodies = [
        megabyte * 4000,
        zlib.compress(b"\x12\x00" * 4_000_000),  # empty metrics
        zlib.compress(b"\x92\x00\x00" * 2_500_000),  # the same, with a padded tag
        zlib.compress(b"\x12\x05\x4a\x00\x92\x01\x00" * 490_000),  # as many as are parsed
    ]
    for number, body in enumerate(bodies):
        (tmp_path / str(number)).write_bytes(compressed(body))
    command = [sys.executable, "-c", UNDER_A_CAP, *tmp_path.iterdir()]
    root = Path(__file__).parents[3]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["too_large"] * len(bodies)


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
@pytest.mark.parametrize("seed", range(2))
def test_spoilt_messages_are_read_or_refused(target, seed):
    taken, refused = fuzz(target, seed, messages=300)
    assert taken > 0 < refused
