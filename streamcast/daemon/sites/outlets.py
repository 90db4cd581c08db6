"""Which of a site's forecasts are published, and when. Each clock has its own rule."""

import json
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import ceil

from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.mqtt.session import Session
from streamcast.daemon.settings import SiteSettings
from streamcast.engine.forecast import Forecast, Reason, Status
from streamcast.times import format_time

log = logging.getLogger(__name__)


def encode_message(forecast: Forecast, site: SiteSettings) -> str:
    return json.dumps(forecast.message(site.id, site), separators=(",", ":"), allow_nan=False)


class Outlet(ABC):
    def __init__(self, site: SiteSettings, topic: str, link: Link) -> None:
        self.current: Forecast | None = None
        """What consumers should be seeing."""
        self.published = 0
        self.published_at: float | None = None
        self._site = site
        self._topic = topic
        self._link = link

    @abstractmethod
    def send(self, messages: Sequence[str], stopping: threading.Event) -> bool:
        """New forecasts, oldest first. False if the daemon stops before they are dealt with."""

    @abstractmethod
    def show(self, latest: Forecast) -> None:
        """The site has caught up with its journal, and this is its newest forecast."""

    @abstractmethod
    def refresh(self) -> None:
        """Called about every second, and from other threads than the site's."""

    @abstractmethod
    def close(self) -> None:
        """The daemon is stopping."""

    def _count(self, forecasts: int) -> None:
        self.published += forecasts
        self.published_at = time.time()


class EveryForecast(Outlet):
    """For the event clock: all forecasts, in order, each at least once."""

    def send(self, messages: Sequence[str], stopping: threading.Event) -> bool:
        while messages:
            if session := self._link.session:
                sent = [session.retain(self._topic, message) for message in messages]
                # A broker acknowledges in order.
                while session.is_open and not stopping.is_set():
                    if session.confirm(sent[-1], timeout_seconds=0.2):
                        self._count(len(messages))
                        return True
            if stopping.wait(0.2):
                return False
        return True

    def show(self, latest: Forecast) -> None:
        self.current = latest

    def refresh(self) -> None:
        """A replay's forecasts do not age."""

    def close(self) -> None:
        """Nor does a stop make them untrue."""


class NewestForecast(Outlet):
    """For the wall clock: the newest forecast only, and `stale` in its place once it is overdue."""

    def __init__(self, site: SiteSettings, topic: str, link: Link) -> None:
        super().__init__(site, topic, link)
        self._latest: Forecast | None = None
        self._retained: Forecast | None = None
        self._retained_on: Session | None = None
        self._is_closed = False
        self._lock = threading.Lock()

    def send(self, messages: Sequence[str], stopping: threading.Event) -> bool:
        return True

    def show(self, latest: Forecast) -> None:
        self._latest = latest
        self.refresh()

    def refresh(self) -> None:
        with self._lock:
            latest = self._latest
            if latest is None or self._is_closed:
                return
            if self._remaining_seconds(latest) > 0:
                self.current = latest
            elif self.current is None or self.current.status is not Status.STALE:
                self.current = Forecast.stale(latest.issued_at)
            self._retain(self.current)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self.current:
                self._retain(Forecast.stale(self.current.issued_at, Reason.DAEMON_OFFLINE))

    def _remaining_seconds(self, forecast: Forecast) -> float:
        """Its successor is due a step later, may wait for readings, and gets a step of grace."""
        life_seconds = 2 * self._site.step_seconds + self._site.grace
        return forecast.issued_at + life_seconds - time.time()

    def _retain(self, forecast: Forecast) -> None:
        """Again on each connection, because the broker may have forgotten it."""
        session = self._link.session
        if session is None or (forecast is self._retained and session is self._retained_on):
            return
        # If the daemon is killed, nobody is left to replace the message, so it must expire.
        is_stale = forecast.status is Status.STALE
        expiry_seconds = 0 if is_stale else max(1, ceil(self._remaining_seconds(forecast)))
        session.retain(self._topic, encode_message(forecast, self._site), expiry_seconds)
        if forecast is not self._retained:
            self._count(1)
            if self._retained is None or forecast.status is not self._retained.status:
                issued = format_time(forecast.issued_at)
                why = f" ({', '.join(forecast.reasons)})" if forecast.reasons else ""
                log.info("site %r is %s%s as of %s", self._site.id, forecast.status, why, issued)
        self._retained, self._retained_on = forecast, session
