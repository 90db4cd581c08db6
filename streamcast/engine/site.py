"""One site's engine: events in, forecasts out. The daemon and the backtest both drive it."""

from collections.abc import Mapping
from hashlib import sha256
from math import floor, isfinite, log10, nan
from types import MappingProxyType

import numpy as np

from streamcast.engine.diagnosis import diagnose
from streamcast.engine.events import Event, Interval, WeatherRun
from streamcast.engine.extras import collect_extras
from streamcast.engine.forecast import Forecast, Ramps, Reason, Status
from streamcast.engine.history import History
from streamcast.engine.scorekeeper import NEVER, Scorekeeper
from streamcast.engine.scores import ErrorSums, RampSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.engine.weather import WeatherTimeline
from streamcast.models.catalog import STATE_VERSION, ModelOptions, build_model, recipes_used
from streamcast.models.interface import Prediction, Window
from streamcast.models.online import DEFAULT_DESIGN, OnlineDesign
from streamcast.models.published.recipe import Recipe
from streamcast.models.ramps import ramp_steps
from streamcast.stateful import Stateful
from streamcast.times import DAY

MEASURED_FROM_REPORTING = 0.9
"""Of the most that has reported in the past day. From this share on, a total counts as measured.

A large farm always has some turbine silent, and one that is out for months must not end learning.
"""


