"""JMESPath expressions, compiled to functions of a JSON value."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions

from streamcast.ingest.readings import Flaw, RejectedError, quote

Lookup = Callable[[Any], Any]


@cache
def compile_expression(text: str) -> Lookup:
    try:
        parsed = jmespath.compile(text)
    except JMESPathError:
        raise ValueError(
            f"{text!r} is not a JMESPath expression; "
            "a key with spaces or punctuation needs double quotes, as in '\"Active Power\"'"
        ) from None
    _check_calls(parsed.parsed)
    if lookup := _plain_lookup(parsed.parsed):
        return lookup

    def search(node: Any) -> Any:
        try:
            return parsed.search(node)
        except (ValueError, TypeError, ArithmeticError):
            # The interpreter lets Python's own errors through when a value has the wrong type.
            explanation = f"{text!r} cannot be applied to {quote(node)}"
            raise RejectedError(Flaw.MALFORMED, explanation) from None

    return search


def _plain_lookup(tree: Any) -> Lookup | None:
    """For keys, paths and `not_null`, on which the interpreter would spend most of the time."""
    kind = tree["type"]
    if kind == "field":
        key = tree["value"]
        return lambda node: node.get(key) if isinstance(node, dict) else None
    if kind == "current":
        return lambda node: node
    if kind != "subexpression" and (kind, tree.get("value")) != ("function_expression", "not_null"):
        return None
    parts = [part for child in tree["children"] if (part := _plain_lookup(child))]
    if len(parts) < len(tree["children"]):
        return None

    def follow(node: Any) -> Any:
        for part in parts:
            node = part(node)
        return node

    def first_found(node: Any) -> Any:
        for part in parts:
            if (found := part(node)) is not None:
                return found
        return None

    return follow if kind == "subexpression" else first_found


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
