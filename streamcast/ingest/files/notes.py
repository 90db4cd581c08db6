"""What the reader tells the user beside the data."""

from collections.abc import Sequence
from typing import SupportsInt

from streamcast.errors import InputError

_QUOTED_CHARACTERS = 60
_LISTED = 24


class NoTableError(InputError):
    """A file holds no rows to read. Among those of a zip, it is passed over."""

    header: Sequence[str] = ()
    """The cells of its last line with several, if no line has a number."""


class Notes:
    def __init__(self) -> None:
        self.lines: list[str] = []

    def tell(self, text: str) -> None:
        self.lines.append(text)

    def warn(self, text: str) -> None:
        self.lines.append(f"warning: {text}")


def quoted(text: str, whole: bool = False) -> str:
    """Text from a file, made short and safe to print on a terminal."""
    is_short = whole or len(text) <= _QUOTED_CHARACTERS
    return repr(text if is_short else text[:_QUOTED_CHARACTERS] + "...")


def as_typed(argument: str) -> str:
    """Outside a UTF-8 locale, Python leaves the accents of a flag or a file's name undecoded."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def listed(texts: Sequence[str]) -> str:
    rest = f" and {len(texts) - _LISTED} more" if len(texts) > _LISTED else ""
    return ", ".join(map(quoted, texts[:_LISTED])) + rest


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if int(count) == 1 else 's'}"
