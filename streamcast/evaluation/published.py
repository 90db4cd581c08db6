"""The papers' protocol: decompose the whole series, then split it. It uses the future."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError, NumericalError, OperationError
from streamcast.evaluation.backtest import Backtest, count_intervals, run_backtest
from streamcast.ingest.series import Series
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.ingest.weather.archive import NO_WEATHER, WeatherArchive
from streamcast.models.catalog import recipes_used
from streamcast.models.published.hybrid import Hybrid
from streamcast.models.published.recipe import Recipe

TRAINING_SHARE = 0.8
USES_FUTURE = (
    "The published protocol uses the future: the whole series was decomposed before its 80/20 "
    "split. No live forecast can reach these scores."
)
RAN_LIVE = (
    "The published protocol uses the future, but {model} has no such form: it ran live, and was "
    "scored on the same last 20% of the series."
)
_FORECASTS_AT_ONCE = 500


def first_test_issue(series: Series, step_seconds: int) -> int:
    """The end of the training part, at which the first test forecast is issued."""
    training_steps = int(TRAINING_SHARE * count_intervals(series, step_seconds))
    return (series.start // step_seconds + training_steps) * step_seconds


def run_published(
    series: Series,
    settings: ForecastSettings,
    recipes: Mapping[str, Recipe] = MappingProxyType({}),
    *,
    progress: Callable[[int], object] | None = None,
    min_reporting: float = MIN_REPORTING,
    weather: WeatherArchive = NO_WEATHER,
) -> Backtest:
    """Fits a recipe once, on the first 80%, and gives point forecasts for the rest.

    A model that is no recipe runs live instead. `progress` gets 1 for each interval.
    """
    split = first_test_issue(series, settings.step_seconds)
    recipe = recipes_used([settings.model], recipes)[settings.model]
    run_live = partial(
        run_backtest, series, score_from=split, progress=progress, min_reporting=min_reporting
    )
    if recipe is None:
        live = run_live(settings, recipes, weather=weather)
        return replace(live, notes=(RAN_LIVE.format(model=settings.model), *live.notes))
    if settings.extra_members:
        raise InputError("--protocol published runs one method alone; leave out the extra members")
    # The engine judges which intervals count, so that both protocols score the same ones.
    persistence = settings.model_copy(update={"model": "persistence"})
    baseline = replace(run_live(persistence), settings=settings)
    hybrid = Hybrid(recipe, settings.grid, settings.seed, settings.backend)
    try:
        mean = _test_forecasts(hybrid, baseline)
    except NumericalError as error:
        raise OperationError(f"{settings.model} has no answer for this series: {error}") from error
    return replace(
        baseline,
        mean=mean,
        quantiles=None,
        ramp_chances=None,
        statuses=(),
        uses_future=True,
        notes=(USES_FUTURE,),
    )


def _test_forecasts(hybrid: Hybrid, baseline: Backtest) -> Array:
    settings = baseline.settings
    training = baseline.issued_at <= baseline.score_from
    if not hybrid.can_learn_from(baseline.measured[training]):
        raise InputError(
            f"the first 80% of the series has too few measured values to train {settings.model}"
        )
    known = np.flatnonzero(np.isfinite(baseline.values))
    values = np.interp(np.arange(len(training)), known, baseline.values[known]) / settings.capacity
    components = hybrid.decompose(values)
    hybrid.fit(values[training], components[:, training], baseline.measured[training])
    issued = np.isfinite(baseline.mean[:, 0]) & (baseline.issued_at >= baseline.score_from)
    origins = np.flatnonzero(issued)
    mean = np.full_like(baseline.mean, np.nan)
    for first in range(0, len(origins), _FORECASTS_AT_ONCE):
        batch = origins[first : first + _FORECASTS_AT_ONCE]
        mean[batch] = hybrid.forecast(components, batch).clip(0, 1) * settings.capacity
    return mean
