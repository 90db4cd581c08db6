"""The one runner: it takes a site's engine through its news, with an issue at every step."""

import threading
from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from heapq import merge
from itertools import islice, takewhile
from typing import Generic, TypeVar

import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

from streamcast.engine.events import (
    Interval,
    News,
    OutagePlan,
    PriceList,
    ProviderRun,
    WeatherRun,
    on_the_clock,
    time_known,
)
from streamcast.engine.forecast import Forecast
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.errors import InputError
from streamcast.ingest.series import Series, intervals
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.ingest.weather.archive import NO_WEATHER, WeatherArchive
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.models.published.recipe import Recipe
from streamcast.times import DAY, format_duration

_LONGEST_FEED_DELAY_SECONDS = LATEST_OUTCOME_SECONDS - DAY
_READ_AHEAD = 128
_Item = TypeVar("_Item")
_Kind = TypeVar("_Kind", bound=News)


def run(engine: SiteEngine, news: Iterable[News], issue_times: range) -> Iterator[Forecast]:
    """The news must be in the order in which it became known. It can stop after any forecast."""
    for event in on_the_clock(news, issue_times):
        if forecast := engine.apply(event):
            yield forecast


def in_known_order(step_seconds: int, *kinds: Iterable[News]) -> Iterator[News]:
    """Each kind must be in that order already."""
    return merge(*kinds, key=partial(time_known, step_seconds=step_seconds))


def _read_ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """Code that runs many times in a row stays in the processor's caches, and so runs faster."""
    while batch := [*islice(items, _READ_AHEAD)]:
        yield from batch


class Backlog(Generic[_Kind]):
    """News that was given ahead of its time, in the order in which it becomes known."""

    def __init__(self, step_seconds: int, news: Iterable[_Kind] = ()) -> None:
        self._time = partial(time_known, step_seconds=step_seconds)
        self.news = sorted(news, key=self._time)

    def add(self, news: Iterable[_Kind]) -> None:
        for event in news:
            insort(self.news, event, key=self._time)

    def release(self, time: int) -> list[_Kind]:
        count = bisect_right(self.news, time, key=self._time)
        due, self.news[:count] = self.news[:count], []
        return due


def as_archived(runs: Iterable[WeatherRun | ProviderRun]) -> Iterator[News]:
    """Live, a run stamped after all its points is a replay, and counts at once. Here it waits."""
    return (replace(run, known_at=run.issued_at) if run.is_replayed else run for run in runs)


@dataclass(frozen=True)
class Farm:
    """A site's settings, and all of its past. Each kind of news is in the order it became known."""

    series: Series
    settings: ForecastSettings
    recipes: Mapping[str, Recipe] = field(default_factory=dict)
    name: str = "farm"
    min_reporting: float = MIN_REPORTING
    weather: WeatherArchive = NO_WEATHER
    providers: Sequence[ProviderRun] = ()
    prices: Sequence[PriceList] = ()
    outages: Sequence[OutagePlan] = ()
    feed_delay_seconds: int = 0
    """Each interval is known this long after its end."""

    @property
    def issue_times(self) -> range:
        """The end of every step that the series touches."""
        series, step = self.series, self.settings.step_seconds
        last = series.start + series.step_seconds * (len(series.values) - 1)
        return range(series.start // step * step + step, last + step + 1, step)

    @property
    def all_weather(self) -> WeatherArchive:
        return self.weather.with_column_of(self.series)

    def check(self) -> None:
        """Raises the InputError that a backtest would."""
        self.intervals()
        if self.feed_delay_seconds > _LONGEST_FEED_DELAY_SECONDS:
            raise InputError(
                f"--feed-delay can be at most {format_duration(_LONGEST_FEED_DELAY_SECONDS)}, "
                "since a later reading is neither learned from nor scored"
            )
        self.all_weather.check_known_ahead(self.settings.horizon_seconds)

    def intervals(self) -> Iterator[Interval]:
        settings = self.settings
        capacity_kw = settings.capacity if settings.quantity == "power" else None
        steps = intervals(self.series, settings.step_seconds, capacity_kw, self.min_reporting)
        if not self.feed_delay_seconds:
            return steps
        known_after = settings.step_seconds + self.feed_delay_seconds
        return (replace(step, known_at=step.start + known_after) for step in steps)

    def news(self) -> Iterator[News]:
        """Every interval, and all else that was known by the last issue."""
        step, end = self.settings.step_seconds, self.issue_times[-1]
        weather = as_archived(self.all_weather.runs(self.settings, since=self.series.start))
        others = in_known_order(
            step, weather, as_archived(self.providers), self.prices, self.outages
        )
        in_time = takewhile(lambda event: time_known(event, step) <= end, others)
        return _read_ahead(in_known_order(step, in_time, self.intervals()))


_BLAS = ThreadpoolController().select(user_api="blas")
_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The engine's matrices are small: more BLAS threads only fight, and may round differently.

    A command sets that for its process. This is for a process that is someone else's, where of
    several callers at once, the first sets the limit and the last lifts it.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_BLAS.limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
