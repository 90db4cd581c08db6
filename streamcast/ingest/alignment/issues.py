"""When a site's forecasts are due, and the first of them that may use each piece of news."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf, isnan

from streamcast.engine.events import (
    Event,
    Interval,
    Issue,
    News,
    OutagePlan,
    ProviderRun,
    WeatherRun,
    time_known,
)
from streamcast.ingest.alignment.closing import WallClock
from streamcast.ingest.alignment.timeline import History
from streamcast.ingest.settings import FeedSettings
from streamcast.times import DAY, MINUTE

RUN_LIFE_SECONDS = 16 * DAY
"""No run reaches further."""
BACKLOG_WAIT_SECONDS = MINUTE
FIRST_RUNS_WAIT_SECONDS = 3
"""After a new site's first run, for those of its other sources."""
FIRST_FETCH_WAIT_SECONDS = 20


class IssueClock:
    """Under the event clock, where the events alone move time."""

    def __init__(self, settings: FeedSettings, history: History) -> None:
        self._step = settings.step_seconds
        self._has_inputs = bool(settings.inputs)
        self.last = history.newest_issue() or 0
        self._history_end = history.newest_end() or 0

    def with_intervals(self, intervals: Sequence[Interval], end_before: int) -> Iterator[Event]:
        """An issue follows each new one. Those before `end_before` are repairs."""
        for interval in intervals:
            end = interval.start + self._step
            if end <= max(self.last, end_before):
                yield self._dated(interval)
            else:
                yield from self._issues_before(end)
                yield interval
                yield self._issue(end)

    def with_document(self, news: News) -> Iterator[Event]:
        is_run = isinstance(news, WeatherRun | ProviderRun)
        due = -(-time_known(news, self._step) // self._step) * self._step
        if is_run and not self._has_inputs and due:
            yield from self._issues_before(due)
        yield self._dated(news)
        if is_run and not self._has_inputs and due > self.last:
            yield self._issue(due)

    def _issues_before(self, time: int) -> Iterator[Issue]:
        """Each step of a gap, as a backtest has them."""
        if self.last:
            since = max(self.last, self._history_end, time - RUN_LIFE_SECONDS)
            yield from map(self._issue, range(self._floor(since) + self._step, time, self._step))

    def _issue(self, time: int) -> Issue:
        self.last = time
        return Issue(time)

    def _dated(self, news: News) -> News:
        """So that a rebuild, which goes by `known_at`, meets it between the same two issues."""
        next_issue = self._next_issue()
        is_late = time_known(news, self._step) <= next_issue - self._step
        is_plan = isinstance(news, OutagePlan)
        return replace(news, known_at=next_issue) if next_issue and (is_late or is_plan) else news

    def _next_issue(self) -> int:
        newest = max(self.last, self._history_end)
        return newest and self._floor(newest) + self._step

    def _floor(self, time: float) -> int:
        return int(time - time % self._step)


class WallIssueClock(IssueClock):
    """It also issues when no interval closes, for as long as anything could answer."""

    def __init__(self, settings: FeedSettings, history: History, wall: WallClock) -> None:
        super().__init__(settings, history)
        self._wall = wall
        self._grace = settings.grace
        self._feed_life_seconds = settings.stale_after_seconds + 2 * self._step
        self._fetches = bool(settings.weather and settings.weather.open_meteo)
        self._answers_until = max(
            (history.newest_value_end() or -inf) + self._feed_life_seconds,
            (history.newest_run() or -inf) + RUN_LIFE_SECONDS,
        )
        self._has_news = False
        self._due_since = self._first_at = inf

    def with_intervals(self, intervals: Sequence[Interval], end_before: int) -> Iterator[Event]:
        for interval in intervals:
            end, has_value = interval.start + self._step, not isnan(interval.value)
            if has_value:
                self._answers_until = max(self._answers_until, end + self._feed_life_seconds)
            if end <= max(self.last, end_before):
                self._has_news |= has_value
                yield self._dated(interval)
                continue
            yield interval
            # Nobody gains from a forecast for each step that a silent feed has slept through.
            if has_value or not isnan(interval.refused) or interval is intervals[-1]:
                yield self._issue(end)

    def with_document(self, news: News) -> Iterator[Event]:
        if isinstance(news, WeatherRun | ProviderRun):
            self._answers_until = max(self._answers_until, self._wall.now + RUN_LIFE_SECONDS)
            self._first_at = min(self._first_at, self._wall.now + FIRST_RUNS_WAIT_SECONDS)
            if not self.last:
                # Or a new site would have no forecast until the next step.
                yield replace(news, issued_at=min(news.issued_at, self._floor(self._wall.now)))
                return
        self._has_news = True
        yield self._dated(news)

    def is_due(self, awaits_messages: bool, has_repairs: bool) -> bool:
        """Whether to issue now, though no interval has closed. Asked at each tick."""
        has_news = self.last and (self._has_news or has_repairs)
        can_answer = self._wall.now <= self._answers_until or has_news
        if self._due() <= self.last or not can_answer:
            self._due_since = inf
            return False
        self._due_since = min(self._due_since, self._wall.now)
        if awaits_messages and self._wall.now < self._due_since + BACKLOG_WAIT_SECONDS:
            return False
        if self.last:
            return True
        wait_seconds = FIRST_FETCH_WAIT_SECONDS if self._fetches else FIRST_RUNS_WAIT_SECONDS
        return self._wall.now >= min(self._first_at, self._due_since + wait_seconds)

    def issue(self) -> Issue:
        return self._issue(self._due())

    def _due(self) -> int:
        return self._floor(self._wall.now - self._grace if self.last else self._wall.now)

    def _issue(self, time: int) -> Issue:
        self._has_news, self._due_since = False, inf
        return super()._issue(time)

    def _next_issue(self) -> int:
        return max(self.last and self._floor(self.last) + self._step, self._floor(self._wall.now))
