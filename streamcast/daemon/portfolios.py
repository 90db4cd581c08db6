"""A portfolio's job in the pool. It follows its members' records, as a site follows its journal."""

import json
import logging
import time
from collections import deque
from contextlib import suppress
from math import inf, isfinite

from streamcast.daemon.sites.fingerprint import fingerprint_of
from streamcast.daemon.worker import BATCH_SECONDS, Services, Worker
from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.ingest.settings import Clock
from streamcast.settings.config import Settings
from streamcast.store.checkpoints import Checkpoint
from streamcast.store.codec import decode_checkpoint, encode_checkpoint
from streamcast.store.journal import Journal, JournalReader
from streamcast.store.store import Store, StoreError

log = logging.getLogger(__name__)

_UNSAVED_STEPS = 24
_MESSAGES_AT_ONCE = 200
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

    def read(self, after: int) -> None:
        """A forecast that was issued by `after` has come too late."""
        while rows := self._store.query(
            "SELECT issued_at, message FROM forecasts WHERE site = ? AND issued_at > ? "
            "ORDER BY issued_at LIMIT ?",
            *(self.name, self.read_until, _MESSAGES_AT_ONCE),
        ):
            for text in (text for issued_at, text in rows if issued_at > after):
                with suppress(ValueError, KeyError, TypeError):  # damaged, and so missing
                    if (message := json.loads(text))["step_seconds"] == self.journal.step_seconds:
                        self.forecasts.append(Forecast.from_message(message))
            self.read_until, self.read_at = rows[-1][0], time.monotonic()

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
        for member in self._members:
            if self._clock == "event" or not member.forecasts:
                member.read(after=self._taken_until)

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


class _PortfolioModel:
    """An engine with its place in the members' records. A position is an issue time.

    Without a checkpoint that fits, it relearns from the forecasts that its members keep.
    """

    def __init__(self, store: Store, site: PortfolioSite, settings: Settings) -> None:
        self.engine = PortfolioEngine(site)
        self.latest: Forecast | None = None
        self.unsaved_steps = 0
        self._journal = Journal(store, site.id, site)
        self._settings, self._fingerprint = settings, fingerprint_of(self.engine)
        saved = self._journal.checkpoints.load()
        if saved and saved.fingerprint == self._fingerprint:
            try:
                state, self.latest = decode_checkpoint(saved.arrays)
                self.engine.restore(state)
            except (KeyError, ValueError):
                log.warning("portfolio %r: its saved model is damaged, and is relearned", site.id)
                self.engine, self.latest = PortfolioEngine(site), None
        self.members = Members(store, site, settings.clock, after=self.engine.end or 0)

    def step(self) -> Forecast | None:
        if (gathered := self.members.take()) is None:
            return None
        self.latest = self.engine.apply(*gathered)
        self.unsaved_steps += 1
        return self.latest

    def save(self) -> None:
        self.unsaved_steps = 0
        arrays, journal = encode_checkpoint(self.engine.state(), self.latest), self._journal
        with suppress(StoreError):  # which the store counts and logs
            journal.checkpoints.save(Checkpoint(self._fingerprint, self.engine.end or 0, arrays))
            settings = self._settings
            journal.prune(settings.retention_seconds, settings.forecast_retention_seconds)


class PortfolioWorker(Worker[PortfolioSite]):
    def __init__(self, site: PortfolioSite, settings: Settings, services: Services) -> None:
        super().__init__(site, settings, services)
        self._model: _PortfolioModel | None = None
        store, newest = services.store, "SELECT max(issued_at) FROM forecasts WHERE site = ?"
        if not store.query("SELECT 1 FROM records WHERE site = ?", site.id):
            # A new portfolio learns from its members' past, but publishes none of it.
            self.forecasts.answered = max(
                store.query(newest, m)[0][0] or 0 for m in site.members_kw
            )

    def _open(self) -> None:
        self.forecasts.open(self.site, self.settings, self._store)
        self._model = None

    def _follow(self) -> None:
        model = self._model = self._model or _PortfolioModel(self._store, self.site, self.settings)
        if model.unsaved_steps >= _UNSAVED_STEPS:
            self._checkpoint()
        model.members.read()
        if self._answer(model):
            if not self.forecasts.is_waiting:
                self.wake()
            return
        self._show(model.latest, self.site)
        self._score(model.engine.view())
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
