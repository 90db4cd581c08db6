"""The base of every table in the settings file. Each layer declares its own tables."""

from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, model_validator

from streamcast.times import format_duration, parse_duration

Duration = Annotated[
    int,
    BeforeValidator(lambda value: parse_duration(str(value))),
    PlainSerializer(format_duration),
]
"""Written with a unit, as in "10min"; held in seconds."""


def nearest(word: str, known: list[str]) -> str:
    return get_close_matches(word, known, n=1, cutoff=0)[0]


class UnknownKeyError(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"unknown key {key!r}; did you mean {nearest(key, known)!r}?")
        self.key = key


class Section(BaseModel):
    # Inputs stay out of error messages because some of them are secrets.
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        hide_input_in_errors=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
    )

    @classmethod
    def known_keys(cls) -> list[str]:
        """As they are written in the file."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        known = cls.known_keys()
        for key in table if isinstance(table, dict) else ():
            if key not in known:
                raise UnknownKeyError(key, known)
        return table
