"""A portfolio's job in the pool. It follows its members' records, as a site follows its journal."""

import logging
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from math import inf, isfinite
from typing import Self

import numpy as np

from streamcast.daemon.sites.fingerprint import fingerprint_of
from streamcast.daemon.worker import BATCH_SECONDS, Services, Worker
from streamcast.engine.event_queue import EventQueue
from streamcast.engine.events import Outage, Price, PriceList
from streamcast.engine.forecast import Forecast, Outcome
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.schedules.bidder import PlannedStops
from streamcast.ingest.settings import Clock
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.settings.config import Settings
from streamcast.stateful import Stateful
from streamcast.store.checkpoints import Checkpoint, decode_checkpoint, encode_checkpoint
from streamcast.store.journal import Journal, JournalReader
from streamcast.store.record import (
    has_record,
    messages_between,
    newest_published,
    outcomes_after,
    read_forecast,
    store_forecasts,
)
from streamcast.store.retention import prune
from streamcast.store.store import FOREVER, Store, StoreError
from streamcast.store.upgrade import finish_upgrade
from streamcast.times import DAY

log = logging.getLogger(__name__)

_UNSAVED_STEPS = 24
_OUTCOMES_AT_ONCE = 500
# A replay has no clock to be late by. There a member is missing once it has stood still so long.
_SILENT_SECONDS = 5
_STALLED_SECONDS = 60
_LATE_TOGETHER_SECONDS = 5
"""After a restart or a lost link all members are late, and which comes first is chance."""


class _Member:
    def __init__(self, store: Store, name: str, portfolio: PortfolioSite, after: int) -> None:
        self.name = name
        self.forecasts: deque[Forecast] = deque()
        self.read_until = after
        self.read_at = -inf
        self.journal = JournalReader(store, name, portfolio)
        self._store = store
        self._progress: tuple[int, int] | None = None
        self._still_since = 0.0

    def read(self, after: int, now: int) -> None:
        """A forecast that was issued by `after` has come too late."""
        # Later ones are left from a clock that was ahead.
        until = max(now, self.journal.newest_issue() or 0)
        period = self.read_until + 1, until + 1
        for issued_at, text in messages_between(self._store, self.name, *period):
            if issued_at > after and (forecast := read_forecast(text, self.journal.settings)):
                self.forecasts.append(forecast)
            self.read_until, self.read_at = issued_at, time.monotonic()

    def patience_in_replay(self, issued_at: int) -> float:
        """How many more seconds to wait for its forecast."""
        progress = self.journal.newest_issue() or 0, self.read_until
        if progress != self._progress:
            self._progress, self._still_since = progress, time.monotonic()
        patience = _STALLED_SECONDS if progress[0] >= issued_at else _SILENT_SECONDS
        return self._still_since + patience - time.monotonic()


class Members:
    """Gathers the members' forecasts by issue time, and knows when to stop waiting."""

    def __init__(self, store: Store, portfolio: PortfolioSite, clock: Clock, after: int) -> None:
        """Gives the issue times that follow `after`."""
        self.wait_seconds = inf
        """After `take` gave None: when to ask again, even if no member has news."""
        self._portfolio, self._clock = portfolio, clock
        self._members = [_Member(store, name, portfolio, after) for name in portfolio.members_kw]
        self._taken_until = after

    def read(self) -> None:
        """At once in a replay, where the record of a member that runs ahead is soon pruned."""
        now = int(time.time()) if self._clock == "wall" else FOREVER
        for member in self._members:
            if self._clock == "event" or not member.forecasts:
                member.read(self._taken_until, now)

    def take(self) -> tuple[int, dict[str, Forecast]] | None:
        """The next issue time with its forecasts, once no more of them are to be expected."""
        ready = [member for member in self._members if member.forecasts]
        self.wait_seconds = inf
        if not ready:
            return None
        issued_at = min(member.forecasts[0].issued_at for member in ready)
        waits = [self._patience(m, issued_at) for m in self._members if not m.forecasts]
        if (seconds := max(waits, default=0)) > 0:
            self.wait_seconds = seconds
            return None
        self._taken_until = issued_at
        on_time = [member for member in ready if member.forecasts[0].issued_at == issued_at]
        return issued_at, {member.name: member.forecasts.popleft() for member in on_time}

    def _patience(self, member: _Member, issued_at: int) -> float:
        if self._clock == "event":
            return member.patience_in_replay(issued_at)
        step = self._portfolio.step_seconds
        was_missing = member.read_until < self._taken_until == issued_at - step
        if was_missing and (member.journal.newest_issue() or 0) < issued_at - step:
            return 0
        first_read_at = min(each.read_at for each in self._members if each.forecasts)
        return max(
            issued_at + self._portfolio.grace - time.time(),
            first_read_at + _LATE_TOGETHER_SECONDS - time.monotonic(),
        )


