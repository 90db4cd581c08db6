"""Opening the database: one process at a time, a known format, and no damage."""

import fcntl
import logging
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import IO

from streamcast.daemon.store import schema
from streamcast.errors import OperationError

log = logging.getLogger(__name__)

FILE_NAME = "streamcast.db"

_SALVAGED_TABLES = ("events", "forecasts", "notes")
_LAST_ROW = 2**40


def lock(state_dir: Path) -> IO[bytes]:
    """Held until it is closed or the process ends, however it ends."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        file = (state_dir / "lock").open("ab")
    except OSError as error:
        raise OperationError(f"cannot use {state_dir} as state_dir: {error.strerror}") from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise OperationError(
            f"{state_dir} is in use by another streamcast, a running daemon or an import; "
            "stop that first, or use another state_dir"
        ) from None
    return file


def open_database(path: Path) -> sqlite3.Connection:
    try:
        if damage := _inspect(path):
            _replace_damaged(path, damage)
        return _connect(path)
    except (sqlite3.Error, OSError) as error:
        raise OperationError(f"cannot open {path}: {error}") from None


def is_damage(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, check_same_thread=False)
    # Text that is no longer UTF-8 should spoil its own row, not the whole query.
    database.text_factory = lambda text: text.decode(errors="replace")
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = FULL")  # an acknowledged reading survives a power cut
    database.execute(f"PRAGMA journal_size_limit = {16 * 2**20}")
    schema.migrate(database)
    return database


def _inspect(path: Path) -> str | None:
    """What is damaged, if anything. Read-only, so that a refused database stays as it was."""
    if not path.exists():
        return None
    try:
        with closing(_connect_read_only(path)) as database:
            version = schema.version_of(database)
            if version > schema.VERSION:
                raise OperationError(
                    f"{path} was written by a newer version of streamcast (format {version}; this "
                    f"one reads up to {schema.VERSION}) and is left untouched; upgrade streamcast, "
                    "or restore a backup"
                )
            verdict: str = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.Error as error:
        if is_damage(error):
            return str(error)
        raise
    return None if verdict == "ok" else " ".join(verdict.split())


def _connect_read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)


def _replace_damaged(path: Path, damage: str) -> None:
    """Copy what can be read to a new database, and keep the damaged one beside it."""
    kept = path.with_name(f"damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.db")
    fresh = path.with_name("salvage.db")
    for suffix in ("", "-wal", "-shm"):  # left by a salvage that was interrupted
        Path(f"{fresh}{suffix}").unlink(missing_ok=True)
    with closing(_connect_read_only(path)) as source, closing(_connect(fresh)) as target, target:
        source.execute("PRAGMA writable_schema = ON")  # which also forgives a file cut short
        rows = {table: _copy_readable_rows(source, target, table) for table in _SALVAGED_TABLES}
        # Positions that lost events had will be given out again, and must not count as answered.
        target.execute("DELETE FROM forecasts WHERE position NOT IN (SELECT position FROM events)")
    for suffix in ("-shm", "-wal", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").replace(f"{kept}{suffix}")
    fresh.replace(path)
    log.error(
        "%s is damaged (%s); it is kept as %s, and %d events of its history were recovered",
        *(path, damage, kept.name, rows["events"]),
    )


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
