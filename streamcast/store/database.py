"""The database's file: its locks and permissions, and opening, salvaging and copying it."""

import fcntl
import logging
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from streamcast.errors import InputError, OperationError
from streamcast.outputs import holds_data
from streamcast.store import schema

log = logging.getLogger(__name__)

FILE_NAME = "streamcast.db"

_BUSY_SECONDS = 60
"""How long to wait while another process writes, as a large import does."""
_LOCK_SECONDS = 1
"""A command holds the lock for a moment, to find out whether a daemon runs."""
_LOG_PAGES = 8000
_PAGE_BYTES = 4096
_OWN_FILES = (f"{FILE_NAME}*", "damaged-*", "*lock", "locks", "locks/*")
_NOT_SALVAGED = ("sqlite_sequence", "receipts", "drafts")
_LAST_ROW = 2**40
_ID = "SELECT value FROM notes WHERE (owner, name) = ('state', 'id')"

_MEND = """
    -- A model may have learned from events that are lost.
    DELETE FROM checkpoints;
    INSERT OR IGNORE INTO sites (site) SELECT DISTINCT site FROM events;
    INSERT OR IGNORE INTO records SELECT site, max(position), NULL FROM forecasts GROUP BY site;
    -- It has lost rows, so a backup of it must not replace one of the whole state.
    INSERT OR REPLACE INTO notes VALUES ('state', 'id', randomblob(16));
    -- A new event must not get the position of a lost one, which counts as answered.
    DELETE FROM sqlite_sequence;
    INSERT INTO sqlite_sequence SELECT 'events', coalesce(max(position), 0) FROM
        (SELECT position FROM events UNION ALL SELECT position FROM records);
"""


class StateInUseError(OperationError):
    """A daemon runs on this state."""


def lock(state_dir: Path, wait_seconds: float = _LOCK_SECONDS) -> IO[bytes]:
    """Held until it is closed or the process ends, however it ends."""
    try:
        state_dir.mkdir(0o700, parents=True, exist_ok=True)
        file = open_private(state_dir / "lock")
    except OSError as error:
        raise OperationError(f"cannot use {state_dir} as state_dir: {error.strerror}") from None
    if not _flock(file, wait_seconds):
        file.close()
        raise StateInUseError(
            f"{state_dir} is in use by another streamcast; "
            "stop that first, or use another state_dir"
        )
    return file


class WriteLock:
    """One process at a time writes the database or checkpoints it.

    SQLite's own locks let a checkpoint run beside a write, which can corrupt the file up to 3.51.2.
    """

    def __init__(self, path: Path) -> None:
        with _opening(path):
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._file = open_private(path.with_name("write.lock"))

    def __enter__(self) -> None:
        if self._file.closed:
            raise sqlite3.ProgrammingError("it is closed")
        if not _flock(self._file, _BUSY_SECONDS):
            raise sqlite3.OperationalError("another streamcast has been writing it for too long")

    def __exit__(self, *_: object) -> None:
        fcntl.flock(self._file, fcntl.LOCK_UN)

    def close(self) -> None:
        self._file.close()


def _flock(file: IO[bytes], wait_seconds: float) -> bool:
    deadline = time.monotonic() + wait_seconds
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.002)


def is_in_use(state_dir: Path) -> bool:
    try:
        lock(state_dir, wait_seconds=0).close()
    except StateInUseError:
        return True
    return False


def open_private(path: Path) -> IO[bytes]:
    """Opens a file of the state directory to append to. Only its owner can read a new one."""
    file = os.fdopen(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "ab")
    hand_to_owner(path)
    return file


def _make_private(state_dir: Path) -> None:
    """Earlier releases left their files readable by all. Access that a group was given stays."""
    for pattern in _OWN_FILES:
        for path in state_dir.glob(pattern):
            with suppress(OSError):
                if (mode := path.stat().st_mode) & 0o007:
                    path.chmod(mode & 0o700)


def hand_to_owner(path: Path) -> None:
    """What root makes in the state directory must stay usable by the daemon's own user."""
    if os.geteuid() == 0:
        with suppress(OSError):
            directory = path.parent.stat()
            if directory.st_uid != 0:
                os.chown(path, directory.st_uid, directory.st_gid, follow_symlinks=False)


