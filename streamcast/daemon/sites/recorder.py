"""Joins an outlet to a record, so that only what the broker has accepted is ever scored."""

import json
import logging
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import nan

from streamcast.daemon.sites.outlets import Outgoing, Outlet, encode_message
from streamcast.engine.forecast import Forecast
from streamcast.engine.view import EngineView
from streamcast.settings.config import Published
from streamcast.store.record import Issued, Record
from streamcast.store.store import StoreError
from streamcast.times import format_time

log = logging.getLogger(__name__)


class Recorder:
    """Call `observe` and `publish` for a batch, and then `settle` until it is true."""

    def __init__(self, outlet: Outlet) -> None:
        self.outlet = outlet
        self.view: EngineView | None = None
        """With the scores that are on disk, so that none that was shown is ever lost."""
        self.answered = 0
        """Forecasts up to this position of the journal have been dealt with."""
        self.is_saved = True
        self.on_recorded: Callable[[], object] = lambda: None
        """Called once new forecasts can be read from the store."""
        self._has_news = False
        self._record: Record | None = None
        self._outcomes: deque[tuple[int, float]] = deque()
        self._shown: Forecast | None = None
        self._failures: Counter[str] = Counter()
        self._engines_failures: Mapping[str, int] = {}

    def keep(self, record: Record) -> None:
        """At the start, and after a change of settings."""
        self._record, self._shown = record, None
        self.answered = max(self.answered, record.position)

    def observe(self, start: int, value: float) -> None:
        self._outcomes.append((start, value))

    def publish(self, forecasts: Sequence[Forecast], site: Published, position: int) -> None:
        """`site` holds the settings of the engine that made them."""
        self.answered = max(self.answered, position)
        for forecast in forecasts:
            issued = format_time(forecast.issued_at)
            log.debug("site %r: %s forecast at %s", site.id, forecast.status, issued)
        if self.outlet.publishes_every_forecast and forecasts:
            self.outlet.offer([Outgoing(f, encode_message(f, site)) for f in forecasts])
            self.show(forecasts[-1], site)

    def show(self, latest: Forecast, site: Published) -> None:
        """What was published for a time stands, though a rebuilt model may see it otherwise."""
        if self._shown and self._shown.issued_at == latest.issued_at:
            return
        newest, message = self._record and self._record.newest, None
        if newest and newest.issued_at == latest.issued_at:
            recorded = Forecast.from_message(json.loads(newest.message))
            if len(recorded.mean) == len(latest.mean):
                latest, message = recorded, newest.message
        self._shown = latest
        if not self.outlet.publishes_every_forecast:
            message = message or encode_message(latest, site)
        self.outlet.show(latest, message)

    def settle(self) -> bool:
        """False while the broker has yet to answer."""
        if self.outlet.is_waiting:
            return False
        if record := self._record:
            while self._outcomes:
                start, value = self._outcomes.popleft()
                self._record_accepted(record, until=start)
                record.observe(start, value)
            self._record_accepted(record)
            record.position, self.is_saved = self.answered, False
            with suppress(StoreError):  # which the store counts and logs
                record.save()
                self.is_saved = True
            if self.is_saved and self._has_news:
                self._has_news = False
                self.on_recorded()
        return True

    def count_failures_from(self, failures: Mapping[str, int]) -> None:
        """Another engine takes over, whose past failures happened in no published forecast."""
        self._engines_failures = failures

    def look_at(self, view: EngineView) -> None:
        for member, failures in view.failures.items():
            self._failures[member] += max(0, failures - self._engines_failures.get(member, 0))
        self._engines_failures = view.failures
        if self._record and self.is_saved:
            self.view = self._record.scored(replace(view, failures=dict(self._failures)))

    def _record_accepted(self, record: Record, until: float = float("inf")) -> None:
        accepted = self.outlet.accepted
        while accepted and (forecast := accepted[0].forecast) and forecast.issued_at <= until:
            newest = forecast.newest
            persistence = newest.value if newest and newest.is_sound else nan
            message, self._has_news = accepted.popleft().message, True
            record.add(Issued(forecast.issued_at, self.answered, message, persistence), forecast)
