"""Sparkplug B's protobuf: its schema, and from a payload to its items."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from streamcast.ingest.readings import Flaw, RejectedError, Rejection, quote
from streamcast.ingest.syntax.items import (
    MAX_ITEMS,
    MAX_NESTING,
    MAX_PAYLOAD_BYTES,
    Item,
    check_item_count,
    check_size,
    check_tag,
)

# Each field's number, name and type, with [] for a repeated one. Strings are declared as bytes,
# which is the same on the wire, so that bad UTF-8 in one name does not spoil a whole birth.
_MESSAGES = {
    "Payload": "1 timestamp uint64, 2 metrics Metric[], 3 seq uint64, 4 uuid bytes, 5 body bytes",
    "Metric": (
        "1 name bytes, 2 alias uint64, 3 timestamp uint64, 4 datatype uint32, "
        "5 is_historical bool, 7 is_null bool, "
        "9 properties PropertySet, 10 int_value uint32, 11 long_value uint64, "
        "12 float_value float, 13 double_value double, 14 boolean_value bool, "
        "15 string_value bytes, 18 template_value Template"
    ),
    "Template": "2 metrics Metric[], 5 is_definition bool",
    "PropertySet": "1 keys bytes[], 2 values PropertyValue[]",
    "PropertyValue": "3 int_value uint32, 4 long_value uint64",
}

BOOLEAN = 11
SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
"""The width of each signed datatype. All of them travel as unsigned integers."""

GOOD_QUALITY = 192
COMPRESSED = b"SPBV1.0_COMPRESSED"

MAX_PARTS = 5 * MAX_ITEMS
"""Parsed, a part of two bytes takes over a hundred. So they are counted beforehand, by the bytes
that can begin one: field 1 or 2 of a message, also in a padded spelling."""
_PART_OPENINGS = (b"\x0a", b"\x12", b"\x8a\x00", b"\x92\x00", b"\x8a\x80", b"\x92\x80")

_GZIP_OR_ZLIB, _BARE_DEFLATE = 32 + zlib.MAX_WBITS, -zlib.MAX_WBITS
_MAY_BE_A_NEGATIVE_INT16 = range(2**16 - 4096, 2**16)


def _payload_class() -> Any:
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for number, name, declared in map(str.split, fields.split(", ")):
            kind = declared.removesuffix("[]")
            label = kinds.LABEL_OPTIONAL if kind == declared else kinds.LABEL_REPEATED
            field = message.field.add(name=name, number=int(number), label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".sparkplug.{kind}"
            else:
                field.type = kinds.Type.Value(f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))


Payload = _payload_class()


class Metric(NamedTuple):
    name: str | None
    """None where no birth has named its alias. A template's member is TEMPLATE/MEMBER."""
    fields: Any
    stamp_ms: int
    is_historical: bool


def parse(payload: bytes) -> Any:
    outer = _parse(check_size(payload))
    if outer.uuid != COMPRESSED:
        return outer
    inner = _parse(_inflate(outer))
    if inner.uuid == COMPRESSED:
        raise RejectedError(Flaw.MALFORMED, "the payload is compressed twice")
    if outer.HasField("seq") and not inner.HasField("seq"):
        inner.seq = outer.seq
    inner.timestamp = inner.timestamp or outer.timestamp
    return inner


def _parse(payload: bytes) -> Any:
    if len(payload) > MAX_PARTS and sum(map(payload.count, _PART_OPENINGS)) > MAX_PARTS:
        raise RejectedError(Flaw.TOO_LARGE, f"the payload has more than {MAX_PARTS:,} parts")
    try:
        return Payload.FromString(payload)
    except DecodeError:
        explanation = f"{quote(payload[:40])} is not a Sparkplug B payload"
        raise RejectedError(Flaw.MALFORMED, explanation) from None


