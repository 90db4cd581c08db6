"""A Forecaster's file: a zip of one JSON document and plain arrays, so loading runs no code.

The document and the arrays of the meter and the schedules are the format, which every later
release must open. The model's arrays are only a cache of what the document's events teach.
"""

import io
import json
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from streamcast import __version__
from streamcast.engine.event_codec import OUTAGES, decode_event, encode_event, kind_of
from streamcast.engine.events import News
from streamcast.errors import InputError
from streamcast.outputs import FileKind, marked_by, refuse_foreign, replacing
from streamcast.stateful import State
from streamcast.times import DAY

FORMAT = 2
"""Format 1 had no providers, prices or late readings, and its first issue was its first event's."""
RETENTION_SECONDS = 400 * DAY
"""As long as a daemon keeps its history by default."""

_DOCUMENT = "streamcast-forecaster"
_FORECASTER = FileKind("a saved Forecaster", marked_by(rb"\APK.*(meter/|streamcast-forecaster)"))

Line = tuple[int, str, str]
"""The first issue that used an event, its kind, and its body as the daemon's journal has it."""


def to_line(time: int, event: News) -> Line:
    return time, kind_of(event, "interval"), encode_event(event)


def from_line(line: Line) -> News:
    return cast("News", decode_event(line[1], line[2]))


class EventLog:
    """What a new engine must be given, with an issue at every step, to become the present one."""

    def __init__(self, lines: Iterable[Line] = ()) -> None:
        self.lines = deque(lines)

    def append(self, time: int, event: News) -> None:
        self.lines.append(to_line(time, event))
        standing_plan = None
        while self.lines[0][0] < time - RETENTION_SECONDS:
            _, kind, body = self.lines.popleft()
            standing_plan = body if kind == OUTAGES else standing_plan
        if standing_plan:
            self.lines.appendleft((self.lines[0][0], OUTAGES, standing_plan))

    def __iter__(self) -> Iterator[News]:
        return (replace(from_line(line), known_at=line[0]) for line in self.lines)


def write_saved(path: Path, document: Mapping[str, Any], parts: Mapping[str, State]) -> None:
    text = json.dumps({"format": FORMAT, "written_by": __version__, **document})
    arrays = {f"{part}/{key}": array for part in parts for key, array in parts[part].items()}
    arrays[_DOCUMENT] = np.frombuffer(text.encode(), np.uint8)
    refuse_foreign(path, _FORECASTER)
    try:
        with replacing(path, private=True) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def read_saved(path: Path) -> tuple[dict[str, Any], dict[str, State]]:
    content = path.read_bytes()
    parts: dict[str, State] = {}
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            document = json.loads(archive[_DOCUMENT].tobytes())
            for name in set(archive.files) - {_DOCUMENT}:
                part, _, key = name.partition("/")
                parts.setdefault(part, {})[key] = archive[name]
        is_newer, release = document["format"] > FORMAT, document["written_by"]
    except Exception:  # zipfile and numpy have a dozen ways to say that bytes are wrong
        raise damaged(path) from None
    if is_newer:
        raise InputError(
            f"{path} was saved by streamcast {release}, in a newer format than {__version__} "
            "can read. Upgrade streamcast"
        )
    return document, parts


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is damaged, or was not written by Forecaster.save. "
        "Restore a copy of it, or train a new Forecaster with learn()"
    )
