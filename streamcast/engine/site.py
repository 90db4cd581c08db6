"""One site's engine: events in, forecasts out. The daemon and the backtest both drive it."""

from collections.abc import Mapping
from dataclasses import replace
from hashlib import sha256
from types import MappingProxyType
from typing import Any

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.distribution import MEAN, QUANTILES
from streamcast.engine.event_queue import EventQueue
from streamcast.engine.events import (
    Event,
    Interval,
    Issue,
    OutagePlan,
    Price,
    PriceList,
    ProviderRun,
    WeatherRun,
)
from streamcast.engine.forecast import Forecast, Period, Potential, Reason, Status, StormWarning
from streamcast.engine.observations import Observations
from streamcast.engine.providers import Providers
from streamcast.engine.restrictions import Restrictions, mixture
from streamcast.engine.schedules.bidder import Bidder
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.engine.weather import OLD_AFTER_SECONDS, WeatherSources, source_snapshots
from streamcast.errors import InputError
from streamcast.models.calibrator import bound_mean
from streamcast.models.catalog import recipes_used
from streamcast.models.interface import Prediction, Window
from streamcast.models.model import Model, ModelOptions
from streamcast.models.power.members import DEFAULT_DESIGN, OnlineDesign
from streamcast.models.published.recipe import Recipe
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR, format_duration, format_time

WARNED_FROM_CHANCE = 0.15
FILLED_SECONDS = HOUR
"""Where runs can answer instead, recent power answers through no longer a gap than this."""
RUNS_MISSED_SECONDS = 30 * DAY
"""After this long without a run, a site no longer counts as one that has weather, or providers."""
_NEVER = -(2**62)


