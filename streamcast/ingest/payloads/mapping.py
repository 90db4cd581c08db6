"""Finds the items in a JSON message: a message holds records, and a record holds items."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from streamcast.ingest.payloads.expressions import compile_expression
from streamcast.ingest.payloads.items import Item, check_item_count, check_tag, is_good
from streamcast.ingest.payloads.text import read_json, read_text
from streamcast.ingest.readings import Reason, RejectedError, quote


@dataclass(frozen=True, slots=True)
class JsonMapping:
    """JMESPath expressions. Those that users can set are described in InputSettings."""

    value: str
    time: str
    records: str | None = None
    items: str | None = None
    name: str | None = None
    quality: str | None = None
    good: tuple[bool | int | str, ...] | None = None
    prefix: str | None = None
    """Of a record: the names that come before each of its tags."""
    errors: str | None = None
    """Of a record: an object that has an error for each tag that could not be read."""
    ignored: str | None = None
    """Of a record: true where it is meant to carry no reading."""

    def read(self, payload: bytes) -> list[Item]:
        text = read_text(payload)
        if not (text.startswith(("{", "[")) or self.items or self.name):
            return [Item("", text.strip('"'))]
        document = read_json(text)
        found: list[Item] = []
        for message in _as_list(document):
            inherited = _find(self.time, message), _find(self.quality, message)
            records = _find(self.records, message)
            for record in _as_list(message if records is None else records):
                if not isinstance(record, dict | list):
                    raise RejectedError(Reason.MALFORMED, f"{quote(record)} is not a JSON object")
                if not _find(self.ignored, record):
                    own = inherited if record is message else self._look(record, *inherited)
                    found += self._record_items(record, *own)
                    check_item_count(len(found))
        return found

    def _record_items(self, record: Any, stamp: Any, quality: Any) -> list[Item]:
        prefix = "".join(f"{_tag(part)}." for part in _as_list(_find(self.prefix, record) or []))
        check_tag(prefix)
        errors = _find(self.errors, record)
        failed = errors.items() if isinstance(errors, dict) else ()
        found = [Item(check_tag(tag), None, stamp, f"error {quote(code)}") for tag, code in failed]
        for key, node in self._nodes(record, required=not found):
            if not isinstance(node, dict | list):
                found.append(Item(check_tag(prefix + key), node, stamp, self._fault(quality)))
                continue
            own = (stamp, quality) if node is record else self._look(node, stamp, quality)
            name = _find(self.name, node)
            tag = check_tag(prefix + (key if name is None else _tag(name)))
            found.append(Item(tag, _find(self.value, node), own[0], self._fault(own[1])))
        return found

    def _nodes(self, record: Any, required: bool) -> Iterable[tuple[str, Any]]:
        if not self.items:
            return [("", record)]
        nodes = _find(self.items, record)
        if not isinstance(nodes, dict | list):
            if required:
                raise RejectedError(Reason.MALFORMED, f"{quote(record)} has no {self.items!r}")
            return []
        check_item_count(len(nodes))
        return nodes.items() if isinstance(nodes, dict) else (("", node) for node in nodes)

    def _look(self, node: Any, outer_stamp: Any, outer_quality: Any) -> tuple[Any, Any]:
        """The node's own stamp and quality, or else those of what encloses it."""
        stamp, quality = _find(self.time, node), _find(self.quality, node)
        return (
            outer_stamp if stamp is None else stamp,
            outer_quality if quality is None else quality,
        )

    def _fault(self, quality: Any) -> str | None:
        if quality is None:
            return None
        if self.good is None:
            good = is_good(quality)
        else:
            # As text, so that 3 and "3" are the same, and 1 and true are not.
            good = isinstance(quality, str | int) and str(quality) in map(str, self.good)
        return None if good else f"quality {quote(quality)}"


def _find(expression: str | None, node: Any) -> Any:
    return compile_expression(expression)(node) if expression else None


def _as_list(node: Any) -> list[Any]:
    if not isinstance(node, list):
        return [node]
    check_item_count(len(node))
    return node


def _tag(name: object) -> str:
    return name if isinstance(name, str) else quote(name)
