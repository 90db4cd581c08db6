"""A whole model: views -> combiner -> calibrator, and the ledger that the last two learn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from math import isnan

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.decompose.interface import Backend
from streamcast.models import views
from streamcast.models.calibrator import Calibrator
from streamcast.models.catalog import recipes_used
from streamcast.models.climatology import TYPICAL_CLIMATES, Climatology
from streamcast.models.combiner import Combiner
from streamcast.models.interface import FINE_SECONDS, Grid, Memory, Prediction, Window
from streamcast.models.ledger import Examples, Ledger
from streamcast.models.power.members import OnlineDesign
from streamcast.models.power.view import BASELINES, PowerView
from streamcast.models.providers import ProviderView
from streamcast.models.published.recipe import Recipe
from streamcast.models.views import (
    CARRIED,
    EXPERIENCE,
    EXPLAINED,
    HAS_RUNS,
    LEAD_HOURS,
    PATTERN,
    POSITION,
    STORM,
    STORMY,
)
from streamcast.models.weather.view import WeatherView
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

WARM_UP_SECONDS = 2 * DAY
RECORDS_PER_LEAD = 4
"""Errors at a lead change little from one issue to the next, so it is recorded only this often,
but at least hourly within two days."""
FAR_RECORD_SECONDS = 5 * HOUR
"""No divisor of a day, so that every hour of the day and every age of a run is met."""
_WEATHER_SKILL = views.WEATHER + views.SKILL
GROWN_UP_HOURS = 60 * 24
STORM_PRESENT_HOURS = 3.0
"""How long a farm that runs through a forecast storm is taken to go on doing so."""
_OWN, _TAUGHT = np.indices((views.PATTERNS, views.PATTERNS))
_TEACHES = (_OWN & _TAUGHT == _TAUGHT) & ((_TAUGHT != 0) | (_OWN == 0))
"""Whether a row of one pattern teaches another pattern."""


@dataclass(frozen=True, slots=True)
class ModelOptions:
    grid: Grid
    memory_seconds: int
    backend: Backend
    seed: int
    design: OnlineDesign
    quantity: str
    cut_out_ms: float


class Model(Stateful):
    saved = (
        "climatology", "power", "weather", "providers", "ledger", "combiner", "calibrator",
        "learned_at", "seconds_learned", "seconds_fed", "rows",
    )  # fmt: skip

    def __init__(
        self, names: Sequence[str], options: ModelOptions, recipes: Mapping[str, Recipe]
    ) -> None:
        """`names` are those of the models that together make up the view of recent power."""
        self.grid = grid = options.grid
        memory, quantity = Memory.of(options.memory_seconds, grid), options.quantity
        self.climatology = Climatology(grid, memory, TYPICAL_CLIMATES[quantity])
        self.power = PowerView(
            recipes_used(names, recipes),
            grid,
            memory,
            options.design,
            options.backend,
            options.seed,
        )
        self.weather = WeatherView(
            grid, memory, quantity, options.cut_out_ms, options.design.weather, options.seed
        )
        self.providers = ProviderView(grid, memory, options.design.weather.band_hours)
        is_baseline = set(names) <= set(BASELINES)
        self.run_views = () if is_baseline else (self.weather, self.providers)
        """A baseline is a yardstick, so nothing is mixed into it."""
        self.ledger = Ledger(grid.step_seconds)
        self.combiner, self.calibrator = Combiner(grid, memory), Calibrator(grid, memory)
        self.learned_at = 0
        """When every part last learned from all outcomes so far."""
        self.seconds_learned = self.seconds_fed = 0
        self.rows: Array = np.empty((0, views.WEATHER))
        """Of the newest forecast, at its learned leads."""
        self._graded, self._periods = grid.graded, _record_periods(grid)
        self._lead_hours = grid.lead_hours

    def expected(self, start: int) -> float:
        """What the runs alone promised for an interval that has just ended, or NaN."""
        power = self.providers.expected(start)
        return self.weather.expected(start) if isnan(power) else power

    def predict(self, window: Window) -> Prediction:
        """Call at most once for each issue time, in order."""
        run_views = [view for view in self.run_views if view.runs(window)]
        width = run_views[-1].column + views.RUN_WIDTH if run_views else views.WEATHER
        rows = np.zeros((len(self._lead_hours), width))
        _begin_rows(rows, self._graded.position, self._lead_hours, self.weather.networks.hours)
        self.climatology.predict(window, rows)
        has_power = self.power.predict(window, rows)
        answered = [view for view in run_views if view.predict(window, rows)]
        patterns = _patterns_among(rows)
        means = self.combiner.combine(rows, patterns)
        self.climatology.carry_on(window, rows, means)
        has_weather = self.weather in answered
        storm = self._storm(window) if has_weather else None
        if storm is not None:
            rows[:, STORM] = storm
        self._record(window, rows)
        self.seconds_fed += has_power * self.grid.step_seconds
        is_trained = self.power.is_trained if has_power else True
        return Prediction(
            points=self.calibrator.points(rows, patterns, means),
            storm=storm,
            trained=is_trained and max(self.seconds_learned, self.seconds_fed) >= WARM_UP_SECONDS,
            member_failed=has_power and self.power.has_failed,
            inputs=(*self.power.inputs_used * has_power, *[view.name for view in answered]),
            weather_reach=rows[:, _WEATHER_SKILL] > 0 if self.weather in run_views else None,
            sources=self.weather.sources_used if has_weather else (),
            run_reach=rows[:, PATTERN] > views.HAS_POWER if self.providers in run_views else None,
        )

    def refit(self, window: Window, doubtful_steps: int = 0) -> None:
        """The newest `doubtful_steps` may be wrong, and must not discredit runs that show it."""
        if is_daily := window.issued_at // DAY != self.learned_at // DAY:
            self.learned_at = window.issued_at
        self.climatology.refit(window, is_daily=is_daily)
        self.power.refit(window, is_daily=is_daily)
        is_sure = window.measured.copy()
        is_sure[max(len(is_sure) - doubtful_steps, 0) :] = False
        sure = window._replace(measured=is_sure)
        for view in self.run_views:
            view.refit(sure, is_daily=is_daily)
        # A day's rows of runs cost little more than an hour's.
        has_runs = self.ledger.rows.shape[1] > views.WEATHER
        if (is_daily or not has_runs) and (examples := self.ledger.settle(window)):
            for batch in examples.by_day():
                self._learn(batch)

    def failures(self) -> dict[str, int]:
        """How often each member of the ensemble has failed."""
        return self.power.failures()

    def view_weights(self) -> dict[str, Array]:
        """Of each view in the newest forecast, at each point."""
        if not len(self.rows):
            return {}
        names = (view.name for view in (self.climatology, self.power, self.weather, self.providers))
        interpolation, weights = self.grid.graded.interpolation, self.combiner.weights(self.rows)
        named = zip(names, weights.values(), strict=True)
        return {name: interpolation @ weights for name, weights in named if weights.any()}

    def _storm(self, window: Window) -> Array | None:
        if not self.weather.storm.any():
            return None
        chances = self.weather.storm_chances(window.issued_at)
        present, ahead = chances[0], chances[1:]
        if window.has_feed and window.values[-1] > 0.5:
            disproved = present * np.exp(-self.grid.lead_hours / STORM_PRESENT_HOURS)
            ahead = np.maximum(ahead - disproved, 0)
        return ahead if ahead.any() else None

    def _record(self, window: Window, rows: Array) -> None:
        graded, now = self._graded, window.issued_at
        self.rows = rows.take(graded.places, axis=0)
        if window.is_fresh or not window.has_feed:
            # A step later each day, since power may behave differently on the hour.
            phase = now - now // DAY * self.grid.step_seconds
            self.ledger.record_due(now, graded.offsets, self.rows, phase, self._periods)

    def _learn(self, examples: Examples) -> None:
        """A row teaches its own pattern, and each that it would have had if a view had failed."""
        usual = examples.rows[:, STORM] < STORMY
        rows, outcomes = examples.rows[usual], examples.outcomes[usual, 0].clip(0, 1)
        rows[np.isnan(rows)] = 0
        leads, own = rows[:, POSITION].astype(int), rows[:, PATTERN].astype(int)
        hours = self._periods[leads] / HOUR
        self.seconds_learned += self.grid.step_seconds * int(np.count_nonzero(leads == 0))
        for pattern in _patterns_taught(_patterns_among(rows)):
            teaches = _TEACHES[own, pattern]
            taught, weights = rows[teaches], hours[teaches]
            if pattern & views.HAS_WEATHER:
                weights *= self._likeness(taught[:, EXPERIENCE])
            self._drop_other_views(taught, pattern)
            # The mean is that of the weights before they learn from these rows, as it is live.
            means = (self.combiner.combine(taught, 1 << pattern) + taught[:, CARRIED]).clip(0, 1)
            self.calibrator.learn(pattern, taught, means, outcomes[teaches], weights)
            self.combiner.learn(pattern, taught, outcomes[teaches], weights)

    def _drop_other_views(self, rows: Array, pattern: int) -> None:
        if len(wider := (rows[:, PATTERN] != pattern).nonzero()[0]):
            rows[wider, PATTERN], rows[wider, CARRIED] = pattern, 0
            if not pattern & HAS_RUNS:
                lead_hours = rows[wider, LEAD_HOURS]
                rows[wider, EXPLAINED] = np.exp(-2 * lead_hours / self.climatology.decay_hours)

    def _likeness(self, experience: Array) -> Array:
        """What the networks got wrong before a month of outcomes came, they no longer do."""
        then, now = (
            np.minimum(hours, GROWN_UP_HOURS) + 24
            for hours in (experience, self.weather.networks.hours)
        )
        return np.asarray((then / now) ** 2)


def _record_periods(grid: Grid) -> Indices:
    """For each learned lead, in seconds."""
    leads, step = grid.graded.hours * HOUR, grid.step_seconds
    seconds = np.where(
        leads > FINE_SECONDS, FAR_RECORD_SECONDS, np.minimum(leads / RECORDS_PER_LEAD, HOUR)
    )
    return np.asarray(step * np.maximum(seconds // step, 1), np.int64)


@cache
def _patterns_taught(patterns: int) -> tuple[int, ...]:
    """By rows with those patterns, which are the bits that are set."""
    return tuple(_TEACHES[[*views.each_pattern(patterns)]].any(axis=0).nonzero()[0].tolist())


@kernel
def _begin_rows(rows: Matrix, positions: Vector, lead_hours: Vector, experience: float) -> None:
    for lead in range(len(rows)):
        row = rows[lead]
        row[POSITION], row[LEAD_HOURS] = positions[lead], lead_hours[lead]
        row[EXPERIENCE] = experience


@kernel
def _patterns_among(rows: Matrix) -> int:
    patterns = 0
    for lead in range(len(rows)):
        patterns |= 1 << int(rows[lead, PATTERN])
    return patterns
