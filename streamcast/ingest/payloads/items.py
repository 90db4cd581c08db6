"""What every format finds in a message, and the limits on how much that may be."""

from typing import NamedTuple

from streamcast.ingest.readings import Reason, RejectedError

MAX_PAYLOAD_BYTES = 8 * 1024 * 1024
MAX_ITEMS = 100_000
MAX_NESTING = 32
MAX_TAG_LENGTH = 512


class Item(NamedTuple):
    """One tag's value and stamp, as the gateway wrote them."""

    tag: str
    value: object
    stamp: object = None
    fault: str | None = None
    """Why the gateway itself does not trust the value."""


def check_item_count(count: int) -> None:
    if count > MAX_ITEMS:
        raise RejectedError(Reason.TOO_LARGE, f"the message has more than {MAX_ITEMS:,} values")


def check_tag(tag: str) -> str:
    if len(tag) > MAX_TAG_LENGTH:
        raise RejectedError(Reason.TOO_LARGE, f"a tag has more than {MAX_TAG_LENGTH} characters")
    return tag


def is_good(quality: object) -> bool:
    """The usual spellings. Telegraf ends an OPC UA status with its code."""
    if isinstance(quality, str):
        return quality.lower() in ("good", "ok", "true") or quality.endswith("(0x0)")
    return quality is True
