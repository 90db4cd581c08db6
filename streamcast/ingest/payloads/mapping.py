"""Finds the items in a JSON message: a message holds records, and a record holds items."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.syntax.expressions import Lookup, compile_expression
from streamcast.ingest.syntax.items import Item, check_item_count, check_tag, is_good, read_parts
from streamcast.ingest.syntax.text import read_json, read_text

Where = str | Lookup
"""A JMESPath expression, or a function where that would be long or slow."""


@dataclass(frozen=True)
class JsonMapping:
    """Those keys that users can set are described in InputSettings."""

    value: Where
    time: Where
    records: Where | None = None
    items: Where | None = None
    name: Where | None = None
    quality: Where | None = None
    good: tuple[bool | int | str, ...] | None = None
    prefix: Where | None = None
    """Of a record: the names that come before each of its tags."""
    errors: Where | None = None
    """Of a record: an object that has an error for each tag that could not be read."""
    ignored: Where | None = None
    """Of a record: true where it is meant to carry no reading."""

    def read(self, payload: bytes) -> list[Item]:
        return self._reader.read(payload)

    @cached_property
    def _reader(self) -> "_Reader":
        return _Reader(self)


class _Reader:
    def __init__(self, mapping: JsonMapping) -> None:
        self._mapping = m = mapping
        self._value, self._time, self._quality = map(_lookup, (m.value, m.time, m.quality))
        self._records, self._items, self._name = map(_lookup, (m.records, m.items, m.name))
        self._prefix, self._errors, self._ignored = map(_lookup, (m.prefix, m.errors, m.ignored))
        # As text, so that 3 and "3" are the same, and 1 and true are not.
        self._good = m.good and frozenset(map(str, m.good))
        self._takes_bare_values = not (m.items or m.name)
        self._is_flat = m == JsonMapping(m.value, m.time)

    def read(self, payload: bytes) -> list[Item]:
        text = read_text(payload)
        if self._takes_bare_values and not text.startswith(("{", "[")):
            return [Item("", text.strip('"'))]
        document = read_json(text)
        if self._is_flat and isinstance(document, dict):
            return [Item("", self._value(document), self._time(document))]
        return read_parts(self._batch(document), self._record_items)

    def _batch(self, document: Any) -> Iterable[tuple[Any, Any, Any]]:
        """Each record, with its message's stamp and quality."""
        for message in _as_list(document):
            inherited = self._time(message), self._quality(message)
            records = self._records(message)
            for record in _as_list(message if records is None else records):
                yield record, *(inherited if record is message else self._look(record, *inherited))

    def _record_items(self, part: tuple[Any, Any, Any]) -> list[Item]:
        record, stamp, quality = part
        if not isinstance(record, (dict, list)):
            raise RejectedError(Flaw.MALFORMED, f"{quote(record)} is not a JSON object")
        if self._ignored(record):
            return []
        prefix = check_tag(
            "".join(f"{_tag(part)}." for part in _as_list(self._prefix(record) or []))
        )
        errors = self._errors(record)
        failed = errors.items() if isinstance(errors, dict) else ()
        found = [Item(check_tag(tag), None, stamp, f"error {quote(code)}") for tag, code in failed]
        for key, node in self._nodes(record, required=not found):
            if not isinstance(node, (dict, list)):
                found.append(Item(check_tag(prefix + key), node, stamp, self._fault(quality)))
                continue
            own = (stamp, quality) if node is record else self._look(node, stamp, quality)
            name = self._name(node)
            tag = check_tag(prefix + (key if name is None else _tag(name)))
            found.append(Item(tag, self._value(node), own[0], self._fault(own[1])))
        return found

    def _nodes(self, record: Any, required: bool) -> Iterable[tuple[str, Any]]:
        if not self._mapping.items:
            return [("", record)]
        nodes = self._items(record)
        if not isinstance(nodes, (dict, list)):
            if required:
                raise RejectedError(
                    Flaw.MALFORMED, f"{quote(record)} has no {self._mapping.items!r}"
                )
            return []
        check_item_count(len(nodes))
        return nodes.items() if isinstance(nodes, dict) else (("", node) for node in nodes)

    def _look(self, node: Any, outer_stamp: Any, outer_quality: Any) -> tuple[Any, Any]:
        """The node's own stamp and quality, or else those of what encloses it."""
        stamp, quality = self._time(node), self._quality(node)
        return (
            outer_stamp if stamp is None else stamp,
            outer_quality if quality is None else quality,
        )

    def _fault(self, quality: Any) -> str | None:
        if quality is None:
            return None
        if self._good:
            good = isinstance(quality, (str, int)) and str(quality) in self._good
        else:
            good = is_good(quality)
        return None if good else f"quality {quote(quality)}"


def _lookup(where: Where | None) -> Lookup:
    return compile_expression(where) if isinstance(where, str) else where or (lambda _: None)


def _as_list(node: Any) -> list[Any]:
    if not isinstance(node, list):
        return [node]
    check_item_count(len(node))
    return node


def _tag(name: object) -> str:
    return name if isinstance(name, str) else quote(name)