class SiteEngine(Stateful):
    """Its output depends on its settings and on the order of what it is given, and nothing else."""

    saved = (
        "queue", "observations", "weather", "providers", "model", "bidder", "refitted_at",
        "owes_refit",
    )  # fmt: skip

    def __init__(
        self,
        settings: ForecastSettings,
        recipes: Mapping[str, Recipe] = MappingProxyType({}),
        design: OnlineDesign = DEFAULT_DESIGN,
    ) -> None:
        self.settings, self.grid = settings, settings.grid
        self.queue = EventQueue(self.grid.step_seconds)
        self.observations = Observations(settings)
        self.availability, self.diagnosis = (
            self.observations.availability,
            self.observations.diagnosis,
        )
        self.weather, self.providers = WeatherSources(), Providers(settings)
        names = (settings.model, *settings.extra_members)
        options = ModelOptions(
            self.grid,
            settings.memory_seconds,
            settings.backend,
            settings.seed,
            design,
            settings.quantity,
            settings.cut_out_ms,
        )
        self.model = Model(names, options, recipes)
        self.bidder = Bidder(settings)
        self.refitted_at = _NEVER
        self.owes_refit = False
        self._edges = self.grid.edges
        shaping = (options, recipes_used(names, recipes), settings.capacity, settings.refit_seconds)
        shapes = (*shaping, settings.neighbours, self.bidder.shape)
        self.fingerprint = sha256(repr(shapes).encode()).hexdigest()
        """A checkpoint fits only an engine with the same fingerprint."""

    @property
    def end(self) -> int | None:
        """The latest issue time."""
        return self.observations.end or None

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.availability.stops = self.bidder.stops()

    def apply(self, event: Event) -> Forecast | None:
        """An issue gives a forecast, unless it is not after the one before. News waits for it.

        An event that makes no sense raises InputError, and changes nothing.
        """
        if isinstance(event, Interval):
            self._check_on_grid(event.start)
        if not isinstance(event, Issue):
            self.queue.put(event)
            return None
        self._check_on_grid(event.issued_at)
        if event.issued_at <= self.observations.end:
            return None
        self.refit_if_owed()
        prices = self._take_news(event.issued_at)
        return self.bidder.complete(self._forecast(prices), self._restrictions)

    def refit_if_owed(self) -> None:
        """A refit falls due after a forecast. The next issue does it, unless this call has."""
        if self.owes_refit:
            observations = self.observations
            now, history = observations.end, observations.history
            window = Window(now, *observations.window(), late=history.late)
            self.model.refit(window, self.diagnosis.doubtful_steps)
            history.forget_late(arrived_before=self.model.learned_at)
            self.refitted_at, self.owes_refit = now, False

    def snapshot(self) -> EngineSnapshot:
        settings, model, now = self.settings, self.model, self.end
        runs = [event for event in self.queue if isinstance(event, WeatherRun)]
        offers = [event for event in self.queue if isinstance(event, ProviderRun)]
        plans = [event for event in self.queue if isinstance(event, OutagePlan)]
        outages = plans[-1].outages if plans else self.availability.announced
        unscored = EngineSnapshot.unscored(
            self.grid.leads,
            end=now,
            recent=self.observations.history.values[-self.grid.steps(DAY) :] * settings.capacity,
            refitted_at=None if self.refitted_at == _NEVER else self.refitted_at,
        )
        return replace(
            unscored,
            weights=model.power.weights(),
            failures=model.failures(),
            weather=source_snapshots(
                self.weather.as_arrived(runs, now), model.weather, now, settings
            ),
            suspicion=self.diagnosis.suspicion,
            outages=tuple(sorted((o for o in outages if o.end > (now or 0)), key=lambda o: o[:2])),
            view_weights=model.view_weights(),
            providers=self.providers.snapshots(model.providers.shares, offers),
        )

    def _check_on_grid(self, time: int) -> None:
        if time % self.grid.step_seconds:
            step = format_duration(self.grid.step_seconds)
            raise InputError(f"{format_time(time)} is not the start of a step of {step}")

    def _take_news(self, now: int) -> tuple[Price, ...]:
        """Plans and prices come first, since they explain the readings. Returns the prices."""
        intervals: dict[int, Interval] = {}
        prices: list[Price] = []
        changed_from = now
        for news in self.queue.release(now):
            match news:
                case Interval():
                    intervals[news.start] = news
                case WeatherRun():
                    self.weather.receive(news, self.end)
                case ProviderRun():
                    self.providers.receive(news, now)
                case OutagePlan():
                    changed_from = min(changed_from, self.availability.receive(news, now))
                    self.providers.revision += 1  # What they allow for may have changed.
                case PriceList():
                    prices += news.prices
        if prices:
            self.bidder.take_prices(prices)
            changed_from = min(changed_from, self.availability.plan_stops(self.bidder.stops(), now))
        self.weather.advance(now)
        self.observations.advance(now)
        if changed_from < now:
            self.observations.reconsider(changed_from)
        for start in sorted(intervals):
            self.observations.take(intervals[start], self.model.expected)
        return tuple(prices)

    def _forecast(self, prices: tuple[Price, ...]) -> Forecast:
        settings, observations = self.settings, self.observations
        now, capacity, outcomes = observations.end, settings.capacity, tuple(observations.outcomes)
        is_dead = observations.silent_seconds > settings.stale_after_seconds
        is_stale, period = is_dead and not self._has_runs(), settings.refit_seconds
        self.owes_refit = now // period > self.refitted_at // period and bool(
            outcomes or not is_stale
        )
        if is_stale:
            reasons = [Reason.NO_DATA, *[Reason.SUSPECT_FEED] * self.diagnosis.is_raised]
            return Forecast.stale(now, *reasons, outcomes=outcomes, prices=prices)

        window, reasons = self._window()
        prediction = self.model.predict(window)
        edges, possible = now + self._edges, prediction.points
        if prediction.storm is not None:
            possible = mixture(np.zeros_like(possible), possible, prediction.storm)
        coming = self.availability.over(edges)
        ceiling = coming.ceiling[:, None] if coming else 1.0
        shares = bound_mean(coming.apply(possible) if coming else possible, ceiling)
        points = settings.rounded(shares * capacity, ceiling * capacity)
        sources = self.weather.issue_times(prediction.sources, now) if prediction.sources else ()
        weather_gaps = self._gaps(prediction.weather_reach, self.weather, edges)
        reasons += self._reasons_of(prediction, sources, weather_gaps)
        newest = observations.newest_outcome()
        feed = (settings.quantity,) if window.has_feed else ()
        return Forecast(
            issued_at=now,
            status=_status(prediction, reasons),
            mean=points[:, MEAN],
            quantiles=points[:, QUANTILES],
            reasons=tuple(reasons),
            inputs=(*feed, *prediction.inputs, *["outages"] * bool(coming)),
            reporting=observations.newest.reporting if newest and observations.newest else 0.0,
            refitted=self.owes_refit,
            weather=sources,
            newest=newest,
            potential=self._potential(possible, coming),
            edges=edges,
            warnings=_storm_warnings(prediction.storm, edges),
            # These give no reason, since a daily run ends before the horizon for hours on end.
            provider_gaps=self._gaps(prediction.run_reach, self.providers, edges),
            weather_gaps=weather_gaps,
            outcomes=outcomes,
            prices=prices,
            providers=self.providers.points(now) if self.providers.names else {},
        )

    def _has_runs(self) -> bool:
        reach = max(self.weather.reaches_until, self.providers.reaches_until)
        return reach > self.observations.end and bool(self.model.run_views)

    def _window(self) -> tuple[Window, list[Reason]]:
        """What the model may know, and what is wrong with the feed."""
        observations, now = self.observations, self.observations.end
        reasons, silent_seconds = observations.reasons(), observations.silent_seconds
        patience = self.settings.stale_after_seconds
        if silent_seconds and self._has_runs():
            patience = min(patience, FILLED_SECONDS)
        if self.diagnosis.is_raised:
            reasons += [Reason.SUSPECT_FEED, Reason.NO_FEED]
        elif silent_seconds:
            reasons.append(Reason.NO_FEED if silent_seconds > patience else Reason.INPUT_FILLED)
        is_held_back = Reason.NO_FEED not in reasons and observations.is_held_back
        has_feed = Reason.NO_FEED not in reasons and not is_held_back
        window = Window(
            now,
            *observations.window(),
            has_feed=has_feed,
            is_fresh=observations.is_fresh,
            at_least=observations.at_least() if is_held_back else 0.0,
            extras=observations.extras() if has_feed else {},
            late=observations.history.late,
            weather=self.weather if self.weather.names else None,
            providers=self.providers if self.providers.names else None,
            in_service=self._in_service if self.availability.announced else None,
        )
        return window, reasons

    def _reasons_of(
        self,
        prediction: Prediction,
        sources: tuple[tuple[str, int], ...],
        weather_gaps: tuple[Period, ...],
    ) -> list[Reason]:
        now, reasons = self.observations.end, []
        if prediction.member_failed:
            reasons.append(Reason.MEMBER_FAILED)
        if sources and all(now - at > OLD_AFTER_SECONDS for _, at in sources):
            reasons.append(Reason.WEATHER_OLD)
        if weather_gaps:
            reasons.append(Reason.NO_WEATHER)
        return reasons

    def _gaps(
        self, reach: Mask | None, runs: WeatherSources | Providers, edges: Indices
    ) -> tuple[Period, ...]:
        """What lies out of `reach`, at a site that still gets such runs."""
        if reach is None or runs.reaches_until <= self.observations.end - RUNS_MISSED_SECONDS:
            return ()
        return Period.where(~reach, edges)

    def _potential(self, possible: Array, coming: Restrictions | None) -> Potential | None:
        if not self.availability.is_told:
            return None
        coming = coming or Restrictions.none(len(possible))
        shares = np.array([possible[:, MEAN], coming.available, coming.ceiling])
        capacity = self.settings.capacity
        return Potential(*self.settings.rounded(shares * capacity, capacity))

    def _in_service(self, edges: Indices) -> Array:
        return self.availability.planned(edges).available

    def _restrictions(self, edges: Indices) -> Restrictions:
        return self.availability.over(edges) or Restrictions.none(len(edges) - 1)


def _status(prediction: Prediction, reasons: list[Reason]) -> Status:
    if not prediction.trained and not prediction.member_failed:
        return Status.WARMING_UP
    return Status.DEGRADED if reasons else Status.OK


def _storm_warnings(chances: Array | None, edges: Indices) -> tuple[StormWarning, ...]:
    if chances is None:
        return ()
    changes = np.diff(chances >= WARNED_FROM_CHANCE, prepend=False, append=False)
    return tuple(
        StormWarning(int(edges[first]), int(edges[end]), round(float(chances[first:end].max()), 2))
        for first, end in np.flatnonzero(changes).reshape(-1, 2)
    )
