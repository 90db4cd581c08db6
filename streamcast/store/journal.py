"""One site's history: what its engine is told, in the order of arrival."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from math import isfinite
from typing import Any, NamedTuple, cast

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
    Price,
    PriceList,
    ProviderRun,
    WeatherRun,
)
from streamcast.engine.settings import ForecastSettings
from streamcast.store.checkpoints import Checkpoints
from streamcast.store.store import ALWAYS, FOREVER, SiteReader, SiteWriter, Store
from streamcast.times import DAY, HOUR

log = logging.getLogger(__name__)

_DOCUMENTS = f"'{WEATHER}', '{PROVIDER}', '{PRICES}', '{OUTAGES}'"
"""For SQL, the kinds of news that hold at any step."""
_PRICES_AHEAD_SECONDS = 16 * DAY
"""No price is known longer before its period than a forecast reaches."""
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
    origin: int
    """An Origin."""
    event: Event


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
BY_TIME = "FROM events INDEXED BY events_by_time WHERE site = :site"
"""For SQL, the site's events, to be narrowed by kind and time."""
BEST_FIRST = f"imported = {Origin.OVERWRITING:d} DESC, imported, position DESC"
"""For SQL, an interval's versions: of an overwriting import, live, and imported; newest first."""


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


class JournalReader(SiteReader):
    """Events of another quantity or step stay in the store, and `after` passes over them."""

    def newest_end(self, at_most: int = FOREVER) -> int | None:
        return self._newest_time("kind = :quantity AND known_at <= :time", time=at_most)

    def newest_value_end(self) -> int | None:
        """The end of the newest interval that has a value."""
        return self._newest_time("kind = :quantity AND body LIKE '%\"value\"%'")

    def newest_issue(self) -> int | None:
        return self._newest_time(f"kind = '{ISSUE}'")

    def newest_run(self) -> int | None:
        """When the newest weather or provider run arrived."""
        return self._newest_time(f"kind IN ('{WEATHER}', '{PROVIDER}')")

    def interval_at(self, start: int) -> Interval | None:
        """The best version that has a value, or else the best one."""
        versions = self._entries(
            "kind = :quantity AND known_at = :start + :step AND step_seconds = :step "
            f"ORDER BY {BEST_FIRST}",
            start=start,
        )
        stored = [entry.event for entry in versions if isinstance(entry.event, Interval)]
        return next((i for i in stored if isfinite(i.value)), stored[0] if stored else None)

    def interval_ending_by(self, time: int) -> Interval | None:
        """The latest version of the newest interval that was over by then."""
        entry = self._newest("kind = :quantity AND step_seconds = :step", time)
        return entry.event if entry and isinstance(entry.event, Interval) else None

    def newest_plan(self, known_by: int = FOREVER) -> OutagePlan | None:
        entry = self._newest(f"kind = '{OUTAGES}'", known_by)
        return entry.event if entry and isinstance(entry.event, OutagePlan) else None

    def market_prices(self, since: int, known_by: int) -> list[Price]:
        """The `price` of each period that ends after `since`, in the order of their arrival."""
        query = (
            "SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') AS end, "
            "json_extract(value, '$[2]') AS price FROM events, json_each(body, '$.prices') "
            f"WHERE site = :site AND kind = '{PRICES}' AND json_valid(body) "
            f"AND known_at BETWEEN :since - {_PRICES_AHEAD_SECONDS} AND :known_by "
            "AND coalesce(json_extract(body, '$.known_at'), json_extract(body, '$.issued_at')) "
            "<= :known_by + 1 AND end > :since AND price IS NOT NULL ORDER BY known_at, position"
        )
        return [Price(*row) for row in self.query(query, since=since, known_by=known_by)]

    def issue_times(self, through_position: int) -> range:
        """Those of a rebuild: none that the events after `through_position` will still ask for."""
        first = self._oldest_time("kind = :quantity") or self._oldest_time(
            f"kind IN ({_DOCUMENTS})"
        )
        if first is None:
            return range(0)
        issue = f"kind = '{ISSUE}' AND step_seconds = :step"
        answered = self._newest_time(f"{issue} AND position <= :last", last=through_position)
        # Once a site has issues, a live interval's own issue is among them, or is yet to come.
        measured = self._newest_time(
            "kind = :quantity AND (imported OR step_seconds != :step OR position <= :last)",
            last=through_position if answered is None else 0,
        )
        owed = self._oldest_time(
            f"{issue} AND position > :last AND known_at > :answered",
            last=through_position,
            answered=answered or ALWAYS,
        )
        return range(first, min(max(answered or 0, measured or 0) + 1, owed or FOREVER))

    def plans(self, through_position: int) -> list[tuple[int, OutagePlan]]:
        """Each outage plan with its time, in order, but for those that only repeat the last."""
        rows = self.query(
            "WITH plans AS (SELECT *, iif(json_valid(body), json_extract(body, '$.outages'), '') "
            f"AS outages {BY_TIME} AND kind = '{OUTAGES}' AND (position <= :last OR imported)) "
            f"SELECT {_COLUMNS} FROM (SELECT *, lag(outages, 1, '') "
            "OVER (ORDER BY known_at, position) AS former FROM plans) "
            "WHERE outages IS NOT former ORDER BY known_at, position",
            last=through_position,
        )
        entries = self._decode(rows)
        return [(e.known_at, e.event) for e in entries if isinstance(e.event, OutagePlan)]

    def after(self, position: int, most: int, live_only: bool = False) -> list[Entry]:
        """The next entries. Fewer than `most` does not mean that there are no more; none does."""
        query = (
            f"SELECT {_COLUMNS} FROM events INDEXED BY events_in_order "
            f"WHERE site = :site AND position > :position AND (kind IN ({_DOCUMENTS}) "
            f"OR kind IN (:quantity, '{ISSUE}') AND step_seconds = :step) "
            "AND NOT (imported AND :live_only) ORDER BY position LIMIT :most"
        )
        while rows := self.query(query, position=position, live_only=live_only, most=most):
            if entries := self._decode(rows):
                return entries
            position = rows[-1][0]
        return []

    def days(
        self, through_position: int, since: int, intervals_only: bool = False
    ) -> Iterator[tuple[int, list[Entry]]]:
        """The end of each day that has news, and that news, of all steps.

        It leaves out only what `after(through_position, live_only=True)` gives.
        """
        kinds = ":quantity" if intervals_only else f":quantity, {_DOCUMENTS}"
        later = (
            f"known_at > :since AND kind IN ({kinds}) "
            "AND (position <= :last OR imported OR kind = :quantity AND step_seconds != :step)"
        )
        while (first := self._oldest_time(later, since=since, last=through_position)) is not None:
            end = -(-first // DAY) * DAY
            that_day = f"{later} AND known_at <= :end ORDER BY position"
            yield end, self._entries(that_day, since=since, end=end, last=through_position)
            since = end

    def count_history(self, most: int) -> int:
        """The events that a rebuild would begin with, counted up to `most`."""
        query = (
            f"SELECT count(*) FROM (SELECT 1 FROM events WHERE site = :site AND kind != '{ISSUE}' "
            "AND (position <= :last OR imported OR step_seconds != :step) LIMIT :most)"
        )
        return int(self.value(query, last=self.answered_position(), most=most))

    def revision(self) -> Revision:
        rows = self.query("SELECT revision, revised_because FROM sites WHERE site = :site")
        return Revision(*rows[0]) if rows else Revision()

    def answered_position(self) -> int:
        """No live event up to here is owed a forecast."""
        return self.value("SELECT position FROM records WHERE site = :site") or 0

    def _oldest_time(self, condition: str, **named: object) -> int | None:
        query = f"SELECT known_at {BY_TIME} AND {condition} ORDER BY known_at LIMIT 1"
        return cast(int | None, self.value(query, **named))

    def _newest_time(self, condition: str, **named: object) -> int | None:
        query = f"SELECT known_at {BY_TIME} AND {condition} ORDER BY known_at DESC LIMIT 1"
        return cast(int | None, self.value(query, **named))

    def _newest(self, condition: str, known_by: int) -> Entry | None:
        newest = "known_at <= :time ORDER BY known_at DESC, position DESC LIMIT 1"
        return next(iter(self._entries(f"{condition} AND {newest}", time=known_by)), None)

    def _entries(self, condition: str, **named: object) -> list[Entry]:
        return self._decode(self.query(f"SELECT {_COLUMNS} {BY_TIME} AND {condition}", **named))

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
                entries.append(Entry(position, step_seconds, known_at, origin, event))
        return entries


class Journal(JournalReader, SiteWriter):
    def __init__(self, store: Store, site: str, settings: ForecastSettings) -> None:
        super().__init__(store, site, settings)
        self.checkpoints = Checkpoints(store, site, settings)
        self.notes_owner = f"site/{site}"
        """Names the notes of the site's aligner."""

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
            self.store.write_each(_ADD_PRICES, ((self.site, body) for body in encoded_lists))

    def amend(self, position: int, event: Event) -> None:
        """Complete an event that no engine has been told yet."""
        with self.store.transaction(synced=False):
            query = "UPDATE events SET body = :body WHERE position = :position"
            self.write(query, body=encode_event(event), position=position)

    def revise(self, cause: str) -> None:
        """The past has changed. `cause` completes "The model is rebuilt because ..."."""
        self.write(
            "INSERT INTO sites VALUES (:site, 1, :cause, NULL) "
            "ON CONFLICT (site) DO UPDATE SET revision = revision + 1, revised_because = :cause",
            cause=cause,
        )

    def drop_issues_after(self, time: int) -> None:
        """The clock was ahead."""
        self.write(f"DELETE {BY_TIME} AND kind = '{ISSUE}' AND known_at > :time", time=time)

    def stated_time(self, event: Event) -> int:
        if isinstance(event, Interval):
            return event.start + self.step_seconds
        if isinstance(event, Issue):
            return event.issued_at
        # A second early, since the forecast that is issued at the same time may use it.
        return max(1, (event.known_at or event.issued_at) - 1)

    def _clock(self) -> int | None:
        """How far the journal has come."""
        return self._newest_time(f"kind IN (:quantity, '{ISSUE}')")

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
        before, entry = OutagePlan(0), self._newest(f"kind = '{OUTAGES}'", FOREVER)
        if entry and isinstance(entry.event, OutagePlan):
            time, before = max(time, entry.known_at), entry.event
        for outage in announced_late(plan, time, before):
            is_learned = (self.newest_end(outage.end) or ALWAYS) > outage.start
            if is_learned and outage.start < time - _MENDED_LIVE_SECONDS:
                self.revise("an outage was announced after it began")
                break
        return time
