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
    "mqtt": "[The broker](broker.md) says what rights this user needs.",
    "metrics": "See [the page and the API](http.md), and [Monitoring](monitoring.md).",
    "sites": "Write these keys above the site's other tables, such as `[[sites.inputs]]`.",
    "sites.schedules": "[Schedules](schedules.md#schedules) has examples for India and Europe.",
    "sites.inputs": "[Connecting a plant](connecting.md) has a recipe for each gateway.",
    "sites.weather": "See [Weather forecasts](weather.md).",
    "sites.outages": "See [Planned outages](schedules.md#planned-outages-and-limits).",
    "portfolios": "See [Portfolios](schedules.md#portfolios).",
}
"""A line under a table's heading."""


def page():
    """The text above the first table is kept as it is."""
    opening = PATH.read_text("utf-8").partition(TOP_LEVEL)[0]
    return opening + "\n".join(_sections(TOP_LEVEL, Settings, "", described={Recipe}))


def _sections(heading, table, path, described):
    described.add(table)
    fields = {field.alias or name: field for name, field in table.model_fields.items()}
    rows = [_row(key, fields[key]) for key in sorted(fields, key=lambda key: key != "id")]
    table_text = "".join(["| key | default | meaning |\n| --- | --- | --- |\n", *rows])
    yield "\n\n".join(filter(None, [heading, INTRODUCTIONS.get(path), table_text]))
    for key, field in fields.items():
        inner_path = f"{path}.{key}".lstrip(".")
        brackets = "[[{}]]" if get_origin(field.annotation) is tuple else "[{}]"
        for inner in _parts(field.annotation):
            if isinstance(inner, type) and issubclass(inner, Section) and inner not in described:
                title = f"## `{brackets.format(inner_path)}`"
                yield from _sections(title, inner, inner_path, described)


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
