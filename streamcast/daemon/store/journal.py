"""One site's part of the store: its events, its issued forecasts and its checkpoint."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from streamcast.daemon.store.codec import WEATHER, decode_event, encode_event
from streamcast.daemon.store.store import Store
from streamcast.engine.events import Event, Interval
from streamcast.engine.settings import ForecastSettings
from streamcast.times import DAY

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    position: int
    step_seconds: int
    known_at: int
    imported: bool
    event: Event


class Checkpoint(NamedTuple):
    fingerprint: str
    position: int
    arrays: bytes


class Issued(NamedTuple):
    issued_at: int
    position: int
    message: str


_ENTRIES = "SELECT position, step_seconds, known_at, imported, kind, body FROM events"


class Journal:
    """Events of another quantity or step stay in the store, and `after` passes over them."""

    def __init__(self, store: Store, site: str, settings: ForecastSettings) -> None:
        self.store = store
        self.site = site
        self.step_seconds = settings.step_seconds
        self.notes_owner = f"site/{site}"
        """Names the notes of the site's aligner."""
        self._quantity = settings.quantity

    def append(self, events: Iterable[Event], now: int | None, imported: bool = False) -> None:
        """A weather run arrives `now`; without a clock, at the end of the newest interval."""
        with self.store.transaction() as database:
            for event in events:
                kind: str = self._quantity
                if isinstance(event, Interval):
                    known_at = event.start + self.step_seconds
                elif imported:
                    kind, known_at = WEATHER, event.issued_at
                else:
                    kind, known_at = WEATHER, now or self.newest_end() or event.issued_at
                database.execute(
                    "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                    (self.site, kind, self.step_seconds, known_at, imported, encode_event(event)),
                )

    def drop_imports(self) -> None:
        with self.store.transaction() as database:
            end = self.newest_end()
            database.execute("DELETE FROM events WHERE site = ? AND imported", (self.site,))
            if self.newest_end() != end:
                # The aligner's time came from an import, and may be wrong with it.
                database.execute("DELETE FROM notes WHERE owner = ?", (self.notes_owner,))

    def newest_end(self) -> int | None:
        return self._end_of_interval(newer_intervals=0)

    def after(self, position: int, most: int) -> list[Entry]:
        """The next entries. Fewer than `most` does not mean that there are no more; none does."""
        while rows := self.store.query(
            f"{_ENTRIES} INDEXED BY events_in_order WHERE site = ? AND position > ? "
            "AND (kind = ? OR kind = ? AND step_seconds = ?) ORDER BY position LIMIT ?",
            *(self.site, position, WEATHER, self._quantity, self.step_seconds, most),
        ):
            if entries := self._decode(rows):
                return entries
            position = rows[-1][0]
        return []

    def days(self, through_position: int, since: int = 0) -> Iterator[list[Entry]]:
        """The entries of all steps, grouped by the day that they belong to."""
        where = "INDEXED BY events_by_time WHERE site = ? AND known_at > ?"
        while first := self.store.query(
            f"SELECT known_at FROM events {where} ORDER BY known_at LIMIT 1", self.site, since
        ):
            end = -(-first[0][0] // DAY) * DAY
            yield self._decode(
                self.store.query(
                    f"{_ENTRIES} {where} AND known_at <= ? AND position <= ? AND kind IN (?, ?) "
                    "ORDER BY position",
                    *(self.site, since, end, through_position, WEATHER, self._quantity),
                )
            )
            since = end

    def history_position(self) -> int:
        """Where history ends and news begins: no event up to here is owed a forecast."""
        ((position,),) = self.store.query(
            "SELECT max(position) FROM events WHERE site = ? AND (imported OR step_seconds != ?)",
            *(self.site, self.step_seconds),
        )
        return max(position or 0, self.issued_position())

    def issued_position(self) -> int:
        ((position,),) = self.store.query(
            "SELECT max(position) FROM forecasts WHERE site = ?", self.site
        )
        return position or 0

    def record(self, forecasts: Iterable[Issued]) -> None:
        with self.store.transaction() as database:
            database.executemany(
                "INSERT OR REPLACE INTO forecasts VALUES (?, ?, ?, ?)",
                ((self.site, *forecast) for forecast in forecasts),
            )

    def checkpoint(self) -> Checkpoint | None:
        rows = self.store.query(
            "SELECT fingerprint, position, arrays FROM checkpoints WHERE site = ?", self.site
        )
        return Checkpoint(*rows[0]) if rows else None

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        with self.store.transaction() as database:
            database.execute(
                "INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, ?)", (self.site, *checkpoint)
            )

    def drop_checkpoint(self) -> None:
        with self.store.transaction() as database:
            database.execute("DELETE FROM checkpoints WHERE site = ?", (self.site,))

    def prune(self, retention_seconds: int, forecast_retention_seconds: int) -> None:
        """An event goes only once the checkpoint covers it and enough newer ones are there.

        Age alone would let one jump of the clock wipe out the history.
        """
        with self.store.transaction() as database:
            newest = self.newest_end() or 0
            by_count = self._end_of_interval(retention_seconds // self.step_seconds) or 0
            database.execute(
                "DELETE FROM events INDEXED BY events_by_time WHERE site = ?1 AND known_at <= ?2 "
                "AND position <= (SELECT position FROM checkpoints WHERE site = ?1)",
                (self.site, min(by_count, newest - retention_seconds)),
            )
            # The newest forecast always stays, because it marks how far the journal is answered.
            database.execute(
                "DELETE FROM forecasts WHERE site = ?1 AND issued_at < "
                "(SELECT max(issued_at) FROM forecasts WHERE site = ?1) - ?2",
                (self.site, forecast_retention_seconds),
            )

    def _end_of_interval(self, newer_intervals: int) -> int | None:
        rows = self.store.query(
            "SELECT known_at FROM events WHERE site = ? AND kind = ? "
            "ORDER BY known_at DESC LIMIT 1 OFFSET ?",
            *(self.site, self._quantity, newer_intervals),
        )
        return rows[0][0] if rows else None

    def _decode(self, rows: Sequence[Any]) -> list[Entry]:
        entries = []
        for position, step_seconds, known_at, imported, kind, body in rows:
            try:
                event = decode_event(kind, body)
            except ValueError:
                log.warning("site %r: skipped the damaged event %d", self.site, position)
            else:
                entries.append(Entry(position, step_seconds, known_at, bool(imported), event))
        return entries
