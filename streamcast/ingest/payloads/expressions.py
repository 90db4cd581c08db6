"""JMESPath expressions, compiled to functions of a JSON value."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions

from streamcast.ingest.readings import Reason, RejectedError, quote

Lookup = Callable[[Any], Any]

_KEY = re.compile(r"[A-Za-z_]\w*", re.ASCII)


@cache
def compile_expression(text: str) -> Lookup:
    # Most expressions are one key, and the interpreter would take most of a message's time.
    if _KEY.fullmatch(text):
        return lambda node: node.get(text) if isinstance(node, dict) else None
    try:
        parsed = jmespath.compile(text)
    except JMESPathError:
        raise ValueError(
            f"{text!r} is not a JMESPath expression; "
            "a key with spaces or punctuation needs double quotes, as in '\"Active Power\"'"
        ) from None
    for name in _function_names(parsed.parsed):
        if name not in Functions.FUNCTION_TABLE:
            raise ValueError(f"JMESPath has no function {name}()")

    def search(node: Any) -> Any:
        try:
            return parsed.search(node)
        except (ValueError, TypeError, ArithmeticError):
            # The interpreter lets Python's own errors through when a value has the wrong type.
            explanation = f"{text!r} cannot be applied to {quote(node)}"
            raise RejectedError(Reason.MALFORMED, explanation) from None

    return search


def _function_names(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        if node["type"] == "function_expression":
            yield node["value"]
        for child in node["children"]:
            yield from _function_names(child)
