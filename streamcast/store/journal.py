"""One site's history: what its engine is told, in the order of arrival."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from streamcast.engine.event_codec import OUTAGES, WEATHER, decode_event, encode_event, kind_of
from streamcast.engine.events import Event, Interval, OutagePlan, WeatherRun
from streamcast.engine.settings import ForecastSettings
from streamcast.store import record, retention
from streamcast.store.capacities import ALWAYS, Capacities, Capacity
from streamcast.store.checkpoints import Checkpoint, Checkpoints
from streamcast.store.record import Issued
from streamcast.store.store import Store
from streamcast.times import DAY

log = logging.getLogger(__name__)

FOREVER = 2**62


class Origin(IntEnum):
    """What the column `imported` holds."""

    LIVE = 0
    IMPORTED = 1
    OVERWRITING = 2
    """Imported, and it wins over a live interval, which stays stored beneath it."""


class Entry(NamedTuple):
    position: int
    step_seconds: int
    known_at: int
    imported: bool
    event: Event
    overwrites: bool = False


class Revision(NamedTuple):
    """Counts the changes to a site's past. A model fits only the revision that it has learned."""

    number: int = 0
    cause: str = ""


class Row(NamedTuple):
    """An event as it is stored."""

    kind: str
    known_at: int
    body: str


class Queryable(Protocol):
    def query(self, statement: str, *parameters: object) -> Sequence[Any]: ...


_ENTRIES = "SELECT position, step_seconds, known_at, imported, kind, body FROM events"


