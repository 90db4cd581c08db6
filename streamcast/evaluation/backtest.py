"""Walks through a history as the daemon would, one interval at a time."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import Event, Interval, Issue, WeatherRun
from streamcast.engine.forecast import Forecast, Status
from streamcast.engine.scores import ErrorSums, RampSums, error_terms, ramp_terms
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.engine.view import SourceView
from streamcast.ingest.resample import intervals
from streamcast.ingest.series import Series
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.ingest.weather.archive import NO_WEATHER, WeatherArchive, interleave
from streamcast.models.interface import LEVELS
from streamcast.models.online import DEFAULT_DESIGN, OnlineDesign
from streamcast.models.published.recipe import Recipe
from streamcast.models.ramps import ramp_events, ramp_steps
from streamcast.times import format_time

MOST_SUSPICIONS_TOLD = 5


@dataclass(frozen=True)
class Backtest:
    """One row for each interval, with the forecast issued at its end, in the site's unit."""

    settings: ForecastSettings
    issued_at: Indices
    values: Array
    """The interval's own value, which is the persistence forecast; NaN where missing."""
    measured: Mask
    """False where that value is missing, partial, curtailed or suspect."""
    mean: Array
    """Shape (rows, leads); NaN where no forecast was issued."""
    quantiles: Array | None
    """Shape (rows, leads, levels); None if the protocol gives point forecasts only."""
    ramp_chances: Array | None
    """Shape (rows, 2): a rise and a fall."""
    score_from: int
    """Forecasts issued before this time are not scored."""
    last: Array | None = None
    """The interval's newest reading, where readings are finer than the step."""
    statuses: tuple[Status, ...] = ()
    uses_future: bool = False
    """True under the published protocol."""
    inputs: Mapping[str, int] = field(default_factory=dict)
    """How many forecasts used each input."""
    notes: tuple[str, ...] = ()
    """What the run assumed, for every output to show."""
    weather: tuple[SourceView, ...] = ()
    """The weather sources as they stood at the end."""

    @cached_property
    def outcomes(self) -> Array:
        """Shaped like `mean`: what was then measured. NaN wherever a forecast is not scored."""
        ahead = self._ahead(self.mean.shape[1])
        return np.where(np.isnan(self.mean), np.nan, ahead)

    @property
    def scored_forecasts(self) -> int:
        """Those with an outcome at one lead at least."""
        return int(np.count_nonzero(~np.isnan(self.outcomes).all(axis=1)))

    @cached_property
    def errors(self) -> ErrorSums:
        """Without quantiles, its coverage and calibration mean nothing."""
        capacity, table = self.settings.capacity, []
        for lead, outcomes in enumerate(self.outcomes.T):
            rows = ~np.isnan(outcomes)
            points = np.zeros((rows.sum(), 1 + len(LEVELS)))
            points[:, 0] = self.mean[rows, lead]
            if self.quantiles is not None:
                points[:, 1:] = self.quantiles[rows, lead]
            terms = error_terms(
                *(a / capacity for a in (points, self.values[rows], outcomes[rows]))
            )
            table.append(terms.sum(axis=0))
        return ErrorSums(np.array(table))

    @cached_property
    def ramps(self) -> RampSums | None:
        if self.ramp_chances is None:
            return None
        changes = self._ahead(ramp_steps(self.settings.grid)) - self.values[:, None]
        rows = ~np.isnan(changes).any(axis=1)
        events = ramp_events(changes[rows] / self.settings.capacity, self.settings.ramp_share)
        return RampSums(ramp_terms(self.ramp_chances[rows], events).sum(axis=0))

    def _ahead(self, steps: int) -> Array:
        known = np.r_[np.where(self.measured, self.values, np.nan), np.full(steps, np.nan)]
        scored = self.measured & (self.issued_at >= self.score_from)
        return np.where(scored[:, None], sliding_window_view(known[1:], steps), np.nan)


def run_backtest(
    series: Series,
    settings: ForecastSettings,
    recipes: Mapping[str, Recipe] = MappingProxyType({}),
    *,
    score_from: int | None = None,
    progress: Callable[[int], object] | None = None,
    min_reporting: float = MIN_REPORTING,
    design: OnlineDesign = DEFAULT_DESIGN,
    weather: WeatherArchive = NO_WEATHER,
) -> Backtest:
    """Scores begin after the first window, by default. `progress` gets 1 for each interval."""
    step, weather = settings.step_seconds, weather.with_column_of(series)
    first = series.start // step * step
    walk = Walk(SiteEngine(settings, recipes, design), weather)
    collector = Collector(settings, first, count_intervals(series, step))
    for forecast in walk.forecasts(series_events(series, settings, min_reporting, weather)):
        collector.add(forecast)
        if progress:
            progress(1)
    since = first + settings.window_seconds + step if score_from is None else score_from
    return walk.complete(collector.backtest(since))


