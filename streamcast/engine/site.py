"""One site's engine: events in, forecasts out. The daemon and the backtest both drive it."""

from collections.abc import Mapping
from dataclasses import replace
from hashlib import sha256
from math import isfinite, nan
from types import MappingProxyType

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.availability import Availability
from streamcast.engine.base import Engine
from streamcast.engine.diagnosis import Diagnosis
from streamcast.engine.distribution import MEAN, QUANTILES, ramp_chances
from streamcast.engine.event_queue import EventQueue
from streamcast.engine.events import (
    Event,
    Interval,
    Issue,
    OutagePlan,
    Price,
    PriceList,
    WeatherRun,
)
from streamcast.engine.extras import optional_inputs
from streamcast.engine.forecast import Forecast, Newest, Outcome, Potential, Reason, Status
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


class SiteEngine(Engine):
    saved = (*Engine.saved, "queue", "availability", "diagnosis", "weather", "model")

    def __init__(
        self,
        settings: ForecastSettings,
        recipes: Mapping[str, Recipe] = MappingProxyType({}),
        design: OnlineDesign = DEFAULT_DESIGN,
    ) -> None:
        super().__init__(settings)
        self.queue = EventQueue(self.grid.step_seconds)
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
        """An issue gives a forecast, unless it is not after the one before. News waits for it.

        An event that makes no sense raises InputError, and changes nothing.
        """
        step = self.grid.step_seconds
        if isinstance(event, Interval | Issue):
            time = event.start if isinstance(event, Interval) else event.issued_at
            if time % step:
                raise InputError(
                    f"{format_time(time)} is not the start of a step of {format_duration(step)}"
                )
        if not isinstance(event, Issue):
            self.queue.put(event)
            return None
        if event.issued_at <= self._end:
            return None
        return self._forecast_at(event.issued_at)

    def _forecast_at(self, issued_at: int) -> Forecast:
        step = self.grid.step_seconds
        self.refit_if_owed()
        intervals: dict[int, Interval] = {}
        prices: list[Price] = []
        for news in self.queue.release(issued_at):
            if isinstance(news, WeatherRun):
                self.weather.receive(news, self.end)
            elif isinstance(news, OutagePlan):
                self.availability.receive(news)
            elif isinstance(news, PriceList):
                prices += news.prices
            elif isinstance(news, Interval):
                intervals[news.start] = news
        newest = intervals.pop(issued_at - step, None) or Interval(issued_at - step)
        for start, late in intervals.items():
            if start < self._end:
                self._repair(late)
        forecast, capacity = self._answer(newest), self.settings.capacity
        outcomes = [
            Outcome(start, late.value, capacity, isfinite(self.outcome(start)))
            for start, late in intervals.items()
            if isfinite(late.value)
        ]
        if forecast.newest:
            outcomes.append(Outcome(newest.start, *forecast.newest))
        return replace(forecast, outcomes=tuple(outcomes), prices=tuple(prices))

    def view(self) -> EngineView:
        return replace(
            super().view(),
            weights=self.model.weights(),
            failures=self.model.failures(),
            weather=source_views(
                self.weather.as_arrived(
                    (e for e in self.queue if isinstance(e, WeatherRun)), self.end
                ),
                self.model.weather,
                self.end,
                self.settings,
            ),
            suspicion=self.diagnosis.suspicion,
            outages=tuple(o for o in self.availability.outages if o.end > self._end),
        )

    def _refit(self) -> None:
        self.model.refit(self._window({}))

    def _answer(self, interval: Interval) -> Forecast:
        end = interval.start + self.grid.step_seconds
        self.weather.advance(end)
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
            edges=self._end + self.grid.edges,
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
