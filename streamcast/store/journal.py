"""One site's history: what its engine is told, in the order of arrival."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from math import isfinite
from typing import Any, NamedTuple

from streamcast.engine.event_codec import (
    ISSUE,
    OUTAGES,
    PRICES,
    PROVIDER,
    WEATHER,
    decode_event,
    encode_event,
    kind_of,
)
from streamcast.engine.events import (
    Event,
    Interval,
    Issue,
    Outage,
    OutagePlan,
    PriceList,
    ProviderRun,
    WeatherRun,
)
from streamcast.engine.settings import ForecastSettings
from streamcast.store import retention
from streamcast.store.capacities import Capacities, Capacity
from streamcast.store.checkpoints import Checkpoints
from streamcast.store.store import ALWAYS, FOREVER, Queryable, Store
from streamcast.times import DAY, HOUR

log = logging.getLogger(__name__)

DOCUMENTS = f"'{WEATHER}', '{PROVIDER}', '{PRICES}', '{OUTAGES}'"
"""For SQL, the kinds of news that hold at any step."""
_MENDED_LIVE_SECONDS = 6 * HOUR
"""An outage that is announced later than this after its start is worth a rebuild."""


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
    """An interval's end, or an issue's time. Other news arrived just after this time."""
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


_ADD_PRICES = """
    INSERT INTO prices SELECT ?, json_extract(value, '$[0]'), json_extract(value, '$[1]'),
        json_extract(value, '$[2]'), json_extract(value, '$[3]'), json_extract(value, '$[4]')
    FROM json_each(?, '$.prices') WHERE true
    ON CONFLICT (site, start, end) DO UPDATE SET price = coalesce(excluded.price, price),
        surplus_price = coalesce(excluded.surplus_price, surplus_price),
        shortfall_price = coalesce(excluded.shortfall_price, shortfall_price)
