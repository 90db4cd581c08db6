"""Walks through a history as the daemon would, one interval at a time."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import Event, WeatherRun
from streamcast.engine.forecast import Status
from streamcast.engine.scores import ErrorSums, RampSums, error_terms, ramp_terms
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.ingest.resample import intervals
from streamcast.ingest.series import Series
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.models.interface import LEVELS
from streamcast.models.online import DEFAULT_DESIGN, OnlineDesign
from streamcast.models.published.recipe import Recipe
from streamcast.models.ramps import ramp_events, ramp_steps
from streamcast.times import DAY

WEATHER_ASSUMPTION = (
    "Assumes that the weather column was known one whole horizon in advance, and across a gap up "
    "to its next value. If it was not, these scores are too good."
)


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

    @cached_property
    def outcomes(self) -> Array:
        """Shaped like `mean`: what was then measured. NaN wherever a forecast is not scored."""
        ahead = self._ahead(self.mean.shape[1])
        return np.where(np.isnan(self.mean), np.nan, ahead)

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
) -> Backtest:
    """Scores begin after the first window, by default. `progress` gets 1 for each interval."""
    engine, step = SiteEngine(settings, recipes, design), settings.step_seconds
    first, rows = series.start // step * step, count_intervals(series, step)
    values, last = np.full((2, rows), np.nan)
    measured = np.zeros(rows, dtype=bool)
    mean = np.full((rows, engine.grid.leads), np.nan)
    quantiles = np.full((*mean.shape, len(LEVELS)), np.nan)
    ramp_chances = np.full((rows, 2), np.nan)
    statuses, inputs = [Status.STALE] * rows, Counter[str]()
    for event in series_events(series, settings, min_reporting):
        forecast = engine.apply(event)
        if forecast is None or isinstance(event, WeatherRun):
            continue
        row = (event.start - first) // step
        values[row], last[row], statuses[row] = event.value, event.last, forecast.status
        measured[row] = engine.history.measured[-1]
        inputs.update(forecast.inputs)
        if forecast.ramps:
            mean[row], quantiles[row] = forecast.mean, forecast.quantiles
            ramp_chances[row] = forecast.ramps.rise, forecast.ramps.fall
        if progress:
            progress(1)
    return Backtest(
        settings=settings,
        issued_at=first + step * np.arange(1, rows + 1),
        values=values,
        measured=measured,
        mean=mean,
        quantiles=quantiles,
        ramp_chances=ramp_chances,
        score_from=first + settings.window_seconds + step if score_from is None else score_from,
        last=None if np.isnan(last).all() else last,
        statuses=tuple(statuses),
        inputs=inputs,
        notes=() if series.weather_ms is None else (WEATHER_ASSUMPTION,),
    )


def count_intervals(series: Series, step_seconds: int) -> int:
    return int(series.starts[-1]) // step_seconds - series.start // step_seconds + 1


def series_events(
    series: Series, settings: ForecastSettings, min_reporting: float = MIN_REPORTING
) -> Iterator[Event]:
    """The intervals, and each day a weather run that reaches a horizon past that day."""
    middles = series.starts + series.step_seconds // 2
    capacity_kw = settings.capacity if settings.quantity == "power" else None
    next_run_at = series.start - settings.step_seconds
    for interval in intervals(series, settings.step_seconds, capacity_kw, min_reporting):
        if series.weather_ms is not None and interval.start >= next_run_at:
            next_run_at = interval.start + DAY
            reach = next_run_at + settings.horizon_seconds + settings.step_seconds
            rows = slice(*np.searchsorted(middles, [interval.start, reach]))
            speeds = tuple(series.weather_ms[rows].tolist())
            yield WeatherRun(interval.start, tuple(middles[rows].tolist()), speeds)
        yield interval
