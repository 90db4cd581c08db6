"""Files the schedules of a site or portfolio: a block is fixed, stored, and only then published."""

import json
import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from streamcast.daemon.mqtt.outbox import Outbox
from streamcast.daemon.retained import read_message
from streamcast.engine.forecast import Forecast
from streamcast.engine.market.blocks import Block
from streamcast.engine.schedules.book import News, ScheduleBook, ScheduleSnapshot
from streamcast.ingest.alignment.issues import BACKLOG_WAIT_SECONDS
from streamcast.settings.config import Published, Settings
from streamcast.store.record import outcomes_between, published_by, read_forecast
from streamcast.store.schedules import Saved, ScheduleRecord, has_prices, settled_blocks
from streamcast.store.store import FOREVER, SiteReader, Store, StoreError
from streamcast.times import DAY, WEEK, format_time, parse_time

log = logging.getLogger(__name__)

_LATE_SECONDS = BACKLOG_WAIT_SECONDS + 30
"""A gate has shut once it is this much more than the site's grace in the past.

It is longer than an issue waits for a broker that is away.
"""
_LOOK_SECONDS = 10
"""How often a site that gives no forecasts looks for gates that have shut."""
_SCORED_SECONDS = 70 * DAY

_Money = dict[str, dict[str, float]]
"""As `Settlement.summary` gives it."""


class _Schedule:
    """One schedule's book and topics, with what has yet to be stored."""

    def __init__(self, book: ScheduleBook, settings: Settings, saved: Saved) -> None:
        self.book = book
        self.topic = settings.schedule_topic(book.site_id, book.schedule.id)
        self.draft_topic = settings.draft_topic(book.site_id, book.schedule.id)
        self.is_active = False
        """Nothing is fixed or published while the broker may retain blocks that the book lacks."""
        self.opened_at = int(time.time())
        self.fixed: list[Block] = []
        self.messages = saved.messages
        """To go out once they are stored."""
        self.newest = saved.messages[-1] if saved.messages else None
        self.revision = saved.revision
        self.draft = read_message(saved.draft.encode(), settings)
        self.money_week: _Money = {}
        self.money_before: tuple[int, _Money] = (0, {})
        """The start of that week, and all that was earned before it."""

    def add(self, news: News | None, is_live: bool) -> None:
        if not news:
            return
        message = news.message
        # A rolling schedule's message repeats the earlier blocks, so a backlog needs only the last.
        if is_live and self.messages and not self.book.schedule.gate:
            was_late = self.fixed and json.loads(self.messages[-1]).get("late")
            message, self.messages = message | {"late": message["late"] or bool(was_late)}, []
        self.fixed += news.fixed
        self.newest = _encode(message)
        self.messages.append(self.newest)
        _report(self.book, news)

    def adopt(self, message: dict[str, Any]) -> None:
        ours = json.loads(self.newest)["issued_at"] if self.newest else ""
        if adopted := self.book.adopt(message):
            log.warning(
                "site %r: the broker retains blocks of the schedule %r up to %s that the state "
                "lacks, as after a restored backup. They stand as they were fixed",
                *(self.book.site_id, self.book.schedule.id, format_time(adopted[-1].end)),
            )
        is_own = message.get("schedule") == self.book.schedule.id
        if adopted or (is_own and ours and message["issued_at"] > ours):
            self.fixed += adopted
            self.newest = _encode(message)
            self.messages = [self.newest]

    def has_missed_no_gate(self) -> bool:
        """Then no earlier run of the daemon has fixed more than the book holds."""
        book, step = self.book, self.book.step_seconds
        # A forecast fixes the gates of the step that follows it.
        until = self.opened_at - self.opened_at % step + step
        since = book.gates_until if book.gates_until > 0 else until - 2 * step
        return since >= until or book.calendar.next_gate(since)[0].gate >= until

    def snapshot(self) -> ScheduleSnapshot:
        snapshot = self.book.snapshot(json.loads(self.newest) if self.newest else None, self.draft)
        total = _sum(self.money_week, self.money_before[1])
        return replace(snapshot, money_week=self.money_week or None, money_total=total or None)


