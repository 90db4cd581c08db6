"""A recipe's parameters as a box that an optimiser can search, and the way back to settings."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import log
from typing import Any

from streamcast.models.published.parts import Search
from streamcast.models.published.recipe import Recipe
from streamcast.section import Section


@dataclass(frozen=True, slots=True)
class Tunable:
    key: str
    """Its path in the recipe, such as "learner.nodes" or "decompose.0.alpha"."""
    value: float
    search: Search
    integer: bool

    def at(self, share: float) -> float:
        """The value that lies `share` of the way through the range, rounded for a settings file."""
        low, high = self.search.low, self.search.high
        value = (
            low * (high / low) ** share if self.search.logarithmic else low + share * (high - low)
        )
        return round(value) if self.integer else float(f"{value:.3g}")

    @property
    def share(self) -> float:
        """Where the recipe's own value lies in the range, from 0 to 1."""
        low, high = self.search.low, self.search.high
        value = min(max(self.value, low), high)
        if self.search.logarithmic:
            return log(value / low) / log(high / low)
        return (value - low) / (high - low)


def tunables(recipe: Recipe) -> list[Tunable]:
    return list(_tunables_within(recipe, ""))


def with_values(recipe: Recipe, values: Mapping[str, float]) -> Recipe:
    """The recipe with other values for some keys of its tunables."""
    table = recipe.model_dump(mode="json")
    for key, value in values.items():
        *path, name = key.split(".")
        part: Any = table
        for step in path:
            part = part[int(step) if step.isdigit() else step]
        part[name] = value
    return Recipe.model_validate(table)


def as_toml(name: str, recipe: Recipe) -> str:
    """The whole recipe, to paste into the settings file."""
    table = recipe.model_dump(mode="json", exclude_none=True)
    header = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    lines = [f"{key} = {_toml_value(value)}" for key, value in table.items() if value]
    return "\n".join([f"[recipes.{header}]", *lines])


def _tunables_within(section: Section, prefix: str) -> Iterator[Tunable]:
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            yield from _tunables_within(value, f"{prefix}{name}.")
        elif isinstance(value, tuple):
            for index, part in enumerate(value):
                yield from _tunables_within(part, f"{prefix}{name}.{index}.")
        for search in field.metadata:
            if isinstance(search, Search):
                yield Tunable(prefix + name, value, search, field.annotation is int)


def _toml_value(value: Any) -> str:
    if isinstance(value, list):
        return "[\n" + "".join(f"    {_toml_value(entry)},\n" for entry in value) + "]"
    if isinstance(value, dict):
        keys = sorted(value, key=lambda key: key != "method")
        return "{ " + ", ".join(f"{key} = {_toml_value(value[key])}" for key in keys) + " }"
    return json.dumps(value)
