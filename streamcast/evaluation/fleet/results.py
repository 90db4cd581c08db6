"""Keeps one site's or portfolio's books through a backtest, and writes and scores the results."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamcast.engine.forecast import Block, Forecast
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.schedules.export import write_blocks
from streamcast.engine.scores import ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import SourceView
from streamcast.evaluation.backtest import Backtest, Collector, Walk
from streamcast.evaluation.export import write_forecasts
from streamcast.evaluation.fleet.costs import Meter, ScheduleResult, Track, score_schedule
from streamcast.evaluation.summary import summarise
from streamcast.evaluation.workers import Progress


@dataclass(frozen=True)
class Result:
    """Of one site or portfolio. Its forecasts are in files, since a fleet's would fill memory."""

    id: str
    settings: ForecastSettings
    errors: ErrorSums
    summary: dict[str, Any]
    """As `backtest --json` prints it."""
    schedules: tuple[ScheduleResult, ...]
    weather: tuple[SourceView, ...] = ()
    """The sources as they stood at the end."""


@dataclass(frozen=True)
class Period:
    first: int
    rows: int
    score_from: int


def result_paths(out: Path, site_id: str, site: ForecastSettings) -> list[Path]:
    """The file of forecasts, and then that of each schedule."""
    return [out / f"{site_id}.csv", *(out / f"{site_id}.{s.id}.csv" for s in site.schedules)]


@dataclass(frozen=True)
class Scoring:
    id: str
    site: ForecastSettings
    period: Period
    filed: Track | None
    out: Path

    def run(
        self, forecasts: Iterable[Forecast], progress: Progress, walk: Walk | None = None
    ) -> Result:
        books = keep_books(self.id, self.site, self.period, forecasts, progress, walk, self.filed)
        backtest = books.backtest
        writers = [
            partial(write_forecasts, backtest),
            *(partial(write_blocks, blocks) for blocks in books.fixed.values()),
        ]
        for write, path in zip(writers, result_paths(self.out, self.id, self.site), strict=True):
            with path.open("w", encoding="utf-8", newline="") as file:
                write(file)
        scores = backtest.errors, summarise(backtest)
        return Result(self.id, self.site, *scores, books.schedules, backtest.weather)


class Books(NamedTuple):
    backtest: Backtest
    fixed: dict[str, list[Block]]
    """By the id of their schedule."""
    schedules: tuple[ScheduleResult, ...]


def keep_books(
    site_id: str,
    site: ForecastSettings,
    period: Period,
    forecasts: Iterable[Forecast],
    progress: Progress,
    walk: Walk | None = None,
    filed: Track | None = None,
) -> Books:
    collector = Collector(site, period.first, period.rows)
    books = {schedule.id: ScheduleBook(site_id, schedule, site) for schedule in site.schedules}
    fixed: dict[str, list[Block]] = {name: [] for name in books}
    for forecast in forecasts:
        collector.add(forecast)
        for name, book in books.items():
            if news := book.take(forecast):
                fixed[name] += news.fixed
        progress(1)
    backtest = collector.backtest(period.score_from)
    backtest = walk.complete(backtest) if walk else backtest

    track = partial(Track, period.first, site.step_seconds)
    sound = np.where(backtest.measured, backtest.values, np.nan)
    meter = Meter(track(sound), track(collector.available), track(backtest.values), filed)
    schedules = tuple(
        score_schedule(book.schedule, fixed[name], meter, period.score_from, book.missed_gates)
        for name, book in books.items()
    )
    return Books(backtest, fixed, schedules)
