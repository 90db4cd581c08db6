"""The backtest of one site: as the daemon would have run it, or by the papers' protocol."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import TextIO

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Interval, News, WeatherRun, time_known
from streamcast.engine.forecast import Forecast, Reason
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.errors import InputError, NumericalError, OperationError
from streamcast.evaluation.runner import Farm, run
from streamcast.evaluation.scoring import Backtest, Keep, Scorer
from streamcast.models.catalog import recipes_used
from streamcast.models.interface import LATEST_OUTCOME_SECONDS, QUANTILE_NAMES
from streamcast.models.power.members import DEFAULT_DESIGN, OnlineDesign
from streamcast.models.published.hybrid import Hybrid
from streamcast.times import format_duration, format_time

Listener = Callable[[Forecast], object]

MOST_SUSPICIONS_TOLD = 5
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


def backtest_farm(
    farm: Farm,
    score_from: int | None = None,
    *,
    keep: Keep = "all",
    progress: Callable[[int], object] | None = None,
    listeners: Iterable[Listener] = (),
    news: Iterable[News] | None = None,
    design: OnlineDesign = DEFAULT_DESIGN,
) -> Backtest:
    """Scores begin after the first window, by default. `progress` gets 1 for each step.

    Listeners get each forecast. With a late feed, stale ones follow, with the last outcomes.
    `news` stands in for the farm's own.
    """
    farm.check()
    settings, times = farm.settings, farm.issue_times
    since = times[0] + settings.window_seconds if score_from is None else score_from
    engine = SiteEngine(settings, farm.recipes, design)
    scorer = Scorer(farm.name, settings, times, since, keep, farm.feed_delay_seconds)
    listeners = [scorer.add, *listeners]
    audit = _Audit(farm, engine, scorer.measurements.last)
    for forecast in run(engine, audit.in_time(farm.news() if news is None else news), times):
        for listener in listeners:
            listener(forecast)
        audit.note(forecast)
        if progress:
            progress(1)
    weather = engine.snapshot().weather
    for closing in _last_outcomes(engine, audit.late, farm.feed_delay_seconds):
        for listener in listeners:
            listener(closing)
    return replace(scorer.finish(), weather=weather, notes=tuple(audit.notes()))


class _Audit:
    """Notes what a site's forecasts do not show."""

    def __init__(self, farm: Farm, engine: SiteEngine, last_readings: Array) -> None:
        self._farm, self._engine, self._last_readings = farm, engine, last_readings
        self._unheard = set(farm.all_weather.sources)
        self._suspected_since: dict[str, int] = {}
        self._was_suspect = self._has_forecast = False
        self.late: list[Interval] = []
        """The intervals that become known after the last issue."""

    def in_time(self, news: Iterable[News]) -> Iterator[News]:
        times = self._farm.issue_times
        for event in news:
            if isinstance(event, Interval):
                self._last_readings[times.index(event.start + times.step)] = event.last
                if time_known(event, times.step) > times[-1]:
                    self.late.append(event)
                    continue
            elif isinstance(event, WeatherRun):
                self._unheard.discard(event.source)
            yield event

    def note(self, forecast: Forecast) -> None:
        is_suspect = Reason.SUSPECT_FEED in forecast.reasons
        if is_suspect and not self._was_suspect:
            age_seconds = self._farm.settings.step_seconds + self._farm.feed_delay_seconds
            cause = self._engine.snapshot().suspicion
            self._suspected_since.setdefault(cause, forecast.issued_at - age_seconds)
        self._was_suspect = is_suspect
        self._has_forecast |= len(forecast.mean) > 0

    def notes(self) -> Iterator[str]:
        if delay_seconds := self._farm.feed_delay_seconds:
            yield f"Each interval was known {format_duration(delay_seconds)} after its end."
        if not self._has_forecast:
            yield "Nothing was forecast: with no recent reading, that takes weather or a provider."
        yield from self._farm.all_weather.assumptions
        for source in sorted(self._unheard):
            yield f"The weather source {source!r} is not used: it has no run in this period."
        for cause, start in [*self._suspected_since.items()][:MOST_SUSPICIONS_TOLD]:
            yield f"Suspect values from {format_time(start)}: {cause}"


