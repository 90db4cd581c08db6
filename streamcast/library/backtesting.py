"""A backtest of one site, as `streamcast backtest` runs it."""

from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from streamcast.engine.site import SiteEngine
from streamcast.errors import InputError
from streamcast.evaluation.backtest import Walk
from streamcast.evaluation.fleet.folder import SiteFiles
from streamcast.evaluation.fleet.results import Books, Period, keep_books
from streamcast.evaluation.fleet.summary import schedule_data
from streamcast.evaluation.report.backtest import backtest_report
from streamcast.evaluation.summary import as_table, summarise, with_warm_up_if_short
from streamcast.ingest.weather.archive import NO_WEATHER
from streamcast.library import arguments
from streamcast.library.arguments import FilePath
from streamcast.library.history import Readings, checked, keys_known_from, series_of
from streamcast.library.inputs import Outages, Weather, plans_of, weather_of
from streamcast.library.results import Table, block_table, forecast_table
from streamcast.library.site import StandaloneSite, site_from
from streamcast.library.threads import one_blas_thread
from streamcast.models.catalog import model_decomposers
from streamcast.times import format_duration


class BacktestResult:
    """Print it for the scores as the command shows them."""

    def __init__(self, site: StandaloneSite, books: Books) -> None:
        self._site, self._backtest = site, books.backtest
        self.scores: dict[str, Any] = summarise(books.backtest) | {
            "schedules": {each.settings.id: schedule_data(each) for each in books.schedules}
        }
        """As `--json` prints them, with the cost of each schedule under "schedules"."""
        self.schedules: Mapping[str, Table] = {
            name: block_table([block.point() for block in blocks])
            for name, blocks in books.fixed.items()
        }
        """By id, every block that was fixed."""

    def __repr__(self) -> str:
        return as_table(self.scores)

    @cached_property
    def forecasts(self) -> Table:
        """A row for each issue time and lead, with the columns of `--forecasts`."""
        run = self._backtest
        assert run.quantiles is not None
        rows = ~np.isnan(run.mean[:, 0])
        step = run.settings.step_seconds
        return forecast_table(run.issued_at[rows], step, run.mean[rows], run.quantiles[rows])

    @property
    def leads(self) -> Table:
        """A row of scores for each lead. NaN where there was nothing to score."""
        rows = self.scores["leads"]
        cells = {key: [np.nan if r[key] is None else r[key] for r in rows] for key in rows[0]}
        return Table({key: np.array(column) for key, column in cells.items()})

    def write_report(self, path: FilePath) -> None:
        """The page that `--report` writes."""
        site = self._site
        decomposers = model_decomposers(site.model, site.recipes, site.backend, site.seed)
        page = backtest_report(self._backtest, site.id, decomposers)
        Path(path).expanduser().write_text(page, encoding="utf-8")


def backtest(
    series: Readings,
    capacity_kw: float | None = None,
    *,
    weather: "Weather | None" = None,
    weather_delay: str | timedelta = "0s",
    outages: "Outages | None" = None,
    warm_up: str | timedelta | None = None,
    progress: Callable[[int], object] | None = None,
    **settings: Any,
) -> BacktestResult:
    """Walks through a history as the daemon would have, and scores every forecast.

    `series` is a pandas Series of kW by the start of each interval, a DataFrame with the columns
    of `streamcast read`, or what `read_history` returns. The other keywords are the keys of a
    site's settings; `step` is the history's by default. Scores begin after `warm_up`, which is
    the window by default. `progress` gets 1 for each step, as tqdm's `update` does.
    """
    if not callable(count := progress or (lambda steps: None)):
        raise InputError("progress must be a function, such as the update of a tqdm bar")
    given = {k: v for k, v in (settings | {"capacity_kw": capacity_kw}).items() if v is not None}
    keys: dict[str, Any] = keys_known_from(series) | given
    history = series_of(series, keys.get("quantity", "power"))
    site = site_from({"step": format_duration(history.step_seconds)} | keys)
    history = checked(history, site)
    delay_seconds = arguments.duration_seconds("weather_delay", weather_delay)
    archive = NO_WEATHER if weather is None else weather_of(weather, site, delay_seconds)
    plans = () if outages is None else plans_of(outages, site, now=None)
    unscored_seconds = site.window_seconds
    if warm_up is not None:
        unscored_seconds = arguments.duration_seconds("warm_up", warm_up)

    files = SiteFiles(site, history, archive.with_column_of(history), plans)
    period = Period(files.first, files.rows, files.first + unscored_seconds + site.step_seconds)
    walk = Walk(SiteEngine(site, site.recipes), files.weather)
    with arguments.flags_as_keywords(), one_blas_thread():
        books = keep_books(site.id, site, period, walk.forecasts(files.events({})), count, walk)
    if warm_up is None:
        books = books._replace(backtest=with_warm_up_if_short(books.backtest))
    return BacktestResult(site, books)
