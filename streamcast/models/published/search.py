"""Marks a recipe's parameter as one that `tune` searches."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Search:
    """The range that is worth searching, which is narrower than the range that is allowed."""

    low: float
    high: float
    logarithmic: bool = False
