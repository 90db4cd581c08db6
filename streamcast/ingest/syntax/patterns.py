"""How settings pick things out: topic filters, tag patterns and JMESPath expressions.

What a wildcard matches names a turbine.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Generic, TypeVar

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions

from streamcast.ingest.readings import Flaw, RejectedError, quote

SPARKPLUG_NAMESPACE = "spBv1.0"
MAX_TOPIC_BYTES = 65_535

T = TypeVar("T")

MAX_REMEMBERED_TOPICS = 20_000
MAX_REMEMBERED_LENGTH = 256

Lookup = Callable[[Any], Any]


def check_topic_filter(text: str) -> str:
    levels = text.split("/")
    if not text or not text.isprintable() or len(text.encode()) > MAX_TOPIC_BYTES:
        raise ValueError("a topic must be printable text, and not empty")
    if any(len(level) > 1 and ("+" in level or "#" in level) for level in levels):
        raise ValueError("in a topic, + and # must each stand for a whole level, as in a/+/b")
    if "#" in levels[:-1]:
        raise ValueError("in a topic, # must come last")
    if levels[0] == "$share":
        raise ValueError("a shared subscription delivers only some readings. Remove $share/NAME/")
    return text


def sparkplug_filters(topic: str, all_devices: bool = False) -> tuple[str, ...]:
    """The topic for every message type, and then its edge node's, whose death ends its devices."""
    levels = topic.split("/")
    if levels[0] != SPARKPLUG_NAMESPACE or len(levels) not in (4, 5) or "#" in levels:
        raise ValueError(
            f"a Sparkplug topic is {SPARKPLUG_NAMESPACE}/GROUP/+/NODE or "
            f"{SPARKPLUG_NAMESPACE}/GROUP/+/NODE/DEVICE"
        )
    levels[2] = "+"
    if all_devices:
        levels[4:] = ["+"]
    return tuple(dict.fromkeys(["/".join(levels), "/".join(levels[:4])]))


def covers(wide: str, narrow: str) -> bool:
    """Whether one filter takes all that another does. Neither has a `#`."""
    wide_levels, levels = wide.split("/"), narrow.split("/")
    pairs = zip(wide_levels, levels, strict=False)
    return len(wide_levels) == len(levels) and all(own in ("+", level) for own, level in pairs)


def topic_pattern(topic_filter: str) -> re.Pattern[str]:
    """Has a group for each wildcard."""
    levels = topic_filter.split("/")
    # As in MQTT, a leading wildcard leaves out the broker's own topics, and a/# includes a.
    prefix = r"(?!\$)" if levels[0] in ("+", "#") else ""
    suffix = ""
    if levels[-1] == "#":
        levels.pop()
        suffix = "(?:/|$)(.*)" if levels else "(.*)"
    body = "/".join("([^/]*)" if level == "+" else re.escape(level) for level in levels)
    return re.compile(prefix + body + suffix, re.DOTALL)


def tag_pattern(tag: str) -> re.Pattern[str]:
    """Has a group for each `*`. Every other character stands for itself."""
    first, *rest = map(re.escape, tag.split("*"))
    # Atomic groups keep the time linear, whatever tag a message holds.
    middle = "".join(f"(?>(.*?){part})" for part in rest[:-1])
    return re.compile(first + middle + (f"(.*){rest[-1]}" if rest else ""), re.DOTALL)


class Routes(Generic[T]):
    """Which subscribers a topic concerns."""

    def __init__(self, subscribers: Iterable[tuple[str, T]]) -> None:
        self._by_filter: defaultdict[str, list[T]] = defaultdict(list)
        for topic_filter, subscriber in subscribers:
            self._by_filter[topic_filter].append(subscriber)
        self._patterns = {f: topic_pattern(f) for f in self._by_filter if "+" in f or "#" in f}
        self._remembered: dict[str, list[tuple[T, tuple[str, ...]]]] = {}

    def match(self, topic: str) -> list[tuple[T, tuple[str, ...]]]:
        """Each subscriber, with what its wildcards matched."""
        if (found := self._remembered.get(topic)) is not None:
            return found
        exact = () if topic in self._patterns else self._by_filter.get(topic, ())
        found = [(subscriber, ()) for subscriber in exact]
        for topic_filter, pattern in self._patterns.items():
            if match := pattern.fullmatch(topic):
                found += [(each, match.groups()) for each in self._by_filter[topic_filter]]
        if len(self._remembered) >= MAX_REMEMBERED_TOPICS:
            self._remembered.clear()
        if len(topic) <= MAX_REMEMBERED_LENGTH:
            self._remembered[topic] = found
        return found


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
