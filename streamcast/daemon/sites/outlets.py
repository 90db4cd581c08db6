"""Which of a site's forecasts are published, and when. Each clock has its own rule.

No call waits for the broker, except `send`. What the broker accepts is handed on to the record.
"""

import json
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from math import ceil, inf
from typing import NamedTuple

from streamcast.daemon.mqtt.delivery import Outcome
from streamcast.daemon.mqtt.findings import RETRY_SECONDS
from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.mqtt.session import Session
from streamcast.engine.forecast import Forecast, Reason, Status
from streamcast.settings.config import Published
from streamcast.times import format_time

log = logging.getLogger(__name__)


class Outgoing(NamedTuple):
    forecast: Forecast | None
    """None for a message that is no part of the record, such as the mark of an overdue one."""
    message: str


def encode_message(forecast: Forecast, site: Published) -> str:
    return json.dumps(forecast.message(site.id, site), separators=(",", ":"), allow_nan=False)


class Outlet(ABC):
    publishes_every_forecast: bool

    def __init__(self, site: Published, topic: str, link: Link) -> None:
        self.current: Forecast | None = None
        """What consumers should be seeing."""
        self.published = 0
        """Messages that the broker has accepted."""
        self.published_at: float | None = None
        self.accepted: deque[Outgoing] = deque()
        """For the record to take, oldest first."""
        self.on_settled: Callable[[], object] = lambda: None
        """Called from any thread when `is_waiting` has ended."""
        self._site = site
        self._topic = topic
        self._link = link
        self._in_flight = 0
        # The broker's answer may come on the thread that publishes, before that call returns.
        self._lock = threading.RLock()

    @property
    def is_waiting(self) -> bool:
        """It is not yet known whether a forecast counts as published."""
        return self._in_flight > 0

    def change(self, site: Published, topic: str) -> None:
        self._site, self._topic = site, topic

    @abstractmethod
    def offer(self, batch: Sequence[Outgoing]) -> None:
        """New forecasts, oldest first."""

    @abstractmethod
    def show(self, latest: Forecast, message: str | None = None) -> None:
        """The site has caught up with its journal, and this is its newest forecast."""

    @abstractmethod
    def refresh(self) -> None:
        """Called about every second, and from other threads than the site's."""

    @abstractmethod
    def close(self) -> None:
        """The daemon is stopping, or the site was removed."""

    def send(self, messages: Sequence[str], stopping: threading.Event) -> bool:
        """Offer messages, and wait. False if the daemon stops before they are dealt with."""
        self.offer([Outgoing(None, message) for message in messages])
        while self.is_waiting:
            if stopping.wait(0.02):
                return False
            self.refresh()
        return True

    def _publish(self, session: Session, outgoing: Outgoing, expiry_seconds: int = 0) -> None:
        self._in_flight += 1
        on_settled = partial(self._settle, outgoing)
        session.retain(self._topic, outgoing.message, expiry_seconds, on_settled)

    def _settle(self, outgoing: Outgoing, outcome: Outcome) -> None:
        with self._lock:
            if self._is_news(outgoing, outcome):
                self.published += 1
                self.published_at = time.time()
                if outgoing.forecast:
                    self.accepted.append(outgoing)
            self._in_flight -= 1
        if not self.is_waiting:
            self.on_settled()

    @abstractmethod
    def _is_news(self, outgoing: Outgoing, outcome: Outcome) -> bool:
        """Take note of the broker's answer, and say if that is the first acceptance."""


class EveryForecast(Outlet):
    """For the event clock: all forecasts, in order, each at least once."""

    publishes_every_forecast = True

    def __init__(self, site: Published, topic: str, link: Link) -> None:
        super().__init__(site, topic, link)
        self._unanswered: dict[str, Outgoing] = {}

    @property
    def is_waiting(self) -> bool:
        return bool(self._unanswered or self._in_flight)

    def offer(self, batch: Sequence[Outgoing]) -> None:
        with self._lock:
            self._unanswered |= {each.message: each for each in batch}
            self.refresh()

    def show(self, latest: Forecast, message: str | None = None) -> None:
        self.current = latest

    def refresh(self) -> None:
        """A replay's forecasts do not age, but those that a connection lost are sent again."""
        with self._lock:
            if not self._in_flight and (session := self._link.session):
                for outgoing in list(self._unanswered.values()):
                    self._publish(session, outgoing)

    def close(self) -> None:
        """Nor does a stop make them untrue."""

    def _is_news(self, outgoing: Outgoing, outcome: Outcome) -> bool:
        if outcome is not Outcome.LOST:
            del self._unanswered[outgoing.message]
        return outcome is Outcome.ACCEPTED


