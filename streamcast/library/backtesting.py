"""A backtest of one site, as `streamcast backtest` runs it."""

import weakref
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np

from streamcast.engine.forecast import Forecast
from streamcast.errors import InputError
from streamcast.evaluation.backtest import backtest_for_report
from streamcast.evaluation.reports import backtest_report
from streamcast.evaluation.runner import Farm, one_blas_thread
from streamcast.evaluation.schedules import Accounts, filed_track
from streamcast.evaluation.scoring import Backtest
from streamcast.evaluation.summary import Result, site_text
from streamcast.ingest.weather.archive import NO_WEATHER
from streamcast.library import arguments
from streamcast.library.arguments import FilePath
from streamcast.library.history import Readings, checked, keys_known_from, series_of
from streamcast.library.inputs import (
    Outages,
    Prices,
    Providers,
    Weather,
    plans_of,
    price_lists_of,
    provider_runs_of,
    weather_of,
)
from streamcast.library.results import Table, block_table, forecast_table
from streamcast.library.site import site_from
from streamcast.models.catalog import model_decomposers
from streamcast.models.interface import LEVELS, Grid
from streamcast.outputs import REPORT, check_target, replacing
from streamcast.times import format_duration

_SPOOLED_FROM_BYTES = 2**24


class _ForecastSpool:
    """A year's forecasts can take a gigabyte, so they wait in a temporary file until asked for."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._file = SpooledTemporaryFile(_SPOOLED_FROM_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, forecast: Forecast) -> None:
        if len(forecast.mean):
            parts = [forecast.issued_at], forecast.mean, forecast.quantiles.ravel()
            self._file.write(np.concatenate(parts, dtype=float).tobytes())

    def table(self) -> Table:
        leads = self._grid.leads
        self._file.seek(0)
        rows = np.frombuffer(self._file.read()).reshape(-1, 1 + leads * (1 + len(LEVELS)))
        mean, quantiles = rows[:, 1 : 1 + leads], rows[:, 1 + leads :]
        quantiles = quantiles.reshape(-1, leads, len(LEVELS))
        return forecast_table(rows[:, 0].astype(np.int64), self._grid.edges, mean, quantiles)


class BacktestResult:
    """Print it for the scores as the command shows them."""

    def __init__(self, farm: Farm, backtest: Backtest, spool: _ForecastSpool) -> None:
        accounts = Accounts(backtest, farm.prices, filed_track(farm.series))
        self._recipes, self._backtest, self._spool = farm.recipes, backtest, spool
        self._result = Result.of(farm.name, backtest, accounts.results())
        self.scores: dict[str, Any] = self._result.data
        """As `--json` prints them, with each schedule's costs and money under "schedules"."""
        self.schedules: Mapping[str, Table] = {
            name: block_table([block.point() for block in blocks], accounts.earned(name))
            for name, blocks in backtest.blocks.items()
        }
        """By id, every block that was fixed."""

    def __repr__(self) -> str:
        return site_text(self._result)

    def __getstate__(self) -> dict[str, Any]:
        """A result may be sent to another process, which its file cannot."""
        return self.__dict__ | {"forecasts": self.forecasts, "_spool": None}

    @cached_property
    def forecasts(self) -> Table:
        """A row for each issue time and lead, with the columns of `--forecasts`."""
        return self._spool.table()

    @property
    def leads(self) -> Table:
        """A row of scores for each lead. NaN where there was nothing to score."""
        rows = self.scores["leads"]
        cells = {key: [np.nan if r[key] is None else r[key] for r in rows] for key in rows[0]}
        return Table({key: np.array(column) for key, column in cells.items()})

    def write_report(self, path: FilePath) -> None:
        """The page that `--report` writes."""
        target, site = Path(path).expanduser(), self._backtest.settings
        check_target(target, REPORT)
        decomposers = model_decomposers(site.model, self._recipes, site.backend, site.seed)
        page = backtest_report(self._backtest, self._result, self._result.id, decomposers)
        with replacing(target) as draft:
            draft.write_text(page, encoding="utf-8")


def backtest(
    series: Readings,
    capacity_kw: float | None = None,
    *,
    weather: "Weather | None" = None,
    weather_delay: str | timedelta | None = None,
    weather_known_ahead: str | timedelta | None = None,
    providers: "Providers | None" = None,
    prices: "Prices | None" = None,
    feed_delay: str | timedelta | None = None,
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
    Each interval is known `feed_delay` after its end.
    """
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function, such as the update of a tqdm bar")
    given = {k: v for k, v in (settings | {"capacity_kw": capacity_kw}).items() if v is not None}
    keys: dict[str, Any] = keys_known_from(series) | given
    history = series_of(series, keys.get("quantity", "power"))
    site = site_from({"step": format_duration(history.step_seconds)} | keys)
    history = checked(history, site)
    delay_seconds = arguments.optional_seconds("weather_delay", weather_delay)
    archive = NO_WEATHER if weather is None else weather_of(weather, site, delay_seconds)
    ahead_seconds = arguments.optional_seconds("weather_known_ahead", weather_known_ahead)
    warm_up_seconds = arguments.optional_seconds("warm_up", warm_up)
    with arguments.flags_as_keywords(), one_blas_thread():
        farm = Farm(
            history,
            site,
            site.recipes,
            site.id,
            site.min_reporting,
            archive.known_ahead(ahead_seconds),
            () if providers is None else provider_runs_of(providers, site),
            () if prices is None else price_lists_of(prices, site),
            () if outages is None else plans_of(outages, site, now=None),
            arguments.optional_seconds("feed_delay", feed_delay) or 0,
        )
        spool = _ForecastSpool(site.grid)
        run = backtest_for_report(farm, warm_up_seconds, progress, [spool.add])
        return BacktestResult(farm, run, spool)