def _inflate(outer: Any) -> bytes:
    named = (metric.string_value for metric in outer.metrics if metric.name == b"algorithm")
    if (algorithm := next(named, b"DEFLATE").upper()) not in (b"GZIP", b"DEFLATE"):
        explanation = f"it is compressed with {quote(algorithm)}; set the node to GZIP or DEFLATE"
        raise RejectedError(Flaw.MALFORMED, explanation)
    for framing in (_GZIP_OR_ZLIB, _BARE_DEFLATE):
        inflater = zlib.decompressobj(framing)
        try:
            inflated = inflater.decompress(outer.body, MAX_PAYLOAD_BYTES + 1)
        except zlib.error:
            continue
        check_size(inflated)
        if inflater.eof:
            return inflated
    raise RejectedError(Flaw.MALFORMED, "the compressed payload is damaged or cut short")


def metrics_of(message: Any, names: Mapping[int, str]) -> list[Metric]:
    """`names` are by alias."""
    check_item_count(len(message.metrics))
    found = []
    for metric in _walk(message.metrics, names, Metric("", None, 0, False), depth=0):
        found.append(metric)
        check_item_count(len(found))
    return found


def _walk(metrics: Any, names: Mapping[int, str], parent: Metric, depth: int) -> Iterator[Metric]:
    if depth > MAX_NESTING:
        raise RejectedError(Flaw.TOO_LARGE, f"templates are nested over {MAX_NESTING} deep")
    prefix = f"{parent.name}/" if depth else ""
    for fields in metrics:
        is_template = fields.HasField("template_value")
        if is_template and fields.template_value.is_definition:
            continue  # a type with its default values, which no device has measured
        if fields.name:
            name: str | None = check_tag(prefix + fields.name.decode(errors="replace"))
        else:
            name = names.get(fields.alias) if fields.HasField("alias") else None
        is_historical = fields.is_historical or parent.is_historical
        metric = Metric(name, fields, fields.timestamp or parent.stamp_ms, is_historical)
        yield metric
        if is_template and name is not None:
            yield from _walk(fields.template_value.metrics, names, metric, depth + 1)


def item_of(metric: Metric, declared_type: int, sent_ms: int, is_birth: bool) -> Item:
    fields, own_ms, fault = metric.fields, metric.stamp_ms, None
    if fields.HasField("properties"):
        for key, entry in zip(fields.properties.keys, fields.properties.values, strict=False):
            if key == b"Quality" and (code := entry.int_value or entry.long_value) != GOOD_QUALITY:
                fault = f"quality {code}"
    name, value = metric.name or "", _value(fields, fields.datatype or declared_type)
    if metric.is_historical:
        if is_birth or not own_ms:
            explanation = (
                "a historical value counts only in a data message, with a stamp of its own"
            )
            value = Rejection(Flaw.BAD_TIME, explanation)
        return Item(name, value, own_ms or sent_ms or None, fault)
    # In a birth, a metric's own stamp may be its last change, long ago. The value holds now.
    stamp_ms = (sent_ms or own_ms) if is_birth else (own_ms or sent_ms)
    return Item(name, value, stamp_ms or None, fault, is_current=True)


def session_of(message: Any) -> int | None:
    """The `bdSeq` of a birth or a death."""
    sessions = (m.long_value or m.int_value for m in message.metrics if m.name == b"bdSeq")
    return next(sessions, None)


def _value(fields: Any, datatype: int) -> object:
    if fields.is_null:
        return None
    for field in ("double_value", "float_value", "boolean_value"):
        if fields.HasField(field):
            return getattr(fields, field)
    for field, field_bits in (("int_value", 32), ("long_value", 64)):
        if fields.HasField(field):
            return _integer(getattr(fields, field), field_bits, datatype)
    return fields.string_value.decode(errors="replace")


def _integer(unsigned: int, field_bits: int, datatype: int) -> int | Rejection:
    if datatype and datatype not in SIGNED_BITS:
        return unsigned
    if not datatype and unsigned in _MAY_BE_A_NEGATIVE_INT16:
        explanation = (
            f"this is {unsigned} or {unsigned - 2**16}, and no birth has given its type; "
            "the edge node must send its births again"
        )
        return Rejection(Flaw.UNKNOWN_TYPE, explanation)
    half = 1 << (min(SIGNED_BITS.get(datatype, field_bits), field_bits) - 1)
    return (unsigned + half) % (2 * half) - half
