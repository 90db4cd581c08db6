"""Writes the tables of docs/settings.md from the docstrings of the settings.

Run `python -m tests.manual.settings_page` after changing one.
"""

import json
from typing import Literal, get_args, get_origin

from streamcast.models.published.recipe import Recipe
from streamcast.section import Section
from streamcast.settings.config import Settings
from streamcast.times import format_duration
from tests.manual.pages import ROOT

PATH = ROOT / "docs/settings.md"
TOP_LEVEL = "## Top level"
INTRODUCTIONS = {
    "log": "The log goes to standard error.",
    "mqtt": "[The broker](broker.md) says what rights this user needs.",
    "metrics": "See [the page and the API](http.md), and [Monitoring](monitoring.md).",
    "sites": "One for each farm. Write these keys above its other tables, like `[[sites.inputs]]`.",
    "sites.schedules": "[Schedules](schedules.md#schedules) has examples for India and Europe.",
    "sites.inputs": (
        "One for each signal from the plant, and none if meter data is only imported.\n"
        "[Connecting a plant](connecting.md) has a recipe for each gateway."
    ),
    "sites.weather.open_meteo": "Without this table, streamcast calls no outside service.",
    "sites.weather": "See [Weather forecasts](weather.md).",
    "sites.outages": (
        "See [Planned outages](schedules.md#planned-outages-and-limits), and\n"
        "[Providers and prices](connecting.md#providers-and-prices)."
    ),
    "portfolios": "See [Portfolios](schedules.md#portfolios).",
}
"""A line under a table's heading."""


def page():
    """The text above the first table is kept as it is."""
    opening = PATH.read_text("utf-8").partition(TOP_LEVEL)[0]
    paths = {}
    for table, path in _tables(Settings, ""):
        paths.setdefault(table, []).append(path)
    return opening + "\n".join(_section(table, paths[table]) for table in paths)


def _tables(table, path):
    """It and all within it, each with its path as a settings file writes it."""
    yield table, path
    for key, field in _fields(table).items():
        brackets = "[[{}]]" if get_origin(field.annotation) is tuple else "[{}]"
        inner_path = brackets.format(f"{path.strip('[]')}.{key}".lstrip("."))
        for inner in _inner_tables(field):
            yield from _tables(inner, inner_path)


def _inner_tables(field):
    """Each has a section of its own, and so needs no row."""
    classes = (part for part in _parts(field.annotation) if isinstance(part, type))
    return [each for each in classes if issubclass(each, Section) and each is not Recipe]


def _section(table, paths):
    first, *others = paths
    fields = _fields(table)
    keys = [key for key, field in fields.items() if not _inner_tables(field)]
    rows = [_row(key, fields[key]) for key in sorted(keys, key=lambda key: key != "id")]
    paragraphs = [
        f"## `{first}`" if first else TOP_LEVEL,
        INTRODUCTIONS.get(first.strip("[]")),
        others and f"The same keys go in {', '.join(f'`{path}`' for path in others)}.",
        "".join(["| key | default | meaning |\n| --- | --- | --- |\n", *rows]),
    ]
    return "\n\n".join(filter(None, paragraphs))


def _fields(table):
    return {field.alias or name: field for name, field in table.model_fields.items()}


def _parts(annotation):
    return annotation, *get_args(annotation)


def _row(key, field):
    meaning = " ".join(field.description.split())
    literals = [part for part in _parts(field.annotation) if get_origin(part) is Literal]
    choices = [f'"{choice}"' for literal in literals for choice in get_args(literal)]
    if not all(choice in meaning for choice in choices):
        meaning += f" One of {', '.join(choices)}."
    return f"| `{key}` | {_default(field)} | {meaning} |\n"


def _default(field):
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default in (None, (), {}) or isinstance(default, Section):
        return ""
    if any(getattr(mark, "func", None) is format_duration for mark in field.metadata):
        default = format_duration(default)
    elif hasattr(default, "get_secret_value"):
        default = default.get_secret_value()
    return f"`{json.dumps(default, default=str)}`"


if __name__ == "__main__":
    PATH.write_text(page(), "utf-8")
