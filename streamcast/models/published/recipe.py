"""A method as a list of parts, written `[recipes.NAME]` in the settings file or in recipes.toml."""

import tomllib
from importlib.resources import files
from typing import Any, Literal, get_args

from pydantic import Field, model_validator

from streamcast.learners.networks import Learner, NetworkKind, Seed
from streamcast.models.published.parts import CommitteePart, DecomposerPart, LagPart, LearnerPart
from streamcast.section import Section, suggest

BUILT_IN_TABLES: dict[str, dict[str, Any]] = tomllib.loads(
    files("streamcast.models.published").joinpath("recipes.toml").read_text("utf-8")
)["recipes"]


class Recipe(Section):
    base: str | None = Field(None, exclude=True)
    """A built-in recipe to start from. The other keys then say only what differs."""
    decompose: tuple[DecomposerPart, ...] = Field((), max_length=16)
    """The decompositions. With none, the series is forecast whole."""
    lags: LagPart
    """Which past values of a component its learner sees."""
    learner: LearnerPart
    """What forecasts each component."""
    committee: CommitteePart | None = None
    """Several learners for each component in place of one."""
    leads: Literal["direct", "recursive"] = "direct"
    """One output for each lead, or one step that is fed back."""
    combine: Literal["mean", "pseudo-inverse"] = "mean"
    """How the decompositions' sums are joined."""

    @model_validator(mode="before")
    @classmethod
    def _start_from_base(cls, table: Any) -> Any:
        base = table.get("base") if isinstance(table, dict) else None
        if not isinstance(base, str):
            return table
        if base not in BUILT_IN_TABLES:
            suggestion = suggest(base, list(BUILT_IN_TABLES))
            raise ValueError(f"base {base!r} is no built-in recipe; {suggestion}")
        return _overridden(BUILT_IN_TABLES[base], table)

    def build_learner(self, seed: Seed) -> Learner:
        if self.committee is None:
            return self.learner.build(seed)
        members = [self.learner.build((*seed, index)) for index in range(self.committee.size)]
        return self.committee.build(members)


def _overridden(base: Any, change: Any) -> Any:
    """A table keeps the base's other keys unless its method changes. A list is replaced."""
    if isinstance(base, list) and isinstance(change, list):
        return [_overridden(_counterpart(base, entry), entry) for entry in change]
    if not (isinstance(base, dict) and isinstance(change, dict) and _same_part(base, change)):
        return change
    return base | {key: _overridden(base.get(key), value) for key, value in change.items()}


def _counterpart(bases: list[dict[str, Any]], entry: Any) -> dict[str, Any] | None:
    """The one table in the base's list that `entry` can mean."""
    matches = [base for base in bases if isinstance(entry, dict) and _same_part(base, entry)]
    return matches[0] if len(matches) == 1 else None


def _same_part(base: dict[str, Any], change: dict[str, Any]) -> bool:
    old = base.get("method")
    new = change.get("method", old)
    return new == old or all(method in get_args(NetworkKind) for method in (old, new))


RECIPES: dict[str, Recipe] = {
    name: Recipe.model_validate(table) for name, table in BUILT_IN_TABLES.items()
}
