"""The database's format. Its version is the number of migrations that have been applied."""

import sqlite3

import numpy as np

from streamcast.arrays import Array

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
    """
    -- The history is `events`, with these two. An event's `imported` is a journal.Origin.
    CREATE TABLE sites (
        site TEXT PRIMARY KEY,
        revision INTEGER NOT NULL DEFAULT 0,  -- raised whenever the past is changed
        revised_because TEXT NOT NULL DEFAULT '',
        removed_at INTEGER  -- when a daemon first ran without the site
    );
    INSERT INTO sites (site) SELECT DISTINCT site FROM events;
    CREATE TABLE capacities (
        site TEXT NOT NULL,
        since INTEGER NOT NULL,
        capacity_kw REAL NOT NULL,
        PRIMARY KEY (site, since)
    );

    -- Format 1 kept the scores in its checkpoints. Each waits here until its site is next opened.
    ALTER TABLE checkpoints RENAME TO format_1_checkpoints;

    -- The model: a cache of one revision of the history. A draft is a rebuild that is under way.
    CREATE TABLE checkpoints (
        site TEXT PRIMARY KEY,
        fingerprint TEXT NOT NULL,
        position INTEGER NOT NULL,
        revision INTEGER NOT NULL,
        arrays BLOB NOT NULL
    );
    INSERT INTO checkpoints SELECT site, fingerprint, position, 0, x'' FROM format_1_checkpoints;
    CREATE TABLE drafts (
        site TEXT PRIMARY KEY,
        fingerprint TEXT NOT NULL,
        position INTEGER NOT NULL,
        revision INTEGER NOT NULL,
        learned_until INTEGER NOT NULL,
        arrays BLOB NOT NULL
    );

    -- The record is `forecasts`, with these four.
    ALTER TABLE forecasts ADD COLUMN persistence REAL;  -- NULL: the forecast is not scored
    CREATE TABLE outcomes (
        site TEXT NOT NULL,
        step_seconds INTEGER NOT NULL,
        start INTEGER NOT NULL,
        value REAL NOT NULL,
        PRIMARY KEY (site, step_seconds, start)
    );
    CREATE TABLE scores (
        site TEXT NOT NULL,
        period_start INTEGER NOT NULL,
        sums BLOB NOT NULL,
        PRIMARY KEY (site, period_start)
    );
    CREATE TABLE records (
        site TEXT PRIMARY KEY,
        position INTEGER NOT NULL,  -- live events up to here have been answered and scored
        total_sums BLOB
    );
    INSERT INTO records SELECT site, max(position), NULL FROM forecasts GROUP BY site;
    CREATE TABLE schedule_blocks (
        site TEXT NOT NULL,
        schedule TEXT NOT NULL,
        start INTEGER NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (site, schedule, start)
    );
    """,
    """
    -- An interval no longer asks for a forecast: an event of the kind 'issue' does. So what still
    -- awaits an answer is stored anew, with an issue after each interval.
    CREATE TEMP TABLE unanswered AS SELECT * FROM events WHERE NOT imported
        AND position > coalesce((SELECT position FROM records WHERE site = events.site), 0);
    DELETE FROM events WHERE position IN (SELECT position FROM unanswered);
    INSERT INTO events SELECT NULL, site, kind, step_seconds, known_at, 0, body FROM (
        SELECT *, 0 AS part FROM unanswered UNION ALL
        SELECT position, site, 'issue', step_seconds, known_at, 0,
            json_object('issued_at', known_at), 1
        FROM unanswered WHERE kind NOT IN ('weather', 'outages')
    ) ORDER BY position, part;
    DROP TABLE unanswered;

    DROP INDEX events_by_time;
    CREATE INDEX events_by_time ON events (site, kind, known_at);

    -- What each forecast said of one period of targets; see store/points.py.
    CREATE TABLE points (
        site TEXT NOT NULL,
        period_start INTEGER NOT NULL,
        issued_at INTEGER NOT NULL,
        start INTEGER NOT NULL,
        end INTEGER NOT NULL,
        point_seconds INTEGER NOT NULL,
        step_seconds INTEGER NOT NULL,
        quantity TEXT NOT NULL,
        persistence REAL,
        rise REAL,  -- the chances of ramps, in a forecast's first row
        fall REAL,
        providers TEXT NOT NULL,  -- one name to a line
        numbers BLOB NOT NULL,  -- for each point: mean, quantiles, providers' values
        PRIMARY KEY (site, period_start, issued_at, start)
    );

    -- Every interval's newest version, for scores, settlement and the page.
    ALTER TABLE outcomes RENAME TO format_2_outcomes;
    CREATE TABLE outcomes (
        serial INTEGER PRIMARY KEY AUTOINCREMENT,  -- a restated outcome gets a new one
        site TEXT NOT NULL,
        step_seconds INTEGER NOT NULL,
        start INTEGER NOT NULL,
        value REAL,  -- NULL once it is forgotten
        available REAL,
        is_sound INTEGER NOT NULL,
        is_curtailed INTEGER NOT NULL,  -- not sound, but settled
        scored REAL,  -- the value that the forecasts were scored against
        is_final INTEGER NOT NULL,  -- a sound value has come live
        known_at INTEGER NOT NULL,  -- the issue that first saw it; 0 for an import
        UNIQUE (site, step_seconds, start)
    );
    CREATE INDEX outcomes_in_order ON outcomes (site, serial);
    INSERT INTO outcomes SELECT NULL, site, step_seconds, start, value, NULL, 1, 0, value, 1, 0
        FROM format_2_outcomes ORDER BY start;
    DROP TABLE format_2_outcomes;

    CREATE TABLE prices (
        site TEXT NOT NULL,
        start INTEGER NOT NULL,
        end INTEGER NOT NULL,
        price REAL,
        surplus_price REAL,
        shortfall_price REAL,
        PRIMARY KEY (site, start, end)
    );

    -- What the farm really filed, from an imported history's column `schedule_kw`.
    CREATE TABLE filed (
        site TEXT NOT NULL,
        start INTEGER NOT NULL,
        end INTEGER NOT NULL,
        kw REAL NOT NULL,
        PRIMARY KEY (site, start)
    );

    ALTER TABLE scores ADD COLUMN league TEXT;
    UPDATE scores SET sums = format_3_sums(sums);
    UPDATE records SET total_sums = format_3_sums(total_sums);

    -- The rest needs each site's settings, and is done when the site is next opened.
    CREATE TABLE upgrades (site TEXT PRIMARY KEY);
    INSERT INTO upgrades SELECT site FROM sites UNION SELECT site FROM records
        UNION SELECT site FROM format_1_checkpoints;

    -- By this, a backup is known to be of this state.
    INSERT INTO notes VALUES ('state', 'id', randomblob(16));

    -- A source has one name, however it is capitalised.
    UPDATE events SET body = json_set(body, '$.source', lower(json_extract(body, '$.source')))
    WHERE kind = 'weather' AND json_valid(body)
        AND json_extract(body, '$.source') != lower(json_extract(body, '$.source'));
    """,
)
"""Append only: a released entry never changes."""

