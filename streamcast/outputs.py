"""Writing a file where a user asks: only an earlier file of the same kind is ever replaced."""

import os
import re
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex
from typing import NamedTuple

from streamcast.errors import InputError

_SEARCHED_BYTES = 2**18


class FileKind(NamedTuple):
    name: str
    """As in "it is not ..."."""
    is_own: Callable[[Path], bool]


def marked_by(pattern: bytes) -> Callable[[Path], bool]:
    """Knows a file by a regular expression that matches near its start or its end."""

    def is_own(path: Path) -> bool:
        with path.open("rb") as file:
            head = file.read(_SEARCHED_BYTES)
            file.seek(max(file.tell(), path.stat().st_size - _SEARCHED_BYTES))
            return bool(re.search(pattern, head + file.read(), re.DOTALL))

    return is_own


FORECASTS = FileKind(
    "a file of forecasts from streamcast",
    marked_by(rb"\A(issued_at,start,(value,)?mean,p05,|block,start,end,value_mw,available_mw,)"),
)
REPORT = FileKind(
    "a report from streamcast",
    marked_by(rb"\A\s*<!doctype html>.*streamcast \S+ Times are "),
)


def check_target(path: Path, kind: FileKind, inputs: Iterable[Path] = ()) -> None:
    """Call it before the work, so that a long run does not end in a refusal."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if _is_stream(path):
        return
    target = Path(os.path.realpath(path))
    if any(target == Path(os.path.realpath(other)) for other in inputs):
        raise InputError(f"cannot write {path}: the command already uses that file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    if not all(os.access(each, os.W_OK) for each in (target, target.parent) if each.exists()):
        raise InputError(f"cannot write {path}: permission denied")
    refuse_foreign(path, kind)


def refuse_foreign(path: Path, kind: FileKind) -> None:
    if holds_data(path) and not kind.is_own(path):
        raise InputError(
            f"{path} exists, and is not {kind.name}. Give another name, or remove it first"
        )


def holds_data(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Gives an empty draft to fill, which takes the place of `path` unless the block raises.

    The file is either the old one or the new one, whenever the process or the power ends.
    It keeps its permissions, unless it is private and those let everyone in.
    """
    if _is_stream(path):
        yield path
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".streamcast-{token_hex(8)}.tmp")
    try:
        draft.touch(0o600 if private else 0o666, exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        if target.is_file() and not (private and target.stat().st_mode & stat.S_IRWXO):
            shutil.copymode(target, draft)
        yield draft
        _sync(draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    _sync(target.parent)


def _is_stream(path: Path) -> bool:
    """Such as a pipe, or /dev/null."""
    return path.is_fifo() or path.is_char_device()


def _sync(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
