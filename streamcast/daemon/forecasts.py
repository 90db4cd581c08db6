"""Publishes the forecasts of one site or portfolio, and records those that the broker accepts.

On the event clock, every forecast goes out. On the wall clock only the newest does, and `stale`
takes its place once it is overdue.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf, nan
from typing import NamedTuple

from pydantic_core import to_json

from streamcast.daemon.mqtt.link import Link
from streamcast.engine.forecast import Forecast, Outcome, Reason, Status
from streamcast.ingest.alignment.issues import FIRST_FETCH_WAIT_SECONDS
from streamcast.settings.config import Published, Settings
from streamcast.store.record import Issued, Record, read_forecast
from streamcast.store.store import Store, StoreError
from streamcast.times import format_time

log = logging.getLogger(__name__)

_FIRST_FORECAST_SECONDS = FIRST_FETCH_WAIT_SECONDS + 10
"""After a start the stored forecast is old, but a new one may follow within this time."""


def encode_message(forecast: Forecast, site: Published) -> str:
    return to_json(forecast.message(site.id, site), inf_nan_mode="null").decode()


class _Sent(NamedTuple):
    forecast: Forecast | None
    """None for the mark of an overdue forecast, which is no part of the record."""
    message: str


class ForecastPublisher:
    """`refresh` and `mark_offline` are for any thread, and the rest for the worker's turn."""

    def __init__(
        self,
        site: Published,
        settings: Settings,
        link: Link,
        wake: Callable[[], object],
        on_recorded: Callable[[], object],
    ) -> None:
        """`wake` asks for a call of `settle`. After `on_recorded`, new forecasts can be read."""
        self.current: Forecast | None = None
        """What consumers should be seeing."""
        self.published = 0
        """Messages that the broker has accepted."""
        self.published_at: float | None = None
        self.record: Record | None = None
        self.answered = 0
        """Forecasts up to this position have been dealt with."""
        self.is_saved = True
        self._site, self._topic = site, settings.forecast_topic(site.id)
        self._is_live = settings.clock == "wall"
        self._link, self._wake, self._on_recorded = link, wake, on_recorded
        self._outcomes: deque[tuple[Outcome, int]] = deque()
        """For the record, each with the issue time by which it was known."""
        self._accepted: deque[tuple[Forecast, str]] = deque()
        self._unanswered: set[int] = set()
        self._has_news = self._is_awaited = self._is_offline = False
        self._shown: Forecast | None = None
        self._due: _Sent | None = None
        """The message of `current`, until it is in the outbox."""
        self._not_before: float = inf
        """The issue time of what the broker retains, which no older forecast replaces."""
        self._started_at = time.time()
        self._lock = threading.RLock()

    @property
    def is_waiting(self) -> bool:
        """It is not yet known whether a forecast counts as published."""
        return bool(self._unanswered) and (not self._is_live or self._link.is_connected)

    def open(self, site: Published, settings: Settings, store: Store) -> None:
        """At the start, and after a change of the settings or the history."""
        self.record = Record(store, site.id, site)
        self.answered = max(self.answered, self.record.position)
        topic = settings.forecast_topic(site.id)
        with self._lock:
            if self._is_offline or topic != self._topic:
                self._shown = None
            self._site, self._topic, self._is_offline = site, topic, False

    def note_retained(self, issued_at: int) -> None:
        """On the wall clock, nothing goes out before this call."""
        with self._lock:
            self._not_before = issued_at
        self.refresh()

    def take(self, forecasts: Sequence[Forecast], site: Published, position: int) -> None:
        """New ones, oldest first. `site` holds the settings of the engine that made them."""
        self.answered = max(self.answered, position)
        for forecast in forecasts:
            self._outcomes += ((outcome, forecast.issued_at) for outcome in forecast.outcomes)
            issued = format_time(forecast.issued_at)
            log.debug("site %r: %s forecast at %s", site.id, forecast.status, issued)
            if not self._is_live:
                self._shown = self.current = forecast
                self._put(_Sent(forecast, encode_message(forecast, site)))

    def show(self, latest: Forecast, site: Published) -> None:
        """The worker has caught up, and this is its newest forecast."""
        if self._shown and self._shown.issued_at == latest.issued_at:
            return
        latest, message = self._as_recorded(latest)
        with self._lock:
            self._shown = latest
            if not self._is_live:
                self.current = latest
            elif not self._is_offline and time.time() < self._expiry(latest):
                self._replace(latest, _Sent(latest, message or encode_message(latest, site)))
        self.refresh()

    def settle(self) -> bool:
        """Brings the record up to date. False while the broker has yet to answer."""
        self._is_awaited = True
        if self.is_waiting:
            return False
        self._is_awaited = False
        if record := self.record:
            while self._outcomes:
                record.observe(*self._outcomes.popleft())
            while self._accepted:
                self._record(record, *self._accepted.popleft())
            record.position, self.is_saved = self.answered, False
            with suppress(StoreError):  # which the store counts and logs
                record.save()
                self.is_saved = True
            if self.is_saved and self._has_news:
                self._has_news = False
                self._on_recorded()
        return True

    def refresh(self) -> None:
        """Ages the forecast. To be called about every second."""
        if self._is_awaited and not self.is_waiting:  # the connection was lost
            self._wake()
        with self._lock:
            if not self._is_live or self._shown is None or self._is_offline:
                return
            if self.current:
                may_mark = self.current.status is not Status.STALE
            else:
                may_mark = abs(time.time() - self._started_at) >= _FIRST_FORECAST_SECONDS
            if may_mark and time.time() >= self._expiry(self._shown):
                self._mark_stale(self._shown.issued_at, Reason.NO_DATA)
            self._send_due()

    def mark_offline(self) -> None:
        """The daemon is stopping. That does not make a replay's forecasts untrue."""
        with self._lock:
            self._is_offline = True
            if self._is_live and (newest := self.current or self._shown):
                self._mark_stale(newest.issued_at, Reason.DAEMON_OFFLINE)
                self._send_due()

    def withdraw(self) -> None:
        """The site was removed, and its topic is about to be cleared."""
        with self._lock:
            self._is_offline = True
            self.current = self._shown = self._due = None

    def _as_recorded(self, latest: Forecast) -> tuple[Forecast, str | None]:
        """What was published for a time stands, though a rebuilt model may see it otherwise."""
        newest = self.record and self.record.newest
        if newest and newest.issued_at == latest.issued_at:
            recorded = read_forecast(newest.message, self._site)
            if recorded and len(recorded.mean) == len(latest.mean):
                return replace(recorded, providers=latest.providers), newest.message
        return latest, None

    def _expiry(self, forecast: Forecast) -> int:
        """Its successor is due a step later, may wait for readings, and gets a step of grace."""
        return forecast.issued_at + 2 * self._site.step_seconds + self._site.grace

    def _mark_stale(self, issued_at: int, reason: Reason) -> None:
        stale = Forecast.stale(issued_at, reason)
        self._replace(stale, _Sent(None, encode_message(stale, self._site)))

    def _replace(self, forecast: Forecast, due: _Sent) -> None:
        if self.current is None or forecast.status is not self.current.status:
            issued = format_time(forecast.issued_at)
            why = f" ({', '.join(forecast.reasons)})" if forecast.reasons else ""
            log.info("site %r is %s%s as of %s", self._site.id, forecast.status, why, issued)
        self.current, self._due = forecast, due

    def _send_due(self) -> None:
        due, forecast = self._due, self.current
        if due and forecast and forecast.issued_at >= self._not_before:
            self._due, self._not_before = None, 0
            # If the daemon is killed, nobody is left to replace the message, so it must expire.
            self._put(due, None if forecast.status is Status.STALE else self._expiry(forecast))

    def _put(self, sent: _Sent, expires_at: int | None = None) -> None:
        self._unanswered.add(id(sent))
        self._link.outbox.put(
            self._topic,
            sent.message,
            replaceable=self._is_live,
            expires_at=expires_at,
            on_answer=partial(self._note_answer, sent),
        )
        if not self._is_live:  # A replay's forecasts are not repeated on each connection.
            self._link.outbox.forget(self._topic)

    def _note_answer(self, sent: _Sent, is_accepted: bool) -> None:
        if is_accepted:
            self.published += 1
            self.published_at = time.time()
            if sent.forecast:
                self._accepted.append((sent.forecast, sent.message))
        self._unanswered.discard(id(sent))
        if not self._unanswered:
            self._wake()

    def _record(self, record: Record, forecast: Forecast, message: str) -> None:
        newest, self._has_news = forecast.newest, True
        persistence = newest.value if newest and newest.is_sound else nan
        record.add(Issued(forecast.issued_at, self.answered, message, persistence), forecast)
