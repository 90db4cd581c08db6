"""What every format finds in a message, and the limits on how much that may be."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from streamcast.ingest.readings import Flaw, RejectedError

Part = TypeVar("Part")

MAX_PAYLOAD_BYTES = 8 * 1024 * 1024
MAX_ITEMS = 100_000
MAX_NESTING = 32
MAX_TAG_LENGTH = 512

UNREADABLE = "?" * (MAX_TAG_LENGTH + 1)
"""No message has this tag. Its item's value says why a part of a batch was left out."""


@dataclass(slots=True)
class Item:
    """One tag's value and stamp, as the gateway wrote them."""

    tag: str
    value: object
    """Or a Rejection, where the format itself can tell that it is of no use."""
    stamp: object = None
    fault: str | None = None
    """Why the gateway itself does not trust the value."""
    is_current: bool = False
    """The protocol says that this is the present value, whatever its stamp."""


def by_tag(items: list[Item]) -> dict[str, list[Item]]:
    if len(items) == 1:
        return {items[0].tag: items}
    grouped: dict[str, list[Item]] = {}
    for item in items:
        grouped.setdefault(item.tag, []).append(item)
    return grouped


def read_parts(parts: Iterable[Part], read: Callable[[Part], list[Item]]) -> list[Item]:
    """The items of a batch. A part that cannot be read does not take the others with it."""
    found: list[Item] = []
    first_error = None
    for count, part in enumerate(parts, 1):
        try:
            found += read(part)
        except RejectedError as error:
            if error.rejection.reason is Flaw.TOO_LARGE:
                raise
            first_error = first_error or error
        check_item_count(max(count, len(found)))
    if first_error is None:
        return found
    if not found:
        raise first_error
    return [Item(UNREADABLE, first_error.rejection), *found]


def check_size(payload: bytes) -> bytes:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise RejectedError(Flaw.TOO_LARGE, f"the payload has over {MAX_PAYLOAD_BYTES:,} bytes")
    return payload


def check_item_count(count: int) -> None:
    if count > MAX_ITEMS:
        raise RejectedError(Flaw.TOO_LARGE, f"the message has more than {MAX_ITEMS:,} values")


def check_tag(tag: str) -> str:
    if len(tag) > MAX_TAG_LENGTH:
        raise RejectedError(Flaw.TOO_LARGE, f"a tag has more than {MAX_TAG_LENGTH} characters")
    return tag


def is_good(quality: object) -> bool:
    """The usual spellings. Telegraf ends an OPC UA status with its code."""
    if isinstance(quality, str):
        return quality.lower() in ("good", "ok", "true") or quality.endswith("(0x0)")
    return quality is True
