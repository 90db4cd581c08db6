"""The live client: one thread that fetches the whole fleet's weather, apart from all forecasts."""

import logging
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import inf
from queue import Empty, SimpleQueue

from streamcast.ingest.readings import Document
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.weather.open_meteo.service import (
    CREDIT,
    FREE_TERMS,
    Query,
    RateLimit,
    RequestRefusedError,
    ServiceError,
    fetch,
    queries_of,
    retry_seconds,
)
from streamcast.times import DAY, format_duration

PLANNED_SHARE = 0.8
"""Of a day's calls. The rest is for retries and restarts."""
_REFUSAL_COUNTS_AS_FAILURES = 5
"""A refusal seldom mends by itself, so its first retry comes after about a minute."""

log = logging.getLogger(__name__)

Sites = Mapping[str, FeedSettings]
Deliver = Callable[[str, list[Document]], object]


@dataclass(slots=True)
class Poll:
    """One model at one site, asked for again and again."""

    site: str
    query: Query
    limit: RateLimit
    period_seconds: float = 0
    due_at: float = -inf
    failures_in_a_row: int = 0
    problem: str = ""

    @property
    def ready_at(self) -> float:
        return max(self.due_at, self.limit.free_at(self.query.calls))

    def finish(self, now: float, error: ServiceError | None) -> None:
        self.limit.record(self.query.calls, now, error)
        self.failures_in_a_row = self.failures_in_a_row + 1 if error else 0
        self.problem = str(error or "")
        self.due_at = now + self.period_seconds
        if error:
            extra = _REFUSAL_COUNTS_AS_FAILURES if isinstance(error, RequestRefusedError) else 0
            self.due_at = now + retry_seconds(self.failures_in_a_row + extra)


class PollSchedule:
    """Which poll comes next, in a fleet that shares the service's limits. It has no clock."""

    def __init__(self) -> None:
        self.by_site: dict[str, list[Poll]] = {}
        self._by_account: dict[tuple[str, str], list[Poll]] = {}
        self._limits: dict[tuple[str, str], RateLimit] = {}

    def configure(self, sites: Mapping[str, FeedSettings]) -> None:
        """A poll whose settings stay the same keeps its place, and calls made stay counted."""
        before = {(one.site, one.query): one for polls in self.by_site.values() for one in polls}
        self.by_site, self._by_account = defaultdict(list), defaultdict(list)
        for site, feed in sites.items():
            for query in queries_of(feed):
                settings = query.settings
                account = (query.server, settings.key)
                limit = self._limits.setdefault(account, RateLimit(settings.daily_calls))
                poll = before.get((site, query)) or Poll(site, query, limit)
                self.by_site[site].append(poll)
                self._by_account[account].append(poll)
        for account, polls in self._by_account.items():
            _share_out(self._limits[account], polls)

    def next_poll(self) -> Poll | None:
        """Of an account's polls the longest due, so that no site is left out at the limit."""
        longest_due = (min(polls, key=lambda p: p.due_at) for polls in self._by_account.values())
        return min(longest_due, key=lambda poll: poll.ready_at, default=None)


def _share_out(limit: RateLimit, polls: list[Poll]) -> None:
    """All periods are stretched alike, until the day's calls fit."""
    limit.calls_per_day = min(poll.query.settings.daily_calls for poll in polls)
    wanted = sum(poll.query.calls * DAY / poll.query.settings.every_seconds for poll in polls)
    stretch = max(1, wanted / (PLANNED_SHARE * limit.calls_per_day))
    for poll in polls:
        poll.period_seconds = stretch * poll.query.settings.every_seconds


@dataclass(frozen=True, slots=True)
class FetcherHealth:
    """Of a site's Open-Meteo client."""

    fetches: int = 0
    """Those that worked."""
    failures: int = 0
    last_fetch_at: float | None = None
    """Of the newest that worked."""
    problem: str = ""
    """Why a model's newest attempt failed."""


class Fetcher:
    """`deliver` gets a site's id and its runs, on the fetcher's thread. Runs may be repeats."""

    def __init__(self, sites: Sites, deliver: Deliver) -> None:
        self._deliver = deliver
        self._schedule = PollSchedule()
        self._health: dict[str, FetcherHealth] = {}
        self._orders: SimpleQueue[Sites | None] = SimpleQueue()
        self._stopped = False
        self._thread = threading.Thread(target=self._run, name="weather", daemon=True)
        self.configure(sites)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Returns at once. A request that is under way is not delivered."""
        self._stopped = True
        self._orders.put(None)

    def configure(self, sites: Sites) -> None:
        self._orders.put(dict(sites))

    def health(self, site: str) -> FetcherHealth | None:
        """None for a site that does not fetch."""
        return self._health.get(site)

    def _run(self) -> None:
        while not self._stopped:
            poll = self._schedule.next_poll()
            wait_seconds = max(poll.ready_at - time.monotonic(), 0) if poll else None
            try:
                if (sites := self._orders.get(timeout=wait_seconds)) is not None:
                    self._configure(sites)
            except Empty:
                if poll:
                    self._take(poll)

    def _configure(self, sites: Sites) -> None:
        self._schedule.configure(sites)
        by_site = self._schedule.by_site
        self._health = {site: self._health.get(site, FetcherHealth()) for site in by_site}
        if not (polls := [poll for own in by_site.values() for poll in own]):
            return
        log.info("%s.", CREDIT)
        if any(poll.query.is_free_service for poll in polls):
            log.warning(FREE_TERMS)
        if slowed := [p for p in polls if p.period_seconds > p.query.settings.every_seconds]:
            log.warning(
                "To keep within calls_per_day, weather is fetched only every %s. To fetch it more "
                "often, set fewer models, around_km = 0, or the calls_per_day of a larger plan.",
                format_duration(round(max(poll.period_seconds for poll in slowed))),
            )

    def _take(self, poll: Poll) -> None:
        error, had_failed = None, poll.failures_in_a_row > 0
        try:
            found = fetch(poll.query).items()
            runs = [Document(points.as_run(source, 0), slides=True) for source, points in found]
            if not self._stopped:
                self._deliver(poll.site, runs)
        except ServiceError as failure:
            error = failure
        except Exception as bug:
            # The other sites' weather must go on. The text is left out: it may hold the key.
            error = ServiceError(f"a fault in streamcast ({type(bug).__name__}); please report it")
            log.error("%s", "".join(traceback.format_tb(bug.__traceback__)))
        now = time.monotonic()
        poll.finish(now, error)
        self._note_health(poll.site, failed=error is not None)
        if error:
            log.warning(
                "%s: no weather was fetched: %s. Forecasts go on with the runs so far. "
                "Trying again in %s.",
                poll.site,
                error,
                format_duration(round(poll.ready_at - now)),
            )
        elif had_failed:
            log.info("%s: %s is being fetched again.", poll.site, poll.query.model)

    def _note_health(self, site: str, failed: bool) -> None:
        problem = next(filter(None, (poll.problem for poll in self._schedule.by_site[site])), "")
        health = replace(self._health[site], problem=problem)
        if failed:
            health = replace(health, failures=health.failures + 1)
        else:
            health = replace(health, fetches=health.fetches + 1, last_fetch_at=time.time())
        self._health[site] = health