"""
_COLUMNS = "position, step_seconds, known_at, imported, kind, body"
_ENTRIES = f"SELECT {_COLUMNS} FROM events"


def announced_late(plan: OutagePlan, time: int, before: OutagePlan) -> list[Outage]:
    """The parts of its outages that were past when it came, and that the plan before lacked."""
    past = (o._replace(end=min(o.end, time)) for o in plan.outages if o.start < time)
    return [
        outage
        for outage in past
        if not any(
            (known.available_kw, known.limit_kw) == (outage.available_kw, outage.limit_kw)
            and known.start <= outage.start
            and outage.end <= known.end
            for known in before.outages
        )
    ]


class JournalReader:
    """Events of another quantity or step stay in the store, and `after` passes over them."""

    def __init__(self, source: Queryable, site: str, settings: ForecastSettings) -> None:
        self.site = site
        self.step_seconds = settings.step_seconds
        self.quantity = settings.quantity
        self._query = source.query

    def newest_end(self, at_most: int = FOREVER) -> int | None:
        condition = "kind = ? AND known_at <= ? ORDER BY known_at DESC"
        return self._time_of(condition, self.quantity, at_most)

    def oldest_end(self, at_least: int = ALWAYS) -> int | None:
        return self._time_of(
            "kind = ? AND known_at >= ? ORDER BY known_at", self.quantity, at_least
        )

    def newest_value_end(self) -> int | None:
        """The end of the newest interval that has a value."""
        condition = "kind = ? AND body LIKE '%\"value\"%' ORDER BY known_at DESC"
        return self._time_of(condition, self.quantity)

    def newest_issue(self, through_position: int = FOREVER) -> int | None:
        condition = "kind = ? AND position <= ? ORDER BY known_at DESC"
        return self._time_of(condition, ISSUE, through_position)

    def newest_run(self) -> int | None:
        """When the newest weather or provider run arrived."""
        return self._time_of("kind IN (?, ?) ORDER BY known_at DESC", WEATHER, PROVIDER)

    def interval_at(self, start: int) -> Interval | None:
        """The newest version with a value: of an overwriting import, live, or imported."""
        versions = self._query(
            f"{_ENTRIES} WHERE site = ? AND kind = ? AND known_at = ? AND step_seconds = ? "
            f"ORDER BY imported = {Origin.OVERWRITING:d} DESC, imported, position DESC",
            *(self.site, self.quantity, start + self.step_seconds, self.step_seconds),
        )
        stored = [e.event for e in self._decode(versions) if isinstance(e.event, Interval)]
        return next((i for i in stored if isfinite(i.value)), stored[0] if stored else None)

    def issue_times(self, through_position: int) -> range:
        """Those of a rebuild: none that the events after `through_position` will still ask for."""
        step, issue = self.step_seconds, f"kind = '{ISSUE}' AND step_seconds = ?"
        first = self.oldest_end() or self._time_of(f"kind IN ({DOCUMENTS}) ORDER BY known_at")
        if first is None:
            return range(0)
        newest = "ORDER BY known_at DESC"
        answered = self._time_of(f"{issue} AND position <= ? {newest}", step, through_position)
        # Once a site has issues, a live interval's own issue is among them, or is yet to come.
        measured = self._time_of(
            f"kind = ? AND (imported OR step_seconds != ? OR position <= ?) {newest}",
            *(self.quantity, step, through_position if answered is None else 0),
        )
        owed = self._time_of(
            f"{issue} AND position > ? AND known_at > ? ORDER BY known_at",
            *(step, through_position, answered or ALWAYS),
        )
        return range(first, min(max(answered or 0, measured or 0) + 1, owed or FOREVER))

    def plans(self, through_position: int) -> list[tuple[int, OutagePlan]]:
        """Each outage plan with its time, in order, but for those that only repeat the last."""
        rows = self._query(
            "WITH plans AS (SELECT *, iif(json_valid(body), json_extract(body, '$.outages'), '') "
            "AS outages FROM events WHERE site = ? AND kind = ? AND (position <= ? OR imported)) "
            f"SELECT {_COLUMNS} FROM (SELECT *, lag(outages, 1, '') "
            "OVER (ORDER BY known_at, position) AS former FROM plans) "
            "WHERE outages IS NOT former ORDER BY known_at, position",
            *(self.site, OUTAGES, through_position),
        )
        entries = self._decode(rows)
        return [(e.known_at, e.event) for e in entries if isinstance(e.event, OutagePlan)]

    def after(self, position: int, most: int, live_only: bool = False) -> list[Entry]:
        """The next entries. Fewer than `most` does not mean that there are no more; none does."""
        while rows := self._query(
            f"{_ENTRIES} INDEXED BY events_in_order WHERE site = ? AND position > ? "
            f"AND (kind IN ({DOCUMENTS}) OR kind IN (?, ?) AND step_seconds = ?) "
            "AND NOT (imported AND ?) ORDER BY position LIMIT ?",
            *(self.site, position, self.quantity, ISSUE, self.step_seconds, live_only, most),
        ):
            if entries := self._decode(rows):
                return entries
            position = rows[-1][0]
        return []

    def days(
        self, through_position: int, since: int = 0, weather: bool = True
    ) -> Iterator[tuple[int, list[Entry]]]:
        """The end of each day that has news, and that news, of all steps.

        It leaves out only what `after(through_position, live_only=True)` gives. Without `weather`
        it has only intervals and outage plans.
        """
        others = DOCUMENTS if weather else f"'{OUTAGES}'"
        where = (
            "INDEXED BY events_by_time WHERE site = ?1 AND known_at > ?2 "
            f"AND kind IN (?3, {others}) "
            "AND (position <= ?4 OR imported OR kind = ?3 AND step_seconds != ?5)"
        )
        rest = self.quantity, through_position, self.step_seconds
        while first := self._query(
            f"SELECT known_at FROM events {where} ORDER BY known_at LIMIT 1",
            self.site,
            since,
            *rest,
        ):
            end = -(-first[0][0] // DAY) * DAY
            query = f"{_ENTRIES} {where} AND known_at <= ?6 ORDER BY position"
            yield end, self._decode(self._query(query, self.site, since, *rest, end))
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
            f"SELECT count(*) FROM (SELECT 1 FROM events WHERE site = ? AND kind != '{ISSUE}' "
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

    def _time_of(self, condition: str, *parameters: object) -> int | None:
        rows = self._query(
            "SELECT known_at FROM events INDEXED BY events_by_time "
            f"WHERE site = ? AND {condition} LIMIT 1",
            *(self.site, *parameters),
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
                if isinstance(event, OutagePlan) and event.known_at is None:
                    event = replace(event, known_at=known_at)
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
        self.settings = settings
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

    def append(self, events: Iterable[Event], now: int | None, queued: bool = False) -> None:
        """News that states no `known_at` arrives `now`, or without a clock at the newest issue.

        So does a plan that was `queued` at the broker, ahead of the readings that it explains.
        """
        with self.store.transaction():
            for event in events:
                if isinstance(event, OutagePlan):
                    time = self._take_plan(event, None if queued else now)
                elif isinstance(event, Interval | Issue) or event.known_at is not None:
                    time = self.stated_time(event)
                else:
                    time = self._time_of_arrival(event, now)
                self.insert([self.row_of(event, time)], Origin.LIVE)

    def row_of(self, event: Event, time: int | None = None) -> Row:
        time = self.stated_time(event) if time is None else time
        return Row(kind_of(event, self.quantity), time, encode_event(event))

    def insert(self, rows: Sequence[Row], origin: Origin) -> None:
        with self.store.transaction() as database:
            self.add_prices([row.body for row in rows if row.kind == PRICES])
            database.executemany(
                "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                (
                    (self.site, kind, self.step_seconds, known_at, int(origin), body)
                    for kind, known_at, body in rows
                ),
            )

    def add_prices(self, encoded_lists: Sequence[str]) -> None:
        """They are also kept by their periods, where each list adds to what is known."""
        if encoded_lists:
            with self.store.transaction() as database:
                database.executemany(_ADD_PRICES, ((self.site, body) for body in encoded_lists))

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

    def drop_issues_after(self, time: int) -> None:
        """The clock was ahead."""
        with self.store.transaction() as database:
            query = "DELETE FROM events WHERE site = ? AND kind = ? AND known_at > ?"
            database.execute(query, (self.site, ISSUE, time))

    def prune(self, retention_seconds: int, forecast_retention_seconds: int) -> None:
        site, settings = self.site, self.settings
        with self.store.transaction(synced=False):
            retention.prune_history(self.store, site, settings, retention_seconds)
            retention.prune_record(
                self.store, site, settings, retention_seconds, forecast_retention_seconds
            )

    def stated_time(self, event: Event) -> int:
        if isinstance(event, Interval):
            return event.start + self.step_seconds
        if isinstance(event, Issue):
            return event.issued_at
        # A second early, since the forecast that is issued at the same time may use it.
        return max(1, (event.known_at or event.issued_at) - 1)

    def _clock(self) -> int | None:
        """How far the journal has come."""
        return self._time_of("kind IN (?, ?) ORDER BY known_at DESC", self.quantity, ISSUE)

    def _time_of_arrival(self, news: WeatherRun | ProviderRun | PriceList, now: int | None) -> int:
        """Ahead of the first forecast that uses it, which may be long past after a downtime."""
        clock = self._clock()
        if now is None and not isinstance(news, PriceList) and news.is_replayed:
            return clock or (news.valid_at if isinstance(news, WeatherRun) else news.start)[0]
        return min(now or FOREVER, max(clock or 1, news.issued_at - 1))

    def _take_plan(self, plan: OutagePlan, now: int | None) -> int:
        """Its time: never before the plan that it replaces, or a rebuild would end with that one.

        Its `issued_at` is the wall clock's, which is not its place in a replay.
        """
        time = self.stated_time(plan) if plan.known_at else now or self._clock() or 1
        before = OutagePlan(0)
        for entry in self._newest("kind = ?", OUTAGES):
            if isinstance(entry.event, OutagePlan):
                time, before = max(time, entry.known_at), entry.event
        for outage in announced_late(plan, time, before):
            is_learned = (self.newest_end(outage.end) or ALWAYS) > outage.start
            if is_learned and outage.start < time - _MENDED_LIVE_SECONDS:
                self.revise("an outage was announced after it began")
                break
        self._last_plan = None
        return time
