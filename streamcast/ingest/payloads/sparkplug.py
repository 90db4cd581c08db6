"""Sparkplug B: births declare the metrics, data messages change them, and deaths end them."""

from collections.abc import Iterator, Mapping
from typing import Any

from google.protobuf.message import DecodeError

from streamcast.ingest.payloads.births import Birth, Births, node_of
from streamcast.ingest.payloads.items import (
    MAX_NESTING,
    MAX_TAG_LENGTH,
    Item,
    check_item_count,
    check_tag,
)
from streamcast.ingest.payloads.patterns import SPARKPLUG_NAMESPACE
from streamcast.ingest.payloads.sparkplug_schema import BOOLEAN, SIGNED_BITS, Payload
from streamcast.ingest.readings import Reason, RejectedError, quote

GOOD_QUALITY = 192

_READ_TYPES = frozenset({"NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "DDEATH"})


class Sparkplug:
    def __init__(self, state: Mapping[str, bytes]) -> None:
        self.births = Births(state)

    def read(self, topic: str, payload: bytes) -> dict[str, list[Item]]:
        """Items by the path of their node or device. Only a node's death concerns several."""
        kind, path = topic.split("/")[2], path_of(topic)
        if kind not in _READ_TYPES:
            return {}
        if len(path) > MAX_TAG_LENGTH:
            raise RejectedError(Reason.TOO_LARGE, f"the topic has over {MAX_TAG_LENGTH} characters")
        try:
            message = Payload.FromString(payload)
        except DecodeError:
            explanation = f"{quote(payload[:40])} is not a Sparkplug B payload"
            raise RejectedError(Reason.MALFORMED, explanation) from None
        if kind.endswith("DEATH"):
            return self._death(path, message)
        if kind.endswith("BIRTH"):
            return {path: self._birth(path, message)}
        birth = self.births.get(path) or Birth()
        return {
            path: [
                _item(name, metric, birth, stamp or message.timestamp)
                for name, metric, stamp in _named(message, birth.names)
            ]
        }

    def _birth(self, path: str, message: Any) -> list[Item]:
        metrics = _named(message, {})
        birth = Birth(
            {name: metric.datatype for name, metric, _ in metrics},
            {metric.alias: name for name, metric, _ in metrics if metric.HasField("alias")},
            _session(message),
        )
        self.births.declare(path, birth)
        # A metric's own stamp may be its last change, long ago; the birth says that it holds now.
        return [
            _item(name, metric, birth, message.timestamp or stamp)
            for name, metric, stamp in metrics
        ]

    def _death(self, path: str, message: Any) -> dict[str, list[Item]]:
        birth = self.births.get(path)
        if path == node_of(path):
            # A node's death is its last will: written when it connected, and perhaps delivered
            # after it has connected again.
            if birth and _session(message) not in (None, birth.session):
                return {}
            dead, stamp = self.births.of_node(path), None
        else:
            dead, stamp = {path: birth} if birth else {}, message.timestamp or None
        return {
            path: [Item(name, None, stamp, "the device as dead") for name in birth.datatypes]
            for path, birth in dead.items()
        }


def path_of(topic: str) -> str:
    _, group, _, rest = topic.split("/", 3)
    return f"{group}/{rest}"


def rebirth_request(node: str, now: float) -> tuple[str, bytes]:
    group, name = node.split("/")
    message = Payload(timestamp=round(now * 1000))
    message.metrics.add(name=b"Node Control/Rebirth", datatype=BOOLEAN, boolean_value=True)
    return f"{SPARKPLUG_NAMESPACE}/{group}/NCMD/{name}", message.SerializeToString()


def _named(message: Any, names: Mapping[int, str]) -> list[tuple[str, Any, int]]:
    check_item_count(len(message.metrics))
    found = []
    for named in _walk(message.metrics, names):
        found.append(named)
        check_item_count(len(found))
    return found


def _walk(
    metrics: Any, names: Mapping[int, str], prefix: str = "", stamp: int = 0, depth: int = 0
) -> Iterator[tuple[str, Any, int]]:
    """Each metric with its name and stamp. A template's members are named TEMPLATE/MEMBER."""
    if depth > MAX_NESTING:
        raise RejectedError(Reason.TOO_LARGE, f"templates are nested over {MAX_NESTING} deep")
    for metric in metrics:
        if metric.name:
            name = check_tag(prefix + metric.name.decode(errors="replace"))
        elif metric.HasField("alias") and metric.alias in names:
            name = names[metric.alias]
        else:
            raise RejectedError(
                Reason.UNKNOWN_ALIAS,
                f"no birth has named alias {metric.alias}; "
                "restart the edge node, or set request_rebirth",
            )
        own_stamp = metric.timestamp or stamp
        yield name, metric, own_stamp
        if metric.HasField("template_value"):
            yield from _walk(metric.template_value.metrics, names, f"{name}/", own_stamp, depth + 1)


def _item(name: str, metric: Any, birth: Birth, stamp_ms: int) -> Item:
    fault = None
    for key, entry in zip(metric.properties.keys, metric.properties.values, strict=False):
        if key == b"Quality" and (code := entry.int_value or entry.long_value) != GOOD_QUALITY:
            fault = f"quality {code}"
    value = _value(metric, metric.datatype or birth.datatypes.get(name, 0))
    return Item(name, value, stamp_ms or None, fault)


def _value(metric: Any, datatype: int) -> object:
    if metric.is_null:
        return None
    for field in ("double_value", "float_value", "boolean_value"):
        if metric.HasField(field):
            return getattr(metric, field)
    for field, field_bits in (("int_value", 32), ("long_value", 64)):
        if metric.HasField(field):
            if datatype not in SIGNED_BITS:
                return getattr(metric, field)
            half = 1 << (min(SIGNED_BITS[datatype], field_bits) - 1)
            return (getattr(metric, field) + half) % (2 * half) - half
    return metric.string_value.decode(errors="replace")


def _session(message: Any) -> int | None:
    sessions = (m.long_value or m.int_value for m in message.metrics if m.name == b"bdSeq")
    return next(sessions, None)