VERSION = len(MIGRATIONS)


def version_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def migrate(database: sqlite3.Connection, to_version: int | None = None) -> None:
    """Each step is one transaction, so an interrupted upgrade leaves a whole older format."""
    database.create_function("format_3_sums", 1, _format_3_sums)
    for version in range(version_of(database), to_version or VERSION):
        database.executescript(
            f"BEGIN IMMEDIATE; {MIGRATIONS[version]}; PRAGMA user_version = {version + 1}; COMMIT;"
        )


def with_paired_columns(errors: Array) -> Array:
    """Before format 3, every sample had a persistence: its count and errors are also the paired."""
    return np.column_stack([errors, errors[:, [0, 2, 3]]])


def _format_3_sums(content: bytes | None) -> bytes | None:
    """Six sums of ramps, 14 numbers for each lead, and perhaps a capacity. Damage is left."""
    if not isinstance(content, bytes) or len(content) % (14 * 8) not in (6 * 8, 7 * 8):
        return content
    numbers = np.frombuffer(content, "<f8")
    ramps, rows, capacity = np.split(numbers, [6, len(numbers) // 14 * 14 + 6])
    rows = rows.reshape(-1, 14)
    rows = np.column_stack([rows[:, 0], with_paired_columns(rows[:, 1:])])
    return np.concatenate([ramps, rows.ravel(), capacity], dtype="<f8").tobytes()