def open_database(path: Path) -> sqlite3.Connection:
    """Create, repair or migrate it as needed. The caller holds the lock."""
    with _opening(path), closing(WriteLock(path)) as writing, writing:
        _make_private(path.parent)
        if _is_backup(path):  # just restored, so any log is that of the file that it has replaced
            _remove(path, ("-wal", "-shm"))
        if damage := _inspect(path):
            with closing(connect_read_only(path)) as source:
                _salvage(path, source, damage)
        if not path.exists():
            open_private(path).close()  # and SQLite gives its other files the same mode
        database = _connect(path)
        schema.migrate(database)
        _make_shrinkable(database, path)
        return database


def join_database(path: Path) -> sqlite3.Connection:
    """Open it for a command, beside a daemon or without one."""
    with suppress(sqlite3.Error):
        if not _is_backup(path) and _version_at(path) == schema.VERSION:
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


def _is_backup(path: Path) -> bool:
    """By its header, it is a database without a write-ahead log, which a state in use has."""
    with suppress(OSError), path.open("rb") as file:
        header = file.read(20)
        return header.startswith(b"SQLite format 3\0") and header[18:] == b"\1\1"
    return False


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


def _salvage(path: Path, source: sqlite3.Connection, damage: str) -> None:
    """Copy what can be read to a new database, and keep the damaged one. `source` is closed."""
    kept = path.with_name(f"damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.db")
    fresh = path.with_name("salvage.db")
    _remove(fresh)  # left by a salvage that was interrupted
    open_private(fresh).close()
    with closing(source), closing(sqlite3.connect(fresh)) as target:
        source.execute("PRAGMA writable_schema = ON")  # which also forgives a file cut short
        schema.migrate(target, _readable_version(source))
        tables = target.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        with target:
            rows = {
                table: _copy_readable_rows(source, target, table)
                for (table,) in tables
                if table not in _NOT_SALVAGED
            }
        schema.migrate(target)
        target.executescript(_MEND)
    for suffix in ("-shm", "-wal", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").replace(f"{kept}{suffix}")
    fresh.replace(path)
    log.error(
        "%s is damaged (%s); it is kept as %s, and %d events of its history were recovered",
        *(path, damage, kept.name, rows["events"]),
    )


def _readable_version(source: sqlite3.Connection) -> int | None:
    with suppress(sqlite3.DatabaseError):
        if 0 < (version := schema.version_of(source)) <= schema.VERSION:
            return version
    return None


def _copy_readable_rows(source: sqlite3.Connection, target: sqlite3.Connection, table: str) -> int:
    """Read in order of row id, and feel a way past each stretch that cannot be read."""
    copied, after, leap = 0, 0, 1
    while after < _LAST_ROW:
        try:
            query = f"SELECT rowid, * FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT 1"
            found = source.execute(query, (after,)).fetchone()
        except sqlite3.DatabaseError:
            after, leap = after + 1 + leap // 64, leap + 1 + leap // 16
            continue
        if found is None:
            break
        row_id, *row = found
        after, leap = max(row_id, after + 1), 1
        with suppress(sqlite3.IntegrityError):
            target.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
            copied += 1
    return copied


def back_up(path: Path, copy: Path) -> None:
    """An earlier `copy` stays whole until the new one is on disk. The format is left as it is."""
    copy = Path(os.path.realpath(copy))
    unfinished = copy.with_name(f".{copy.name}.unfinished")
    directory = os.open(copy.parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network disks cannot lock
            fcntl.flock(directory, fcntl.LOCK_EX)  # two backups must not share the unfinished file
        with closing(connect_read_only(path)) as state:
            _check_backup(state, path, copy)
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


def _check_backup(state: sqlite3.Connection, path: Path, copy: Path) -> None:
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
    if not _is_backup(copy):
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


def _remove(path: Path, suffixes: tuple[str, ...] = ("", "-journal", "-wal", "-shm")) -> None:
    for suffix in suffixes:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
