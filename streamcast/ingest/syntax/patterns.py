"""Topic filters and tag patterns. What their wildcards match names a turbine."""

import re

SPARKPLUG_NAMESPACE = "spBv1.0"
MAX_TOPIC_BYTES = 65_535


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