class JournalReader:
    """Events of another quantity or step stay in the store, and `after` passes over them."""

    def __init__(self, source: Queryable, site: str, settings: ForecastSettings) -> None:
        self.site = site
        self.step_seconds = settings.step_seconds
        self.quantity = settings.quantity
        self._query = source.query

    def newest_end(self, at_most: int = FOREVER) -> int | None:
        return self._end_of_interval("<=", at_most, "DESC")

    def oldest_end(self, at_least: int = ALWAYS) -> int | None:
        return self._end_of_interval(">=", at_least, "ASC")

    def after(self, position: int, most: int, live_only: bool = False) -> list[Entry]:
        """The next entries. Fewer than `most` does not mean that there are no more; none does."""
        while rows := self._query(
            f"{_ENTRIES} INDEXED BY events_in_order WHERE site = ? AND position > ? "
            "AND (kind IN (?, ?) OR kind = ? AND step_seconds = ?) AND NOT (imported AND ?) "
            "ORDER BY position LIMIT ?",
            *(self.site, position, WEATHER, OUTAGES, self.quantity, self.step_seconds),
            *(live_only, most),
        ):
            if entries := self._decode(rows):
                return entries
            position = rows[-1][0]
        return []

    def days(
        self, through_position: int, since: int = 0, weather: bool = True
    ) -> Iterator[list[Entry]]:
        """The entries of all steps, grouped by the day that they belong to.

        It leaves out only what `after(through_position, live_only=True)` gives.
        """
        where = "INDEXED BY events_by_time WHERE site = ?1 AND known_at > ?2"
        while first := self._query(
            f"SELECT known_at FROM events {where} ORDER BY known_at LIMIT 1", self.site, since
        ):
            end = -(-first[0][0] // DAY) * DAY
            yield self._decode(
                self._query(
                    f"{_ENTRIES} {where} AND known_at <= ?3 AND kind IN (?4, ?5, ?6) "
                    "AND (position <= ?7 OR imported OR kind = ?4 AND step_seconds != ?8) "
                    "ORDER BY position",
                    *(self.site, since, end, self.quantity, OUTAGES, WEATHER if weather else None),
                    *(through_position, self.step_seconds),
                )
            )
            since = end

    def interval_ending_by(self, time: int) -> Interval | None:
        """The latest version of the newest interval that was over by then."""
        for entry in self._newest(
            "kind = ? AND known_at <= ? AND step_seconds = ?",
            self.quantity,
            time,
            self.step_seconds,
        ):
            if isinstance(entry.event, Interval):
                return entry.event
        return None

    def newest_plan(self, known_by: int = FOREVER) -> OutagePlan | None:
        for entry in self._newest("kind = ? AND known_at <= ?", OUTAGES, known_by):
            if isinstance(entry.event, OutagePlan):
                return entry.event
        return None

    def count_history(self, most: int) -> int:
        """The events that a rebuild would begin with, counted up to `most`."""
        ((count,),) = self._query(
            "SELECT count(*) FROM (SELECT 1 FROM events WHERE site = ? "
            "AND (position <= ? OR imported OR step_seconds != ?) LIMIT ?)",
            *(self.site, self.issued_position(), self.step_seconds, most),
        )
        return int(count)

    def peak(self, since: int) -> float:
        ((value,),) = self._query(
            "SELECT max(json_extract(body, '$.value')) FROM events "
            "WHERE site = ? AND kind = ? AND known_at > ? AND json_valid(body)",
            *(self.site, self.quantity, since),
        )
        return float(value or 0)

    def revision(self) -> Revision:
        rows = self._query("SELECT revision, revised_because FROM sites WHERE site = ?", self.site)
        return Revision(*rows[0]) if rows else Revision()

    def capacities(self) -> Capacities:
        query = "SELECT since, capacity_kw FROM capacities WHERE site = ? ORDER BY since"
        rows = self._query(query, self.site) if self.quantity == "power" else ()
        return Capacities([Capacity(*row) for row in rows])

    def issued_position(self) -> int:
        """No live event up to here is owed a forecast."""
        rows = self._query("SELECT position FROM records WHERE site = ?", self.site)
        return rows[0][0] if rows else 0

    def history_position(self) -> int:
        """Where the imports and the answered events end."""
        ((position,),) = self._query(
            "SELECT max(position) FROM events WHERE site = ? AND (imported OR step_seconds != ?)",
            *(self.site, self.step_seconds),
        )
        return max(position or 0, self.issued_position())

    def _end_of_interval(self, comparison: str, time: int, order: str) -> int | None:
        rows = self._query(
            f"SELECT known_at FROM events WHERE site = ? AND kind = ? AND known_at {comparison} ? "
            f"ORDER BY known_at {order} LIMIT 1",
            *(self.site, self.quantity, time),
        )
        return rows[0][0] if rows else None

    def _newest(self, condition: str, *parameters: object) -> list[Entry]:
        return self._decode(
            self._query(
                f"{_ENTRIES} INDEXED BY events_by_time WHERE site = ? AND {condition} "
                "ORDER BY known_at DESC, position DESC LIMIT 1",
                *(self.site, *parameters),
            )
        )

    def _decode(self, rows: Sequence[Any]) -> list[Entry]:
        entries = []
        for position, step_seconds, known_at, origin, kind, body in rows:
            try:
                event = decode_event(kind, body)
            except ValueError as error:
                log.warning(
                    "site %r: skipped stored event %d, which is damaged (%s)",
                    *(self.site, position, error),
                )
            else:
                overwrites = origin == Origin.OVERWRITING
                entries.append(
                    Entry(position, step_seconds, known_at, bool(origin), event, overwrites)
                )
        return entries


class Journal(JournalReader):
    def __init__(self, store: Store, site: str, settings: ForecastSettings) -> None:
        super().__init__(store, site, settings)
        self.store = store
        self.checkpoints = Checkpoints(store, site)
        self.notes_owner = f"site/{site}"
        """Names the notes of the site's aligner."""
        self._settings = settings
        self._last_plan: list[Entry] | None = None
        """Empty if there is none. Only `append` adds a plan, and nothing deletes the last."""

    def newest_plan(self, known_by: int = FOREVER) -> OutagePlan | None:
        """Neighbours ask at every step, and a search passes all the history since the plan."""
        if (last := self._last_plan) is None:
            with self.store.transaction(synced=False):  # so that no plan comes in between
                last = self._last_plan = self._newest("kind = ?", OUTAGES)
        if last and last[0].known_at > known_by:
            return super().newest_plan(known_by)
        return next((e.event for e in last if isinstance(e.event, OutagePlan)), None)

    def append(
        self, events: Iterable[Event], now: int | None, imported: bool = False, queued: bool = False
    ) -> None:
        """A plan arrives `now`; without a clock, at the end of the newest interval.

        So does one that was `queued` at the broker, ahead of the readings that it explains.
        """
        with self.store.transaction():
            if imported:
                self.insert(self.imported_rows(list(events)), Origin.IMPORTED)
                return
            for event in events:
                if isinstance(event, Interval):
                    known_at = event.start + self.step_seconds
                elif isinstance(event, OutagePlan):
                    known_at, self._last_plan = self._time_of_plan(None if queued else now), None
                elif isinstance(event, WeatherRun):
                    known_at = self._time_of_run(event, now)
                else:
                    known_at = event.issued_at
                self.insert([self._row(event, known_at)], Origin.LIVE)

    def imported_rows(self, events: Sequence[Event]) -> list[Row]:
        """Timed so that a rebuild meets the events in this order."""
        rows, end = [], ALWAYS
        for event in events:
            if isinstance(event, Interval):
                end = event.start + self.step_seconds
                rows.append(self._row(event, end))
            else:
                # A second early, since the forecast that is issued at the same time may use it.
                rows.append(self._row(event, max(event.issued_at - 1, end)))
        return rows

    def insert(self, rows: Iterable[Row], origin: Origin) -> None:
        with self.store.transaction() as database:
            database.executemany(
                "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                (
                    (self.site, kind, self.step_seconds, known_at, int(origin), body)
                    for kind, known_at, body in rows
                ),
            )

    def amend(self, position: int, event: Event) -> None:
        """Complete an event that no engine has been told yet."""
        with self.store.transaction(synced=False) as database:
            query = "UPDATE events SET body = ? WHERE position = ?"
            database.execute(query, (encode_event(event), position))

    def revise(self, cause: str) -> None:
        """The past has changed. `cause` completes "The model is rebuilt because ..."."""
        with self.store.transaction() as database:
            database.execute(
                "INSERT INTO sites VALUES (?1, 1, ?2, NULL) "
                "ON CONFLICT (site) DO UPDATE SET revision = revision + 1, revised_because = ?2",
                (self.site, cause),
            )

    def set_capacities(self, capacities: Capacities) -> None:
        with self.store.transaction() as database:
            database.execute("DELETE FROM capacities WHERE site = ?", (self.site,))
            database.executemany(
                "INSERT INTO capacities VALUES (?, ?, ?)",
                ((self.site, *change) for change in capacities.changes),
            )

    def drop_imports(self) -> None:
        with self.store.transaction() as database:
            database.execute("DELETE FROM events WHERE site = ? AND imported", (self.site,))

    def record(self, forecasts: Iterable[Issued]) -> None:
        record.store_forecasts(self.store, self.site, list(forecasts))

    def checkpoint(self) -> Checkpoint | None:
        return self.checkpoints.load()

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.checkpoints.save(checkpoint)

    def drop_checkpoint(self) -> None:
        self.checkpoints.drop()

    def prune(self, retention_seconds: int, forecast_retention_seconds: int) -> None:
        site, settings = self.site, self._settings
        with self.store.transaction(synced=False):
            retention.prune_history(self.store, site, settings, retention_seconds)
            retention.prune_record(
                self.store, site, settings, retention_seconds, forecast_retention_seconds
            )

    def _time_of_run(self, run: WeatherRun, now: int | None) -> int:
        """Ahead of the first forecast that uses it, which may be long past after a downtime."""
        end = self.newest_end()
        if now is None and run.is_replayed:
            return end or run.valid_at[0]
        return min(now or FOREVER, max(end or 1, run.issued_at - 1))

    def _time_of_plan(self, now: int | None) -> int:
        """Never before the plan that it replaces, or a rebuild would end with that one.

        Its own time is the wall clock's, which is not its place in a replay.
        """
        before = [entry.known_at for entry in self._newest("kind = ?", OUTAGES)]
        return max([now or self.newest_end() or 1, *before])

    def _row(self, event: Event, known_at: int) -> Row:
        return Row(kind_of(event, self.quantity), known_at, encode_event(event))
