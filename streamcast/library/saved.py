"""A Forecaster's file: a zip of one JSON document and plain arrays, so loading runs no code.

The document and the arrays of the meter and the schedules are the format, which every later
release must open. The model's arrays are only a cache of what the document's events teach.
"""

import io
import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from secrets import token_hex
from typing import Any

import numpy as np

from streamcast import __version__
from streamcast.errors import InputError
from streamcast.stateful import State

FORMAT = 1
_DOCUMENT = "streamcast-forecaster"


def write_saved(path: Path, document: Mapping[str, Any], parts: Mapping[str, State]) -> None:
    """The file is either the old one or the new one, whenever the process or the power ends."""
    text = json.dumps({"format": FORMAT, "written_by": __version__, **document})
    arrays = {f"{part}/{key}": array for part in parts for key, array in parts[part].items()}
    arrays[_DOCUMENT] = np.frombuffer(text.encode(), np.uint8)
    path = path.resolve()
    draft = path.with_name(f".streamcast-{token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, draft)
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
