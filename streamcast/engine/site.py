"""One site's engine: events in, forecasts out. The daemon and the backtest both drive it."""

from collections.abc import Mapping
from dataclasses import replace
from hashlib import sha256
from math import isfinite, nan
from types import MappingProxyType

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.availability import Availability
from streamcast.engine.base import MEASURED_FROM_REPORTING, Engine
from streamcast.engine.diagnosis import Diagnosis
from streamcast.engine.distribution import MEAN, QUANTILES, ramp_chances
from streamcast.engine.events import Event, Interval, OutagePlan, WeatherRun
from streamcast.engine.extras import optional_inputs
from streamcast.engine.forecast import Forecast, Newest, Potential, Reason, Status
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.schedules.blocks import Outlook
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.engine.weather import OLD_AFTER_SECONDS, WeatherSources
from streamcast.engine.weather_view import source_views
from streamcast.errors import InputError
from streamcast.models.catalog import ModelOptions, build_model, recipes_used
from streamcast.models.interface import Prediction, Window
from streamcast.models.online import DEFAULT_DESIGN, OnlineDesign
from streamcast.models.published.recipe import Recipe
from streamcast.models.ramps import ramp_steps
from streamcast.times import format_duration, format_time

__all__ = ["MEASURED_FROM_REPORTING", "SiteEngine"]