class Collector:
    """Gathers the forecasts of a site or a portfolio, for `rows` steps from `first` on."""

    def __init__(self, settings: ForecastSettings, first: int, rows: int) -> None:
        self.settings, self.first = settings, first
        self.values, self.measured = np.full(rows, np.nan), np.zeros(rows, dtype=bool)
        self.available = np.full(rows, settings.capacity)
        self.mean = np.full((rows, settings.grid.leads), np.nan)
        self.quantiles = np.full((*self.mean.shape, len(LEVELS)), np.nan)
        self.ramp_chances = np.full((rows, 2), np.nan)
        self.statuses, self.inputs = [Status.STALE] * rows, Counter[str]()

    def add(self, forecast: Forecast) -> None:
        row = (forecast.issued_at - self.first) // self.settings.step_seconds - 1
        self.statuses[row] = forecast.status
        for name in forecast.inputs:
            self.inputs[name] += 1
        if forecast.newest:
            self.values[row], self.available[row], self.measured[row] = forecast.newest
        if forecast.ramps:
            self.mean[row], self.quantiles[row] = forecast.mean, forecast.quantiles
            self.ramp_chances[row] = forecast.ramps.rise, forecast.ramps.fall

    def backtest(self, score_from: int) -> Backtest:
        return Backtest(
            settings=self.settings,
            issued_at=self.first + self.settings.step_seconds * np.arange(1, len(self.values) + 1),
            values=self.values,
            measured=self.measured,
            mean=self.mean,
            quantiles=self.quantiles,
            ramp_chances=self.ramp_chances,
            score_from=score_from,
            statuses=tuple(self.statuses),
            inputs=self.inputs,
        )


class Walk:
    """Takes a site's engine through its events, and notes what its forecasts do not show."""

    def __init__(self, engine: SiteEngine, weather: WeatherArchive) -> None:
        self._engine, self._assumptions = engine, weather.assumptions
        self._unheard = set(weather.sources)
        self._suspected_since: dict[str, int] = {}
        self._last_readings: list[float] = []

    def forecasts(self, events: Iterable[Event]) -> Iterator[Forecast]:
        for event in events:
            forecast = self._engine.apply(event)
            if isinstance(event, Interval):
                forecast = self._engine.apply(Issue(event.start + self._engine.grid.step_seconds))
            if isinstance(event, WeatherRun):
                self._unheard.discard(event.source)
            if forecast and isinstance(event, Interval):
                self._last_readings.append(event.last)
                if suspicion := self._engine.diagnosis.suspicion:
                    self._suspected_since.setdefault(suspicion, event.start)
                yield forecast

    def complete(self, backtest: Backtest) -> Backtest:
        last = np.array(self._last_readings)
        unheard = map(_unheard_note, sorted(self._unheard))
        return replace(
            backtest,
            last=None if np.isnan(last).all() else last,
            notes=(*self._assumptions, *unheard, *_suspicion_notes(self._suspected_since)),
            weather=self._engine.view().weather,
        )


def _suspicion_notes(suspected_since: Mapping[str, int]) -> list[str]:
    first = list(suspected_since.items())[:MOST_SUSPICIONS_TOLD]
    return [f"Suspect values from {format_time(start)}: {cause}" for cause, start in first]


def _unheard_note(source: str) -> str:
    return f"The weather source {source!r} is not used: it has no run in this history's period."


def count_intervals(series: Series, step_seconds: int) -> int:
    return int(series.starts[-1]) // step_seconds - series.start // step_seconds + 1


def series_events(
    series: Series,
    settings: ForecastSettings,
    min_reporting: float = MIN_REPORTING,
    weather: WeatherArchive = NO_WEATHER,
) -> Iterator[Event]:
    """The intervals, with each weather run just before the first forecast that may use it."""
    step = settings.step_seconds
    capacity_kw = settings.capacity if settings.quantity == "power" else None
    runs = weather.with_column_of(series).runs(settings, since=series.start)
    return interleave(intervals(series, step, capacity_kw, min_reporting), runs, step)
