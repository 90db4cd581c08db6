"""The database's format. Its version is the number of migrations that have been applied."""

import sqlite3

MIGRATIONS = (
    """
    -- Each site's journal: what its engine is told, in order. It is also the site's history.
    CREATE TABLE events (
        position INTEGER PRIMARY KEY AUTOINCREMENT,
        site TEXT NOT NULL,
        kind TEXT NOT NULL,  -- 'weather' for a run; for an interval, the site's quantity
        step_seconds INTEGER NOT NULL,
        known_at INTEGER NOT NULL,  -- an interval's end; when a run arrived
        imported INTEGER NOT NULL,
        body TEXT NOT NULL
    );
    CREATE INDEX events_in_order ON events (site, position);
    CREATE INDEX events_by_time ON events (site, known_at, kind);

    CREATE TABLE forecasts (
        site TEXT NOT NULL,
        issued_at INTEGER NOT NULL,
        position INTEGER NOT NULL,  -- of the event that gave it
        message TEXT NOT NULL,
        PRIMARY KEY (site, issued_at)
    );

    -- An engine's arrays once it has been told every event up to the position.
    CREATE TABLE checkpoints (
        site TEXT PRIMARY KEY,
        fingerprint TEXT NOT NULL,
        position INTEGER NOT NULL,
        arrays BLOB NOT NULL
    );

    -- What the decoder, each site's aligner and the link remember, such as open intervals.
    CREATE TABLE notes (
        owner TEXT NOT NULL,
        name TEXT NOT NULL,
        value BLOB NOT NULL,
        PRIMARY KEY (owner, name)
    );

    -- Digests of the latest stored messages, which the broker may deliver again after a crash.
    CREATE TABLE receipts (position INTEGER PRIMARY KEY, digests BLOB NOT NULL);
    """,
)
"""Append only: a released entry never changes."""

VERSION = len(MIGRATIONS)


def version_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def migrate(database: sqlite3.Connection) -> None:
    """Each step is one transaction, so an interrupted upgrade leaves a whole older format."""
    for version in range(version_of(database), VERSION):
        database.executescript(
            f"BEGIN; {MIGRATIONS[version]}; PRAGMA user_version = {version + 1}; COMMIT;"
        )