class _PortfolioModel(Stateful):
    """An engine with its place in the members' records, and in its own journal of prices.

    Without a checkpoint that fits, it relearns from the forecasts that its members keep.
    """

    saved = ("engine", "serials", "prices", "prices_position")

    def __init__(self, journal: Journal, site: PortfolioSite, settings: Settings) -> None:
        self.engine = PortfolioEngine(site)
        self.serials = np.zeros(len(site.members_kw), np.int64)
        """For each member, that of the last outcome that the engine was given."""
        self.prices, self.prices_position = EventQueue(site.step_seconds), 0
        self.latest: Forecast | None = None
        self.unsaved_steps = 0
        self.members = Members(journal.store, site, settings.clock, after=0)
        self._journal, self._site, self._settings = journal, site, settings
        self._member_journals = [JournalReader(journal.store, n, site) for n in site.members_kw]
        self._stop_prices = {s.id: s.stop_price for s in settings.sites if s.id in site.members_kw}
        self._fingerprint = fingerprint_of(self.engine)

    @classmethod
    def load(cls, journal: Journal, site: PortfolioSite, settings: Settings) -> Self:
        model, saved = cls(journal, site, settings), journal.checkpoints.load()
        if (
            not saved
            or saved.fingerprint != model._fingerprint
            or saved.position > _latest(site, settings)
        ):
            return model
        try:
            state, model.latest = decode_checkpoint(saved.arrays)
            model.restore(state)
        except (KeyError, ValueError):
            log.warning("portfolio %r: its saved model is damaged, and is relearned", site.id)
            return cls(journal, site, settings)
        model.members = Members(journal.store, site, settings.clock, after=model.engine.end or 0)
        return model

    def step(self) -> Forecast | None:
        if (gathered := self.members.take()) is None:
            return None
        issued_at, given = gathered
        forecasts, plans = {}, {}
        for number, member in enumerate(self._member_journals):
            forecast = given.get(member.site) or Forecast.stale(issued_at)
            forecasts[member.site] = replace(forecast, outcomes=self._outcomes(number, forecast))
            if not len(forecast.mean):
                plans[member.site] = self._planned_stops(member, issued_at)
        self.latest = self.engine.apply(issued_at, forecasts, self._prices(issued_at), plans)
        self.unsaved_steps += 1
        return self.latest

    def _planned_stops(self, member: JournalReader, issued_at: int) -> tuple[Outage, ...]:
        """What a member that gives no forecast knew of its outages and its stops for low prices."""
        plan = member.newest_plan(known_by=issued_at - 1)
        outages = plan.outages if plan else ()
        if (below := self._stop_prices[member.site]) is None:
            return outages
        stops = PlannedStops(below)
        stops.take(member.market_prices(since=issued_at - DAY, known_by=issued_at - 1))
        return *outages, *stops.outages

    def _outcomes(self, number: int, forecast: Forecast) -> tuple[Outcome, ...]:
        """All of a member's that were known by the issue, late and imported ones too."""
        now, step, outcomes = forecast.issued_at, self._site.step_seconds, {}
        most, has_more = 4, True
        while has_more:
            rows = outcomes_after(self._member_journals[number], int(self.serials[number]), most)
            known = list(takewhile(lambda row: max(row[1], row[2].start + step) <= now, rows))
            for serial, _, outcome in known:
                self.serials[number] = serial
                if outcome.start > now - LATEST_OUTCOME_SECONDS:
                    outcomes[outcome.start] = outcome
            most, has_more = _OUTCOMES_AT_ONCE, len(known) == most
        # The store may have only a later version of the newest.
        if forecast.newest and outcomes.get(now - step, ())[1:4] != forecast.newest:
            outcomes[now - step] = Outcome(now - step, *forecast.newest)
        return tuple(outcomes.values())

    def _prices(self, issued_at: int) -> list[Price]:
        while entries := self._journal.after(self.prices_position, _OUTCOMES_AT_ONCE):
            for entry in entries:
                self.prices.put(entry.event)
            self.prices_position = entries[-1].position
        lists = self.prices.release(issued_at)
        return [price for each in lists if isinstance(each, PriceList) for price in each.prices]

    def save(self) -> None:
        self.unsaved_steps = 0
        arrays, journal = encode_checkpoint(self.state(), self.latest), self._journal
        with suppress(StoreError):  # which the store counts and logs
            end, revision = self.engine.end or 0, journal.revision().number
            journal.checkpoints.save(Checkpoint(self._fingerprint, end, arrays, revision))
            settings = self._settings
            prune(journal, settings.retention_seconds, settings.forecast_retention_seconds)


