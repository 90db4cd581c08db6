"""A consistent copy of the database, made while it is in use."""

import fcntl
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from streamcast.errors import OperationError
from streamcast.store.database import connect_read_only


def back_up(path: Path, copy: Path) -> None:
    """An earlier `copy` stays whole until the new one is on disk. The format is left as it is."""
    unfinished = copy.with_name(f".{copy.name}.unfinished")
    directory = os.open(copy.parent, os.O_RDONLY)
    try:
        _take_turn(directory)
        _remove(unfinished, "", "-journal")  # left by a backup that was killed
        unfinished.touch(mode=0o600, exist_ok=False)
        with closing(connect_read_only(path)) as database:
            database.execute("VACUUM INTO ?", (str(unfinished.resolve()),))
        with unfinished.open("rb") as file:
            os.fsync(file.fileno())
        _remove(copy, "-wal", "-shm")  # which SQLite would apply to the new copy
        unfinished.replace(copy)
        os.fsync(directory)
    except (sqlite3.Error, OSError) as error:
        _remove(unfinished, "", "-journal")
        raise OperationError(f"cannot copy {path} to {copy}: {error}") from None
    finally:
        os.close(directory)


def _take_turn(directory: int) -> None:
    """Two backups must not share one unfinished file. Some network disks cannot lock."""
    with suppress(OSError):
        fcntl.flock(directory, fcntl.LOCK_EX)


def _remove(path: Path, *suffixes: str) -> None:
    for suffix in suffixes:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