class NewestForecast(Outlet):
    """For the wall clock: the newest forecast only, and `stale` in its place once it is overdue."""

    publishes_every_forecast = False

    def __init__(self, site: Published, topic: str, link: Link) -> None:
        super().__init__(site, topic, link)
        self._latest: Forecast | None = None
        self._due: Outgoing | None = None
        """The message of `current`."""
        self._counted: Outgoing | None = None
        self._sent_on: Session | None = None
        self._retry_at = inf
        self._is_closed = False

    def change(self, site: Published, topic: str) -> None:
        with self._lock:
            if topic != self._topic:
                self._sent_on = None
            if self._is_closed:
                self._is_closed, self._latest = False, None
            super().change(site, topic)

    def offer(self, batch: Sequence[Outgoing]) -> None:
        """Only the newest goes out, once it is shown."""

    def show(self, latest: Forecast, message: str | None = None) -> None:
        with self._lock:
            if self._is_closed:
                return
            if latest is not self._latest:
                self._latest = latest
                if self._remaining_seconds(latest) > 0:
                    message = message or encode_message(latest, self._site)
                    self._replace(latest, Outgoing(latest, message))
            self.refresh()

    def refresh(self) -> None:
        with self._lock:
            if self._latest is None or self._is_closed:
                return
            is_marked = self.current is not None and self.current.status is Status.STALE
            if not is_marked and self._remaining_seconds(self._latest) <= 0:
                self._mark_stale(self._latest.issued_at, Reason.NO_DATA)
            self._retain()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self.current:
                self._mark_stale(self.current.issued_at, Reason.DAEMON_OFFLINE)
                self._retain()

    def _remaining_seconds(self, forecast: Forecast) -> float:
        """Its successor is due a step later, may wait for readings, and gets a step of grace."""
        life_seconds = 2 * self._site.step_seconds + self._site.grace
        return forecast.issued_at + life_seconds - time.time()

    def _mark_stale(self, issued_at: int, reason: Reason) -> None:
        stale = Forecast.stale(issued_at, reason)
        self._replace(stale, Outgoing(None, encode_message(stale, self._site)))

    def _replace(self, forecast: Forecast, outgoing: Outgoing) -> None:
        if self.current is None or forecast.status is not self.current.status:
            issued = format_time(forecast.issued_at)
            why = f" ({', '.join(forecast.reasons)})" if forecast.reasons else ""
            log.info("site %r is %s%s as of %s", self._site.id, forecast.status, why, issued)
        self.current, self._due, self._sent_on = forecast, outgoing, None

    def _retain(self) -> None:
        """Again on each connection, because the broker may have forgotten it."""
        session, forecast = self._link.session, self.current
        if session is None or forecast is None or self._due is None:
            return
        if session is not self._sent_on or time.monotonic() > self._retry_at:
            self._sent_on, self._retry_at = session, inf
            # If the daemon is killed, nobody is left to replace the message, so it must expire.
            is_stale = forecast.status is Status.STALE
            expiry_seconds = 0 if is_stale else max(1, ceil(self._remaining_seconds(forecast)))
            self._publish(session, self._due, expiry_seconds)

    def _is_news(self, outgoing: Outgoing, outcome: Outcome) -> bool:
        if outcome is Outcome.REFUSED and outgoing is self._due:
            self._retry_at = time.monotonic() + RETRY_SECONDS
        if outcome is not Outcome.ACCEPTED or outgoing is self._counted:
            return False
        self._counted = outgoing
        return True
