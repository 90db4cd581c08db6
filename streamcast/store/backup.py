"""A consistent copy of the database, made while it is in use."""

import fcntl
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from streamcast.errors import InputError, OperationError
from streamcast.outputs import holds_data
from streamcast.store import schema
from streamcast.store.database import connect_read_only, is_backup

_ID = "SELECT value FROM notes WHERE (owner, name) = ('state', 'id')"


def back_up(path: Path, copy: Path) -> None:
    """An earlier `copy` stays whole until the new one is on disk. The format is left as it is."""
    copy = Path(os.path.realpath(copy))
    unfinished = copy.with_name(f".{copy.name}.unfinished")
    directory = os.open(copy.parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network disks cannot lock
            fcntl.flock(directory, fcntl.LOCK_EX)  # two backups must not share the unfinished file
        with closing(connect_read_only(path)) as state:
            _check(state, path, copy)
            _remove(unfinished)  # left by a backup that was killed
            unfinished.touch(mode=0o600, exist_ok=False)
            state.execute("VACUUM INTO ?", (str(unfinished),))
        with unfinished.open("rb") as file:
            os.fsync(file.fileno())
        unfinished.replace(copy)
        os.fsync(directory)
    except (sqlite3.Error, OSError) as error:
        _remove(unfinished)
        raise OperationError(f"cannot copy {path} to {copy}: {error}") from None
    finally:
        os.close(directory)


def _check(state: sqlite3.Connection, path: Path, copy: Path) -> None:
    is_empty = not schema.version_of(state) or not _newest_events(state, 1)
    if is_empty and (holds_data(copy) or not schema.version_of(state)):
        raise InputError(
            f"{path} holds no history, so nothing was copied. Give the daemon's --config, and "
            "STREAMCAST_STATE_DIR if the daemon has that set"
        )
    # A daemon's lock and log can be empty, and a log beside the copy would be applied to it.
    is_of_a_state = copy.name.endswith(("-wal", "-shm")) or copy.name in ("lock", "write.lock")
    is_special = copy.exists() and not copy.is_file()
    if is_special or is_of_a_state or (holds_data(copy) and not _is_backup_of(state, copy)):
        raise InputError(
            f"{copy} is not an earlier backup of this state, so it is not replaced. "
            "Give another name"
        )
    if holds_data(log := Path(f"{copy}-wal")):
        raise InputError(f"{log} belongs to another database. Give another name")


def _is_backup_of(state: sqlite3.Connection, copy: Path) -> bool:
    if not is_backup(copy):
        return False
    with suppress(sqlite3.DatabaseError), closing(connect_read_only(copy)) as backup:
        if ids := backup.execute(_ID).fetchall():
            return ids == state.execute(_ID).fetchall()
        # Before format 3 a state had no id, but no other state has the same event in its place.
        query = "SELECT 1 FROM events WHERE (position, site, known_at, body) = (?, ?, ?, ?)"
        return any(state.execute(query, row).fetchone() for row in _newest_events(backup, 1000))
    return False


def _newest_events(database: sqlite3.Connection, most: int) -> list[tuple[object, ...]]:
    query = "SELECT position, site, known_at, body FROM events ORDER BY position DESC LIMIT ?"
    return database.execute(query, (most,)).fetchall()


def _remove(unfinished: Path) -> None:
    for suffix in ("", "-journal"):
        Path(f"{unfinished}{suffix}").unlink(missing_ok=True)
