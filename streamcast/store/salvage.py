"""Copies what can be read of a damaged database to a new one, and keeps the damaged one."""

import logging
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from streamcast.store import schema

log = logging.getLogger(__name__)

_NOT_SALVAGED = ("sqlite_sequence", "receipts", "drafts")
_LAST_ROW = 2**40

_MEND = """
    -- A model may have learned from events that are lost.
    DELETE FROM checkpoints;
    INSERT OR IGNORE INTO sites (site) SELECT DISTINCT site FROM events;
    INSERT OR IGNORE INTO records SELECT site, max(position), NULL FROM forecasts GROUP BY site;
    -- A new event must not get the position of a lost one, which counts as answered.
    DELETE FROM sqlite_sequence;
    INSERT INTO sqlite_sequence SELECT 'events', coalesce(max(position), 0) FROM
        (SELECT position FROM events UNION ALL SELECT position FROM records);
"""


def salvage(path: Path, source: sqlite3.Connection, damage: str) -> None:
    """`source` reads `path`, and is closed here."""
    kept = path.with_name(f"damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.db")
    fresh = path.with_name("salvage.db")
    for suffix in ("", "-journal", "-wal", "-shm"):  # left by a salvage that was interrupted
        Path(f"{fresh}{suffix}").unlink(missing_ok=True)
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
