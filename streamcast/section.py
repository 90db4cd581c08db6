"""The base of every table in the settings file. Each layer declares its own tables."""

from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, model_validator

from streamcast.errors import InputError
from streamcast.times import format_duration, parse_duration

Duration = Annotated[
    int,
    BeforeValidator(lambda value: parse_duration(str(value))),
    PlainSerializer(format_duration),
]
"""Written with a unit, as in "10min"; held in seconds."""

_CHOICES_SHOWN = 30
_LONGEST_SECRET = 2**16


def suggest(word: str, known: Collection[str]) -> str:
    """What to say after an unknown word: the one that it resembles, or else the choices."""
    by_lower_case = {each.lower(): each for each in known}
    word = word.lower()
    containing = [each for each in by_lower_case if each.startswith(word) or word.startswith(each)]
    if close := get_close_matches(word, by_lower_case, n=1, cutoff=0.65) or containing:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    choices = list(known)[:_CHOICES_SHOWN]
    return f"choose from {', '.join(choices)}{', ...' if len(known) > len(choices) else ''}"


def read_secret(path: Path, key: str) -> str:
    """The text in the file that `key` names. No error shows the path, which may be the secret."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            return file.read(_LONGEST_SECRET).rstrip("\n")
    except UnicodeDecodeError:
        raise InputError(f"{key}: the file is not UTF-8 text") from None
    except (OSError, ValueError) as error:  # the latter: no file can have such a name
        raise InputError(
            f"{key}: cannot read the file: {getattr(error, 'strerror', 'Invalid name')}; "
            f"give a file's path here, or the secret itself in {key.removesuffix('_file')}"
        ) from None


class UnknownKeyError(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"unknown key {key!r}; {suggest(key, known)}")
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
