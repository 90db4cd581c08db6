"""A payload as text or as JSON, within the limits."""

import json
import re
from typing import Any

from pydantic_core import from_json

from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.syntax.items import MAX_ITEMS, MAX_NESTING

# Parsed JSON takes many times the memory of its text, so its size is judged beforehand.
MAX_JSON_PARTS = 10 * MAX_ITEMS
_BARE_NAN = re.compile(r"([:,\[]\s*+)-?(?:nan|inf)(?=\s*+[,\]}])", re.IGNORECASE)
_TOO_DEEP = f"the JSON is nested more than {MAX_NESTING} deep"


def read_text(payload: bytes) -> str:
    try:
        # Programs on Windows add a byte order mark, and those on PLCs a trailing zero.
        return payload.decode().strip("\ufeff\0 \t\r\n")
    except UnicodeDecodeError:
        raise RejectedError(Flaw.MALFORMED, f"{quote(payload[:40])} is not UTF-8 text") from None


def read_json(text: str) -> Any:
    brackets = text.count("{") + text.count("[")
    if len(text) > MAX_JSON_PARTS and brackets + text.count(",") > MAX_JSON_PARTS:
        raise RejectedError(Flaw.TOO_LARGE, f"the JSON has more than {MAX_JSON_PARTS:,} parts")
    try:
        document = from_json(text, cache_strings="keys")
    except (ValueError, TypeError):
        document = _read_odd_json(text)
    if brackets > MAX_NESTING:
        _check_nesting(document)
    return document


def _read_odd_json(text: str) -> Any:
    """With half a surrogate pair, or with a bare nan as programs in C and Swift print it."""
    try:
        return json.loads(_BARE_NAN.sub(r"\1null", text))
    except RecursionError:
        raise RejectedError(Flaw.TOO_LARGE, _TOO_DEEP) from None
    except ValueError as error:
        raise RejectedError(Flaw.MALFORMED, f"{quote(text)} is not JSON: {error}") from None


def _check_nesting(document: Any) -> None:
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_NESTING):
        level = [
            child
            for node in level
            for child in (node.values() if isinstance(node, dict) else node)
            if isinstance(child, dict | list)
        ]
    if level:
        raise RejectedError(Flaw.TOO_LARGE, _TOO_DEEP)