class SiteEngine(Stateful):
    """Its output depends on its settings and its sequence of events, and on nothing else."""

    saved = ("_end", "_refitted_at", "_ceiling", "history", "weather", "scores", "model")

    def __init__(
        self,
        settings: ForecastSettings,
        recipes: Mapping[str, Recipe] = MappingProxyType({}),
        design: OnlineDesign = DEFAULT_DESIGN,
    ) -> None:
        self.settings = settings
        self.grid = settings.grid
        self.history = History(self.grid.window_steps)
        self.weather = WeatherTimeline()
        self.scores = Scorekeeper(self.grid, settings.ramp_share)
        names = (settings.model, *settings.extra_members)
        options = ModelOptions(
            self.grid,
            settings.memory_seconds,
            settings.ramp_share,
            settings.backend,
            settings.seed,
            design,
        )
        self.model = build_model(names, options, recipes)
        shaping = (STATE_VERSION, options, recipes_used(names, recipes), settings.capacity)
        self.fingerprint = sha256(repr((*shaping, settings.refit_seconds)).encode()).hexdigest()
        """A checkpoint fits only an engine with the same fingerprint."""
        self._decimals = max(1, 4 - floor(log10(settings.capacity)))
        self._end = NEVER
        self._refitted_at = NEVER
        self._ceiling = settings.capacity

    @property
    def end(self) -> int | None:
        """The end of the newest interval, which is also the latest issue time."""
        return None if self._end == NEVER else self._end

    def apply(self, event: Event) -> Forecast | None:
        """A new interval gives a forecast. An earlier one repairs the window for those to come."""
        if isinstance(event, WeatherRun):
            self.weather.receive(event, self.end)
            return None
        if event.start < self._end:
            self._repair(event)
            return None
        reasons = self._append(event)
        if self.history.silent_steps() * self.grid.step_seconds > self.settings.stale_after_seconds:
            return Forecast.stale(self._end)
        return self._forecast(event, reasons)

    def view(self) -> EngineView:
        scores, capacity = self.scores, self.settings.capacity
        return EngineView(
            end=self.end,
            recent=self.history.values[-self.grid.steps(DAY) :] * capacity,
            forecast_for_newest=scores.means_for(self._end - self.grid.step_seconds) * capacity,
            rolling=ErrorSums(scores.errors.past_week(self._end)),
            total=ErrorSums(scores.errors.total.copy()),
            rolling_ramps=RampSums(scores.ramps.past_week(self._end)),
            total_ramps=RampSums(scores.ramps.total.copy()),
            weights=self.model.weights(),
            failures=self.model.failures(),
            refitted_at=None if self._refitted_at == NEVER else self._refitted_at,
        )

    def _append(self, interval: Interval) -> list[Reason]:
        """Slide the window onto the interval, score it, and say what is wrong with it."""
        end = interval.start + self.grid.step_seconds
        self.history.advance((end - self._end) // self.grid.step_seconds)
        self._end = end
        self._write(interval, age=0)
        if isfinite(interval.available):
            self._ceiling = min(max(interval.available, 0), self.settings.capacity)
        elif isfinite(interval.value):
            self._ceiling = self.settings.capacity
        reasons = self._faults(interval)
        if Reason.SUSPECT_FEED in reasons:
            self.history.measured[-1] = False
        if self.history.measured[-1]:
            self.scores.score(interval.start, self.history.values[-1], end)
            self.scores.score_ramps(self.history, end)
        return reasons

    def _repair(self, interval: Interval) -> None:
        age = (self._end - interval.start) // self.grid.step_seconds - 1
        if age >= self.grid.window_steps:
            return
        was_scored = self.history.measured[-1 - age]
        self._write(interval, age)
        if self.history.measured[-1 - age] and not was_scored:
            self.scores.score(interval.start, self.history.values[-1 - age], self._end)

    def _write(self, interval: Interval, age: int) -> None:
        known, reporting = isfinite(interval.value), self.history.reporting
        if known:
            reporting[-1 - age] = interval.reporting
        usual = reporting[-self.grid.steps(DAY) - age :].max()
        is_whole = interval.reporting >= MEASURED_FROM_REPORTING * usual
        measured = known and is_whole and not interval.curtailed
        value = interval.value / self.settings.capacity if known else nan
        self.history.write(age, value, interval.wind_ms, measured)

    def _faults(self, interval: Interval) -> list[Reason]:
        if not isfinite(interval.value):
            return [Reason.INPUT_FILLED]
        reasons = [Reason.INPUT_PARTIAL] if interval.reporting < 1 else []
        if interval.curtailed:
            reasons.append(Reason.CURTAILED)
        elif self._ceiling == self.settings.capacity or interval.value < 0.95 * self._ceiling:
            # A farm that runs at the limit of what is in service is rightly flat, or idle.
            fault = diagnose(self.history, self.grid)
            if fault and (self.settings.quantity == "power" or fault is Reason.SUSPECT_FEED):
                reasons.append(fault)
        return reasons

    def _forecast(self, interval: Interval, reasons: list[Reason]) -> Forecast:
        history, capacity = self.history, self.settings.capacity
        window = Window(
            self._end,
            history.filled[-history.length :],
            history.measured[-history.length :],
            collect_extras(interval, history, self.weather, self.settings),
        )
        period = self.settings.refit_seconds
        refit_due = self._end // period > self._refitted_at // period
        if refit_due:
            self.model.refit(window)
            self._refitted_at = self._end
        prediction = self.model.predict(window)
        points = np.minimum((prediction.points * capacity).round(self._decimals), self._ceiling)
        ramps = self._ramps(prediction)
        persistence = window.values[-1] if window.measured[-1] else nan
        self.scores.record(self._end, persistence, points / capacity, (ramps.rise, ramps.fall))
        if prediction.member_failed:
            reasons.append(Reason.MEMBER_FAILED)
        return Forecast(
            issued_at=self._end,
            status=_status(prediction, reasons),
            mean=points[:, 0],
            quantiles=points[:, 1:],
            reasons=tuple(reasons),
            inputs=(self.settings.quantity, *prediction.extras_used),
            reporting=interval.reporting if isfinite(interval.value) else 0.0,
            ramps=ramps,
            refitted=refit_due,
        )

    def _ramps(self, prediction: Prediction) -> Ramps:
        rise, fall = prediction.ramp_chances.round(4).tolist()
        threshold = round(self.settings.ramp_share * self.settings.capacity, self._decimals)
        return Ramps(rise, fall, threshold, ramp_steps(self.grid) * self.grid.step_seconds)


def _status(prediction: Prediction, reasons: list[Reason]) -> Status:
    if not prediction.trained and not prediction.member_failed:
        return Status.WARMING_UP
    return Status.DEGRADED if reasons else Status.OK
