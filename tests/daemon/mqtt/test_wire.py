"""The broker's bytes give the same packets, wherever the reads end."""

import random
from contextlib import suppress

import pytest

from streamcast.daemon.mqtt.wire import PacketStream
from streamcast.errors import OperationError

OTHER_PACKETS = [b"\xd0\x00", b"\x40\x02\x00\x07", b"\x90\x03\x00\x01\x01"]


def length(number):
    more, digit = divmod(number, 128)
    return bytes([digit | 128]) + length(more) if more else bytes([digit])


def encode(packet, properties):
    if isinstance(packet, bytes):
        return packet
    topic, payload, retained, packet_id, resent = packet
    body = len(topic.encode()).to_bytes(2) + topic.encode()
    body += packet_id.to_bytes(2) if packet_id else b""
    body += (b"" if properties is None else length(len(properties)) + properties) + payload
    return bytes([0x30 | resent << 3 | bool(packet_id) << 1 | retained]) + length(len(body)) + body


def random_packet(generator):
    if generator.random() < 0.2:
        return generator.choice(OTHER_PACKETS)
    topic = generator.choice(["a", "scada/süd/power", "x" * 300])
    payload = generator.randbytes(generator.choice([0, 1, 124, 125, 126, 16_384]))
    packet_id = generator.choice([0, 1, 256, 65_535])
    return topic, payload, generator.random() < 0.5, packet_id, generator.random() < 0.5


def read_in_pieces(data, has_properties, generator):
    stream, packets, at = PacketStream(has_properties), [], 0
    while at < len(data):
        size = generator.choice([1, 1, 2, 3, 100, 20_000])
        for part in stream.read(data[at : at + size]):
            packets += part if isinstance(part, list) else [part]
        at += size
    return packets


@pytest.mark.parametrize("properties", [None, b"", b"\x03\x00\xc8" + b"t" * 200])
def test_packets_survive_any_cuts(properties):
    generator = random.Random(0)
    for _ in range(100):
        packets = [random_packet(generator) for _ in range(12)]
        data = b"".join(encode(packet, properties) for packet in packets)
        assert read_in_pieces(data, properties is not None, generator) == packets


@pytest.mark.parametrize(
    "data",
    [b"\x30\xff\xff\xff\xff\x01", b"\x30\x01\x00", b"\x32\x03\x00\x01a", b"\x30\x03\x00\x09a"],
)
def test_a_broken_packet_ends_the_connection(data):
    with pytest.raises(OperationError):
        list(PacketStream(has_properties=False).read(data))


def test_damaged_bytes_give_no_other_error_and_invent_nothing():
    generator = random.Random(1)
    for _ in range(2000):
        data = bytearray(encode(("a/b", b"12", False, 7, False), b"") * 3)
        data[generator.randrange(len(data))] = generator.randrange(256)
        with suppress(OperationError):
            for packet in read_in_pieces(bytes(data), True, generator):
                assert (packet if isinstance(packet, bytes) else packet[1]) in data
