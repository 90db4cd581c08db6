"""JMESPath expressions, compiled to functions of a JSON value."""

import re
from collections.abc import Callable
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
    _check_calls(parsed.parsed)

    def search(node: Any) -> Any:
        try:
            return parsed.search(node)
        except (ValueError, TypeError, ArithmeticError):
            # The interpreter lets Python's own errors through when a value has the wrong type.
            explanation = f"{text!r} cannot be applied to {quote(node)}"
            raise RejectedError(Reason.MALFORMED, explanation) from None

    return search


def _check_calls(node: Any) -> None:
    """The library would find these mistakes only when a message arrives."""
    if not isinstance(node, dict):
        return
    if node["type"] == "function_expression":
        name, given = node["value"], len(node["children"])
        if name not in Functions.FUNCTION_TABLE:
            raise ValueError(f"JMESPath has no function {name}()")
        wanted = Functions.FUNCTION_TABLE[name]["signature"]
        if given < len(wanted) or (given > len(wanted) and not wanted[-1].get("variadic")):
            raise ValueError(f"JMESPath's {name}() cannot take {given} arguments")
    for child in node["children"]:
        _check_calls(child)