def _last_outcomes(engine: SiteEngine, late: list[Interval], delay: int) -> Iterator[Forecast]:
    """The engine judges the intervals that come after the last issue too, so that all count."""
    step = engine.grid.step_seconds
    at_once = (LATEST_OUTCOME_SECONDS - delay) // step - 1  # or the first would be too old
    for first in range(0, len(late), at_once):
        batch = late[first : first + at_once]
        end = -(-time_known(batch[-1], step) // step) * step
        [forecast] = run(engine, batch, range(end, end + 1, step))
        yield replace(Forecast.stale(end), outcomes=forecast.outcomes)


def backtest_for_report(
    farm: Farm,
    warm_up_seconds: int | None,
    progress: Callable[[int], object] | None,
    listeners: Iterable[Listener],
) -> Backtest:
    """Where the default warm-up would leave nothing to score, it is scored too, with a note."""
    first, last = farm.issue_times[0], farm.issue_times[-1]
    since = None if warm_up_seconds is None else min(first + warm_up_seconds, last)
    backtest = backtest_farm(farm, since, keep="charted", progress=progress, listeners=listeners)
    if since == last:
        note = "The warm-up covers the whole history. Give more history, or a shorter warm-up."
        return replace(backtest, notes=(*backtest.notes, note))
    if since is not None or backtest.errors.count.all():
        return backtest
    if not backtest.inputs:
        return replace(backtest, score_from=first)
    note = (
        f"Scores usually begin after the first {format_duration(farm.settings.window_seconds)}. "
        "This history has too few sound values after that (not missing, partial or frozen), "
        "so they include the warm-up."
    )
    whole = backtest_farm(farm, first, keep="charted")
    return replace(whole, notes=(*whole.notes, note))


def first_test_issue(farm: Farm) -> int:
    """The end of the training part, at which the first test forecast is issued."""
    times = farm.issue_times
    return times[0] + (int(TRAINING_SHARE * len(times)) - 1) * times.step


def run_published(
    farm: Farm, *, keep: Keep = "all", progress: Callable[[int], object] | None = None
) -> Backtest:
    """Decomposes the whole series, fits a recipe on the first 80%, and forecasts the rest.

    That uses the future. A model that is no recipe runs live instead.
    """
    settings, split = farm.settings, first_test_issue(farm)
    recipe = recipes_used([settings.model], farm.recipes)[settings.model]
    if recipe is None:
        live = backtest_farm(farm, split, keep=keep, progress=progress)
        return replace(live, notes=(RAN_LIVE.format(model=settings.model), *live.notes))
    if settings.extra_members:
        raise InputError("--protocol published runs one method alone; leave out the extra members")
    if farm.feed_delay_seconds:
        raise InputError("--protocol published knows the whole series; leave out --feed-delay")
    # The engine judges which intervals count, so that both protocols score the same ones.
    persistence = settings.model_copy(update={"model": "persistence"})
    series = replace(farm.series, weather_ms=None)
    alone = Farm(series, persistence, min_reporting=farm.min_reporting)
    baseline = backtest_farm(alone, split, keep="means", progress=progress)
    baseline = replace(baseline, settings=settings, statuses=())
    hybrid = Hybrid(recipe, settings.grid, settings.seed, settings.backend)
    try:
        mean = _test_forecasts(hybrid, baseline)
    except NumericalError as error:
        raise OperationError(f"{settings.model} has no answer for this series: {error}") from error
    return replace(baseline.with_means(mean), uses_future=True, notes=(USES_FUTURE,))


def _test_forecasts(hybrid: Hybrid, baseline: Backtest) -> Array:
    settings, is_sound = baseline.settings, baseline.measurements.is_sound
    training = baseline.issued_at <= baseline.score_from
    if not hybrid.can_learn_from(is_sound[training]):
        raise InputError(
            f"the first 80% of the series has too few measured values to train {settings.model}"
        )
    known = np.flatnonzero(np.isfinite(baseline.values))
    values = np.interp(np.arange(len(training)), known, baseline.values[known]) / settings.capacity
    components = hybrid.decompose(values)
    hybrid.fit(values[training], components[:, training], is_sound[training])
    issued = np.isfinite(baseline.mean[:, 0]) & (baseline.issued_at >= baseline.score_from)
    origins = np.flatnonzero(issued)
    mean = np.full_like(baseline.mean, np.nan)
    for first in range(0, len(origins), _FORECASTS_AT_ONCE):
        batch = origins[first : first + _FORECASTS_AT_ONCE]
        mean[batch] = hybrid.forecast(components, batch).clip(0, 1) * settings.capacity
    return mean


class ForecastWriter:
    """CSV with a row for each issue time and lead, and perhaps one more column, of a label."""

    def __init__(
        self,
        file: TextIO,
        settings: ForecastSettings,
        label_column: str = "",
        label: Callable[[int], object] = str,
    ) -> None:
        """`label` gets the issue time."""
        self._file, self._offsets = file, settings.grid.edges[:-1].tolist()
        self._label = label if label_column else None
        self._text = cache(format_time)
        names = ["issued_at", "start", "mean", *QUANTILE_NAMES, label_column]
        file.write(",".join(filter(None, names)) + "\n")

    def __call__(self, forecast: Forecast) -> None:
        if len(forecast.mean):
            self._write(forecast.issued_at, forecast.mean, forecast.quantiles)

    def write_kept(self, backtest: Backtest) -> None:
        """Point forecasts leave the quantiles empty."""
        for row in np.flatnonzero(~np.isnan(backtest.mean[:, 0])):
            quantiles = None if backtest.quantiles is None else backtest.quantiles[row]
            self._write(int(backtest.issued_at[row]), backtest.mean[row], quantiles)

    def _write(self, issued_at: int, mean: Array, quantiles: Array | None) -> None:
        values = mean if quantiles is None else np.column_stack([mean, quantiles])
        tail = ",%.10g" + ("," if quantiles is None else ",%.10g") * len(QUANTILE_NAMES)
        tail += f",{self._label(issued_at)}\n" if self._label else "\n"
        head = f"{self._text(issued_at)},"
        starts = [self._text(issued_at + offset) for offset in self._offsets]
        template = head + (tail + head).join(starts) + tail
        self._file.write(template % tuple(values.ravel().tolist()))