class SchedulePublisher:
    """`snapshots` and `is_overdue` are for any thread, and the rest for the worker's turn."""

    def __init__(self, site: Published, settings: Settings, store: Store, outbox: Outbox) -> None:
        self.snapshots: tuple[ScheduleSnapshot, ...] = ()
        self.is_saved = True
        self._site, self._settings, self._store, self._outbox = site, settings, store, outbox
        self._started_at = time.time()
        self._looked_until = 0.0
        self._schedules: list[_Schedule] = []
        self._published: Forecast | None = None
        """The record may not have it yet."""

    @property
    def is_overdue(self) -> bool:
        """No forecast has come for gates that may have shut. `catch_up` deals with that."""
        if not ((active := self._active) and (open_from := self._open_from())):
            return False
        dealt_with = min(each.book.gates_until for each in active)
        return open_from > dealt_with and abs(open_from - self._looked_until) > _LOOK_SECONDS

    def open(self, site: Published, settings: Settings) -> None:
        """A new schedule then waits for `adopt` or `go_on_without_broker`."""
        record, former = ScheduleRecord(self._store, site.id), self._schedules
        books = [ScheduleBook(site.id, schedule, site) for schedule in site.schedules]
        schedules = [_Schedule(book, settings, record.load(book)) for book in books]
        shut_before = format_time(int(self._open_from()))
        for schedule in schedules:
            if settings.clock == "wall":
                record.reopen_future_gates(schedule.book, int(time.time()))
            if schedule.draft and schedule.draft.get("gate", "") < shut_before:
                schedule.draft = None
            for old in (each for each in former if each.topic == schedule.topic):
                schedule.draft, schedule.is_active = old.draft, old.is_active
                schedule.messages = [] if old.is_active else schedule.messages
        self._site, self._settings, self._schedules = site, settings, schedules
        self._look()

    def adopt(self, retained: Mapping[str, bytes]) -> None:
        """What the broker retains as fixed stands, also where the state is older."""
        if not self._schedules:
            return
        settings = self._settings
        for schedule in self._schedules:
            # A replay into a new state begins anew.
            if settings.clock == "wall" or schedule.book.gates_until > 0:
                if message := read_message(retained.get(schedule.topic), settings):
                    schedule.adopt(message)
                draft = read_message(retained.get(schedule.draft_topic), settings)
                self._adopt_draft(schedule, draft)
            schedule.is_active = True
        self._save()

    def go_on_without_broker(self) -> None:
        """Only with the schedules of which it can retain nothing newer than the state."""
        for schedule in self._schedules:
            schedule.is_active = schedule.is_active or schedule.has_missed_no_gate()

    def withdraw(self) -> None:
        """The site was removed, and its topics are about to be cleared."""
        self._schedules, self.snapshots, self._published = [], (), None

    def take(self, forecasts: Sequence[Forecast]) -> None:
        if not ((active := self._active) and forecasts):
            return
        open_from = self._open_from()
        for forecast in forecasts:
            for schedule in active:
                news = schedule.book.take(forecast, open_from, self._earlier)
                schedule.add(news, is_live=bool(open_from))
            is_in_time = forecast.issued_at + self._site.step_seconds > open_from
            if is_in_time and len(forecast.mean):
                self._published = forecast
        for schedule in active if is_in_time else ():
            self._publish_draft(schedule, forecasts[-1])
        self._save()

    def score_imports(self, revision: int) -> None:
        """A new revision of the history may have brought outcomes that no forecast tells of."""
        for schedule in (each for each in self._schedules if each.revision != revision):
            book, schedule.revision, schedule.money_before = schedule.book, revision, (0, {})
            period = max(0, book.gates_until - _SCORED_SECONDS), FOREVER
            book.score(outcomes_between(self._store, book.site_id, book.step_seconds, *period))
            self._look()

    def count_money(self) -> None:
        """It takes a while, so it is for a lull. What is older than a week is counted daily."""
        if not (self._schedules and has_prices(self._store, self._site.id)):
            return
        for schedule in self._schedules:
            settled = partial(settled_blocks, self._store, self._site, schedule.book.schedule.id)
            week_from = (schedule.book.gates_until - WEEK) // DAY * DAY
            if schedule.money_before[0] != week_from:
                schedule.money_before = week_from, settled(None, week_from)[1].summary()
            schedule.money_week = settled(week_from, None)[1].summary()
        self._look()

    def catch_up(self) -> None:
        """A site that has long been stale issues nothing, and its gates pass all the same."""
        if self.is_overdue:
            self._looked_until = open_from = self._open_from()
            for schedule in self._active:
                schedule.add(schedule.book.shut(int(open_from), self._earlier), is_live=True)
        if not self.is_saved or any(schedule.messages for schedule in self._active):
            self._save()

    @property
    def _active(self) -> list[_Schedule]:
        return [schedule for schedule in self._schedules if schedule.is_active]

    def _earlier(self, gate: int) -> Forecast | None:
        """The last forecast with points that had gone out by a gate."""
        if self._published and self._published.issued_at <= gate:
            return self._published
        issued = published_by(SiteReader(self._store, self._site.id, self._site), gate)
        return read_forecast(issued.message, self._site) if issued else None

    def _adopt_draft(self, schedule: _Schedule, retained: dict[str, Any] | None) -> None:
        """The newer one stands. Ours goes out again if the broker has lost it."""
        ours = schedule.draft
        if retained and (not ours or retained["issued_at"] >= ours["issued_at"]):
            schedule.draft = retained
        elif ours and not schedule.is_active:
            self._send_draft(schedule, ours)

    def _publish_draft(self, schedule: _Schedule, forecast: Forecast) -> None:
        old, new = schedule.draft, schedule.book.draft(forecast)
        # Without a forecast, the gate will be fixed from the one behind the former draft.
        is_outlived = old and old.get("gate") == new["gate"] and not new["points"]
        if is_outlived or (old and _substance(old) == _substance(new)):
            return
        self._send_draft(schedule, new)

    def _send_draft(self, schedule: _Schedule, draft: dict[str, Any]) -> None:
        schedule.draft = draft
        expires_at = parse_time(draft["gate"]) + _LATE_SECONDS if self._open_from() else None
        self._outbox.put(
            schedule.draft_topic, _encode(draft), replaceable=True, expires_at=expires_at
        )

    def _open_from(self) -> float:
        """Earlier gates have shut. Zero in a replay, which has no clock to be late by."""
        if self._settings.clock != "wall":
            return 0
        return max(self._started_at, time.time() - _LATE_SECONDS) - self._site.grace

    def _save(self) -> None:
        record, active = ScheduleRecord(self._store, self._site.id), self._active
        self.is_saved = False
        with suppress(StoreError):  # which the store counts and logs
            # What goes out must outlast a power cut, or it could be fixed again, and differently.
            with self._store.transaction(synced=any(s.fixed for s in active)):
                for schedule in active:
                    owed = [*self._outbox.unanswered(schedule.topic), *schedule.messages]
                    newest = [schedule.newest] if schedule.newest else []
                    draft = _encode(schedule.draft) if schedule.draft else ""
                    saved = Saved(owed or newest, schedule.revision, draft)
                    record.save(schedule.book, schedule.fixed, saved)
            self.is_saved = True
            for schedule in active:
                for message in schedule.messages:
                    self._outbox.put(schedule.topic, message)
                schedule.fixed, schedule.messages = [], []
            self._look()

    def _look(self) -> None:
        self.snapshots = tuple(schedule.snapshot() for schedule in self._schedules)


def _encode(message: Mapping[str, Any]) -> str:
    return json.dumps(message, separators=(",", ":"))


def _sum(first: _Money, second: _Money) -> _Money:
    total = first | second
    for way in first.keys() & second.keys():
        total[way] = {key: round(first[way][key] + second[way][key], 3) for key in first[way]}
    return total


def _substance(draft: Mapping[str, Any]) -> object:
    """All but its issue time."""
    points = [{**point, "issued_at": None} for point in draft["points"]]
    return {**draft, "issued_at": None, "points": points}


def _report(book: ScheduleBook, news: News) -> None:
    names = book.site_id, book.schedule.id
    if missed := news.missed:
        log.warning(
            "site %r: the schedule %r has no values from %s to %s, because no forecast covered "
            "the gate at %s. File those blocks by other means",
            *(*names, *map(format_time, (missed[0].start, missed[-1].end, missed[0].gate))),
        )
    if news.fixed and news.message["late"]:
        log.warning(
            "site %r: blocks of the schedule %r from %s on were fixed after their gate. "
            "Check that the market has taken them",
            *(*names, format_time(news.fixed[0].start)),
        )