class PortfolioWorker(Worker[PortfolioSite]):
    def __init__(self, site: PortfolioSite, settings: Settings, services: Services) -> None:
        super().__init__(site, settings, services)
        self._model: _PortfolioModel | None = None
        self._journal = Journal(services.store, site.id, site)
        if not has_record(self._store, site.id):
            # A new portfolio learns from its members' past, but publishes none of it.
            past = max(newest_published(self._store, member) or 0 for member in site.members_kw)
            store_forecasts(self._journal, (), position=past)

    def _open(self) -> None:
        self._journal = Journal(self._store, self.site.id, self.site)
        finish_upgrade(self._journal)
        self.forecasts.open(self.site, self.settings, self._store)
        if self.forecasts.answered > _latest(self.site, self.settings):
            self.forecasts.answered = int(time.time()) - self.site.step_seconds
        self._model = None

    def _follow(self) -> None:
        model = self._model = self._model or _PortfolioModel.load(
            self._journal, self.site, self.settings
        )
        if model.unsaved_steps >= _UNSAVED_STEPS:
            self._checkpoint()
        model.members.read()
        if self._answer(model):
            if not self.forecasts.is_waiting:
                self.wake()
            return
        self.schedules.score_imports(self._journal.revision().number)
        self._show(model.latest, self.site)
        self._score(model.engine.snapshot())
        if isfinite(model.members.wait_seconds):
            self._pool.wake(self, model.members.wait_seconds)

    def _answer(self, model: _PortfolioModel) -> bool:
        """Sum issue times for a moment. False if there was none."""
        forecasts, end = [], model.engine.end
        deadline = time.monotonic() + BATCH_SECONDS
        while time.monotonic() < deadline and (forecast := model.step()):
            if forecast.issued_at > self.forecasts.answered:
                forecasts.append(forecast)
        if forecasts:
            self._publish(forecasts, self.site, forecasts[-1].issued_at)
            self._backoff.reset()
        return model.engine.end != end

    def _rest(self) -> None:
        """Its refits are too small to put off."""

    def _save(self) -> None:
        if self._model and self._model.unsaved_steps:
            self._model.save()

    def _drop_model(self, bug: Exception | None) -> None:
        self._model = None


def _latest(portfolio: PortfolioSite, settings: Settings) -> float:
    """A later issue time is left from a clock that was ahead."""
    return time.time() + 2 * portfolio.step_seconds if settings.clock == "wall" else inf