class SiteEngine(Engine):
    saved = (*Engine.saved, "availability", "diagnosis", "weather", "model")

    def __init__(
        self,
        settings: ForecastSettings,
        recipes: Mapping[str, Recipe] = MappingProxyType({}),
        design: OnlineDesign = DEFAULT_DESIGN,
        *,
        keeps_scores: bool = True,
    ) -> None:
        """Whoever scores the forecasts elsewhere saves time without `keeps_scores`."""
        super().__init__(settings, keeps_scores)
        self.availability = Availability(settings)
        self.diagnosis = Diagnosis(settings)
        self._lead_edges = self.grid.step_seconds * np.arange(self.grid.leads + 1)
        self.weather = WeatherSources()
        names = (settings.model, *settings.extra_members)
        options = ModelOptions(
            self.grid,
            settings.memory_seconds,
            settings.ramp_share,
            settings.backend,
            settings.seed,
            design,
            settings.quantity,
        )
        self.model = build_model(names, options, recipes)
        shaping = (options, recipes_used(names, recipes), settings.capacity, settings.refit_seconds)
        shapes = (*shaping, settings.neighbours, self._schedule_shapes())
        self.fingerprint = sha256(repr(shapes).encode()).hexdigest()

    def apply(self, event: Event) -> Forecast | None:
        """A new interval gives a forecast. An earlier one repairs the window for those to come.

        An event that makes no sense raises InputError, and changes nothing.
        """
        if isinstance(event, Interval) and event.start % self.grid.step_seconds:
            step = format_duration(self.grid.step_seconds)
            raise InputError(f"{format_time(event.start)} is not the start of a step of {step}")
        self.refit_if_owed()
        if isinstance(event, WeatherRun):
            self.weather.receive(event, self.end)
        elif isinstance(event, OutagePlan):
            self.availability.receive(event)
        elif event.start < self._end:
            self._repair(event)
        else:
            return self._answer(event)
        return None

    def view(self) -> EngineView:
        return replace(
            super().view(),
            weights=self.model.weights(),
            failures=self.model.failures(),
            weather=source_views(self.weather, self.model.weather, self.end, self.settings),
            suspicion=self.diagnosis.suspicion,
            outages=tuple(o for o in self.availability.outages if o.end > self._end),
        )

    def _refit(self) -> None:
        self.model.refit(self._window({}))

    def _answer(self, interval: Interval) -> Forecast:
        end = interval.start + self.grid.step_seconds
        self.weather.advance(self.end, end)
        self.availability.advance(self._advance(end), interval)
        held = self.availability.during(interval)
        reasons = self._append(interval, held)
        if self.history.silent_steps() * self.grid.step_seconds > self.settings.stale_after_seconds:
            suspect = [reason for reason in reasons if reason is Reason.SUSPECT_FEED]
            return replace(Forecast.stale(self._end), reasons=(Reason.NO_DATA, *suspect))
        return self._forecast(interval, held, reasons)

    def _append(self, interval: Interval, held: Restrictions | None) -> list[Reason]:
        """Write the newest interval, score it, and say what is wrong with it."""
        self._write(interval, age=0)
        ceiling = self.settings.capacity * (float(held.ceiling[0]) if held else 1)
        verdict = self.diagnosis.judge(interval, ceiling)
        if verdict.distrusted_steps:
            self.history.measured[-verdict.distrusted_steps :] = False
        if verdict.void_steps:
            self.history.void(verdict.void_steps)
        self.availability.write(0, interval, held, self.history.measured[-1])
        self._take_outcome()
        known = isfinite(interval.value)
        faults = {
            Reason.INPUT_FILLED: not known,
            Reason.INPUT_PARTIAL: known and interval.reporting < 1,
            Reason.CURTAILED: known and interval.curtailed,
        }
        reasons = [reason for reason, applies in faults.items() if applies]
        return [*reasons, verdict.reason] if verdict.reason else reasons

    def _repair(self, interval: Interval) -> None:
        history, age = self.history, (self._end - interval.start) // self.grid.step_seconds - 1
        if age >= self.grid.window_steps:
            return
        was_scored = history.measured[-1 - age]
        self._write(interval, age)
        if self.diagnosis.suspicion and not was_scored:
            history.measured[-1 - age] = False
        self.availability.write(age, interval, self.availability.during(interval), sound=False)
        if self.scores and history.measured[-1 - age] and not was_scored:
            self.scores.score(interval.start, history.values[-1 - age], self._end)

    def _write(self, interval: Interval, age: int) -> None:
        known = isfinite(interval.value)
        measured = known and self._is_whole(interval.reporting, age) and not interval.curtailed
        value = interval.value / self.settings.capacity if known else nan
        self.history.write(age, value, interval.wind_ms, measured)

    def _window(self, extras: Mapping[str, Array]) -> Window:
        known = slice(-self.history.length, None)
        values, measured = self.availability.as_whole_farm(self.history)
        runs = self.weather if self.weather.names else None
        return Window(self._end, values[known], measured[known], extras, runs)

    def _forecast(
        self, interval: Interval, held: Restrictions | None, reasons: list[Reason]
    ) -> Forecast:
        settings, capacity = self.settings, self.settings.capacity
        extras = optional_inputs(interval, self.history, settings, held is None)
        prediction = self.model.predict(self._window(extras))
        possible = self.availability.allow_for_guesses(prediction.points)
        coming = self.availability.over(self._end + self._lead_edges, self._end)
        ceiling = coming.ceiling[:, None] * capacity if coming else capacity
        points = settings.rounded(
            (coming.apply(possible) if coming else possible) * capacity, ceiling
        )
        chances, hour = prediction.ramp_chances, slice(ramp_steps(self.grid))
        if held or (coming and coming.ceiling[hour].min() < 1):
            quantiles = points[hour, QUANTILES] / capacity
            chances = ramp_chances(quantiles, self.history.filled[-1], settings.ramp_share)
        ramps = self._issue(points, chances)
        if prediction.member_failed:
            reasons.append(Reason.MEMBER_FAILED)
        sources = self.weather.issue_times(prediction.sources_used, self._end)
        if sources and all(self._end - issued_at > OLD_AFTER_SECONDS for _, issued_at in sources):
            reasons.append(Reason.WEATHER_OLD)
        return Forecast(
            issued_at=self._end,
            status=_status(prediction, reasons),
            mean=points[:, MEAN],
            quantiles=points[:, QUANTILES],
            reasons=tuple(reasons),
            inputs=(settings.quantity, *prediction.extras_used, *["outages"] * bool(coming)),
            reporting=interval.reporting if isfinite(interval.value) else 0.0,
            ramps=ramps,
            refitted=self._owes_refit,
            weather=sources,
            newest=self._newest(interval, held),
            potential=self._potential(possible, coming),
            blocks=self._propose(Outlook(self._end, possible, self._restrictions)),
        )

    def _newest(self, interval: Interval, held: Restrictions | None) -> Newest | None:
        if not isfinite(interval.value):
            return None
        capacity = self.settings.capacity
        available = round(capacity * float(held.available[0]), 3) if held else capacity
        return Newest(float(interval.value), available, bool(self.history.measured[-1]))

    def _potential(self, possible: Array, coming: Restrictions | None) -> Potential | None:
        if not self.availability.is_told:
            return None
        coming = coming or Restrictions.none(len(possible))
        shares = np.array([possible[:, MEAN], coming.available, coming.ceiling])
        capacity = self.settings.capacity
        return Potential(*self.settings.rounded(shares * capacity, capacity))

    def _restrictions(self, edges: Indices) -> Restrictions:
        return self.availability.over(edges, self._end) or Restrictions.none(len(edges) - 1)


def _status(prediction: Prediction, reasons: list[Reason]) -> Status:
    if not prediction.trained and not prediction.member_failed:
        return Status.WARMING_UP
    return Status.DEGRADED if reasons else Status.OK
