"""Runs several models over one or more histories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from streamcast.engine.scores import ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.evaluation.backtest import Backtest, run_backtest
from streamcast.evaluation.comparison import Blocks, Comparison, FileComparison, on_common_samples
from streamcast.evaluation.published import run_published
from streamcast.evaluation.significance import BLOCKS_ENOUGH
from streamcast.evaluation.workers import Progress, Workers
from streamcast.ingest.series import Series
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.ingest.weather.archive import NO_WEATHER, WeatherArchive
from streamcast.models.published.recipe import Recipe
from streamcast.times import format_duration


@dataclass(frozen=True, slots=True)
class Farm:
    name: str
    series: Series
    settings: ForecastSettings
    min_reporting: float = MIN_REPORTING
    weather: WeatherArchive = NO_WEATHER


def run_comparison(
    farms: Sequence[Farm],
    models: Sequence[str],
    recipes: Mapping[str, Recipe],
    workers: Workers,
    *,
    published: bool = False,
    blocks: Blocks | None = None,
) -> Comparison:
    """By default, models are ranked by file, or by month where files are few and long."""
    files = []
    runs = iter(
        workers.run(
            [partial(_run, farm, model, recipes, published) for farm in farms for model in models]
        )
    )
    for farm in farms:
        by_model = {model: next(runs) for model in models}
        backtests = on_common_samples({model: run for model, (run, _) in by_model.items()})
        calibration = {model: sums for model, (_, sums) in by_model.items() if sums}
        files.append(FileComparison(farm.name, backtests, calibration))
    if blocks is None:
        months = sum(len(file.block_errors("months")) for file in files)
        blocks = "months" if len(files) < min(months, BLOCKS_ENOUGH) else "files"
    return Comparison(files, blocks, uses_future=published)


def _run(
    farm: Farm, model: str, recipes: Mapping[str, Recipe], published: bool, progress: Progress
) -> tuple[Backtest, ErrorSums | None]:
    extra_members = farm.settings.extra_members if model == "online" else ()
    settings = farm.settings.model_copy(update={"model": model, "extra_members": extra_members})
    run = run_published if published else run_backtest
    backtest = run(
        farm.series,
        settings,
        recipes,
        progress=progress,
        min_reporting=farm.min_reporting,
        weather=farm.weather,
    )
    if not backtest.errors.count.any():
        raise InputError(
            f"{farm.name}: nothing can be scored, since the first "
            f"{format_duration(settings.window_seconds)} only warm the models up and no measured "
            "values follow; give more history, or a shorter --window"
        )
    calibration = None if backtest.quantiles is None else backtest.errors
    return replace(backtest, quantiles=None, ramp_chances=None, statuses=()), calibration
