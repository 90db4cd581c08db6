"""Gathers the forecasts of a portfolio's members by issue time, and knows when to stop waiting."""

import json
import time
from collections import deque
from contextlib import suppress
from math import inf

from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioSite
from streamcast.ingest.settings import Clock
from streamcast.store.journal import JournalReader
from streamcast.store.store import Store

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
        progress = self.journal.newest_end() or 0, self.read_until
        if progress != self._progress:
            self._progress, self._still_since = progress, time.monotonic()
        patience = _STALLED_SECONDS if progress[0] >= issued_at else _SILENT_SECONDS
        return self._still_since + patience - time.monotonic()


class Members:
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
        if was_missing and (member.journal.newest_end() or 0) < issued_at - step:
            return 0
        first_read_at = min(each.read_at for each in self._members if each.forecasts)
        return max(
            issued_at + self._portfolio.grace - time.time(),
            first_read_at + _LATE_TOGETHER_SECONDS - time.monotonic(),
        )


def newest_issue_time(store: Store, portfolio: PortfolioSite) -> int:
    query = "SELECT max(issued_at) FROM forecasts WHERE site = ?"
    return max(store.query(query, name)[0][0] or 0 for name in portfolio.members_kw)
