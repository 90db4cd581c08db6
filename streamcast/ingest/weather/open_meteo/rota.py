"""Whose turn it is to ask for weather, in a fleet that shares the service's limits."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

from streamcast.ingest.weather.open_meteo.allowance import Allowance, retry_seconds
from streamcast.ingest.weather.open_meteo.query import Query
from streamcast.ingest.weather.open_meteo.service import RequestRefusedError, ServiceError
from streamcast.ingest.weather.settings import WeatherSettings
from streamcast.times import DAY

PLANNED_SHARE = 0.8
"""Of a day's calls. The rest is for retries and restarts."""
_REFUSAL_COUNTS_AS_FAILURES = 5
"""A refusal seldom mends by itself, so its first retry comes after about a minute."""


@dataclass(slots=True)
class Turn:
    site: str
    query: Query
    calls: int
    allowance: Allowance
    period_seconds: float = 0
    due_at: float = -inf
    failures_in_a_row: int = 0
    problem: str = ""

    @property
    def ready_at(self) -> float:
        return max(self.due_at, self.allowance.free_at(self.calls))

    def finish(self, now: float, error: ServiceError | None) -> None:
        self.allowance.record(self.calls, now, error)
        self.failures_in_a_row = self.failures_in_a_row + 1 if error else 0
        self.problem = str(error or "")
        self.due_at = now + self.period_seconds
        if error:
            extra = _REFUSAL_COUNTS_AS_FAILURES if isinstance(error, RequestRefusedError) else 0
            self.due_at = now + retry_seconds(self.failures_in_a_row + extra)


class Rota:
    """Has no clock and no socket. A turn is one model at one site."""

    def __init__(self) -> None:
        self.by_site: dict[str, list[Turn]] = {}
        self._by_account: dict[tuple[str, str], list[Turn]] = {}
        self._allowances: dict[tuple[str, str], Allowance] = {}

    def configure(self, sites: Mapping[str, WeatherSettings]) -> None:
        """A turn whose settings stay the same keeps its place, and calls made stay counted."""
        before = {(t.site, t.query): t for turns in self.by_site.values() for t in turns}
        self.by_site, self._by_account = defaultdict(list), defaultdict(list)
        for site, weather in sites.items():
            if (settings := weather.open_meteo) is None:
                continue
            for model in settings.models:
                query = Query(settings, model, weather.variable)
                account = (query.server, settings.key)
                allowance = self._allowances.setdefault(account, Allowance(settings.daily_calls))
                turn = before.get((site, query)) or Turn(site, query, len(query.places), allowance)
                self.by_site[site].append(turn)
                self._by_account[account].append(turn)
        for account, turns in self._by_account.items():
            _share_out(self._allowances[account], turns)

    def next_turn(self) -> Turn | None:
        """Of an account's turns the longest due, so that no site is left out at the limit."""
        longest_due = (min(turns, key=lambda t: t.due_at) for turns in self._by_account.values())
        return min(longest_due, key=lambda turn: turn.ready_at, default=None)


def _share_out(allowance: Allowance, turns: list[Turn]) -> None:
    """All periods are stretched alike, until the day's calls fit."""
    allowance.calls_per_day = min(turn.query.settings.daily_calls for turn in turns)
    wanted = sum(turn.calls * DAY / turn.query.settings.every_seconds for turn in turns)
    stretch = max(1, wanted / (PLANNED_SHARE * allowance.calls_per_day))
    for turn in turns:
        turn.period_seconds = stretch * turn.query.settings.every_seconds
