"""Opening the database: one daemon at a time, a known format, and no damage."""

import fcntl
import logging
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from streamcast.errors import OperationError
from streamcast.store import schema
from streamcast.store.salvage import salvage

log = logging.getLogger(__name__)

FILE_NAME = "streamcast.db"

_BUSY_SECONDS = 60
"""How long to wait while another process writes, as a large import does."""
_LOCK_SECONDS = 1
"""A command holds the lock for a moment, to find out whether a daemon runs."""
_LOG_PAGES = 8000
_PAGE_BYTES = 4096


class StateInUseError(OperationError):
    """A daemon runs on this state."""


def lock(state_dir: Path, wait_seconds: float = _LOCK_SECONDS) -> IO[bytes]:
    """Held until it is closed or the process ends, however it ends."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        file = (state_dir / "lock").open("ab")
    except OSError as error:
        raise OperationError(f"cannot use {state_dir} as state_dir: {error.strerror}") from None
    hand_to_owner(state_dir / "lock")
    deadline = time.monotonic() + wait_seconds
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return file
        if time.monotonic() >= deadline:
            file.close()
            raise StateInUseError(
                f"{state_dir} is in use by another streamcast; "
                "stop that first, or use another state_dir"
            )
        time.sleep(0.05)


def is_in_use(state_dir: Path) -> bool:
    try:
        lock(state_dir, wait_seconds=0).close()
    except StateInUseError:
        return True
    return False


def hand_to_owner(path: Path) -> None:
    """What root makes in the state directory must stay usable by the daemon's own user."""
    if os.geteuid() == 0:
        with suppress(OSError):
            directory = path.parent.stat()
            if directory.st_uid != 0:
                os.chown(path, directory.st_uid, directory.st_gid, follow_symlinks=False)


def open_database(path: Path) -> sqlite3.Connection:
    """Create, repair or migrate it as needed. The caller holds the lock."""
    with _opening(path):
        if damage := _inspect(path):
            with closing(connect_read_only(path)) as source:
                salvage(path, source, damage)
        path.touch()
        hand_to_owner(path)
        database = _connect(path)
        schema.migrate(database)
        _make_shrinkable(database, path)
        return database


def join_database(path: Path) -> sqlite3.Connection:
    """Open it for a command, beside a daemon or without one."""
    with suppress(sqlite3.Error):
        if _version_at(path) == schema.VERSION:
            return _connect(path)
    with suppress(StateInUseError), lock(path.parent, wait_seconds=0):
        return open_database(path)
    with _opening(path):
        deadline = time.monotonic() + 5 * _LOCK_SECONDS  # the other may be creating it just now
        while not path.exists() or _version_at(path) < schema.VERSION:
            if time.monotonic() > deadline:
                raise OperationError(
                    f"{path.parent} is in use by an older streamcast; restart that daemon so "
                    "that it runs this version, and try again"
                )
            time.sleep(0.1)
        return _connect(path)


def connect_read_only(path: Path) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    return _forgiving(sqlite3.connect(uri, timeout=_BUSY_SECONDS, uri=True))


def known_version(database: sqlite3.Connection, path: Path) -> int:
    version = schema.version_of(database)
    if version > schema.VERSION:
        raise OperationError(
            f"{path} was written by a newer version of streamcast (format {version}; this "
            f"one reads up to {schema.VERSION}) and is left untouched; upgrade streamcast, "
            "or restore a backup"
        )
    return version


def is_damage(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise OperationError(f"cannot open {path}: {error}") from None


def _connect(path: Path) -> sqlite3.Connection:
    database = _forgiving(sqlite3.connect(path, timeout=_BUSY_SECONDS, check_same_thread=False))
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = FULL")  # an acknowledged reading survives a power cut
    # Store.sync keeps the log far shorter than this, in time that no forecast waits for.
    database.execute(f"PRAGMA wal_autocheckpoint = {_LOG_PAGES}")
    database.execute(f"PRAGMA journal_size_limit = {_LOG_PAGES * _PAGE_BYTES // 8}")
    return database


def _forgiving(database: sqlite3.Connection) -> sqlite3.Connection:
    """Text that is no longer UTF-8 should spoil its own row, not the whole query."""
    database.text_factory = lambda text: text.decode(errors="replace")
    return database


def _make_shrinkable(database: sqlite3.Connection, path: Path) -> None:
    """Only a file that was rewritten with this setting can give space back while it is in use."""
    if not database.execute("PRAGMA auto_vacuum").fetchone()[0]:
        try:
            database.executescript(
                "PRAGMA auto_vacuum = INCREMENTAL; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)"
            )
        except sqlite3.OperationalError as error:
            log.warning(
                "%s will not shrink, because it could not be rewritten (%s); that needs free "
                "space of twice its size, and is tried again at the next start",
                *(path, error),
            )


def _version_at(path: Path) -> int:
    with closing(connect_read_only(path)) as database:
        return known_version(database, path)


def _inspect(path: Path) -> str | None:
    """What is damaged, if anything. Read-only, so that a refused database stays as it was."""
    if not path.exists():
        return None
    try:
        with closing(connect_read_only(path)) as database:
            known_version(database, path)
            verdict: str = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.Error as error:
        if is_damage(error):
            return str(error)
        raise
    return None if verdict == "ok" else " ".join(verdict.split())
