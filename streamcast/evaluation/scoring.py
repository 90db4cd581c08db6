"""Scores forecasts as they stream past, so that memory holds only those that await outcomes."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.forecast import Forecast, Outcome, Status
from streamcast.engine.market.blocks import Block
from streamcast.engine.scenarios import ramp_events, ramp_steps
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.scores import (
    ERROR_COLUMNS,
    ErrorSums,
    League,
    LeagueRow,
    RampSums,
    error_terms,
    ramp_terms,
)
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import SourceSnapshot
from streamcast.models.interface import LEVELS, Grid
from streamcast.times import DAY, HOUR

Keep = Literal["all", "means", "charted", "nothing"]
"""Which forecasts stay in memory once they are scored. "charted" is the leads of a report."""

MAPE_FROM_SHARE = 0.05
"""Percentage errors have no bound near zero, so smaller outcomes are left out of MAPE."""

_BATCH_ROWS = 128
_RESTATED_WITHIN_SECONDS = DAY
"""An outcome may turn out to be sound this much later."""


def charted_leads(grid: Grid) -> list[int]:
    return sorted({0, min(grid.steps(HOUR), grid.leads) - 1, grid.leads - 1})


@dataclass(frozen=True)
class Measurements:
    """One row for each step, in the site's unit, with NaN where a value is missing."""

    values: Array
    available: Array
    is_sound: Mask
    """False where the value is missing, partial, curtailed or suspect. It is then no outcome."""
    is_metered: Mask
    """The same, but true where it is only curtailed. That is what the market settles."""
    persistence: Array
    """The value, where it was sound and known at the end of its step."""
    last: Array
    """The step's newest reading, where readings are finer than the step."""

    @classmethod
    def unknown(cls, rows: int) -> Self:
        values, available, persistence, last = np.full((4, rows), np.nan)
        is_sound, is_metered = np.zeros((2, rows), bool)
        return cls(values, available, is_sound, is_metered, persistence, last)

    def ahead(self, rows: slice, edges: Indices) -> Array:
        """What followed each row, as the means between `edges`, which count steps from its end."""
        count, coming = rows.stop - rows.start, slice(rows.start + 1, rows.stop + edges[-1])
        sound = np.full(count - 1 + edges[-1], np.nan)
        known = np.where(self.is_sound[coming], self.values[coming], np.nan)
        sound[: len(known)] = known
        steps = np.lib.stride_tricks.sliding_window_view(sound, edges[-1])
        return np.asarray(np.add.reduceat(steps, edges[:-1], axis=1) / np.diff(edges))


class Batch(NamedTuple):
    """The forecasts of some rows, with NaN where none was issued."""

    rows: slice
    mean: Array
    """Shape (rows, leads)."""
    quantiles: Array | None
    """Shape (rows, leads, levels)."""
    providers: Mapping[str, Array]
    """Each is shaped like `mean`."""


class Example(NamedTuple):
    """One whole forecast, with what followed."""

    squared_error: float
    row: int
    mean: Array
    quantiles: Array | None
    outcomes: Array


class Sums:
    """All that the scores of a period follow from. Each array has the leads as its first axis."""

    def __init__(self, settings: ForecastSettings, rows: int) -> None:
        leads = settings.grid.leads
        self.settings = settings
        self.table = np.zeros((leads, ERROR_COLUMNS))
        self.relative = np.zeros((leads, 2))
        """The count of sizeable outcomes, and the sum of their relative errors."""
        self.last_squared = np.zeros(leads)
        """The squared errors of repeating the last reading, on the samples of persistence."""
        self.squared_errors = np.full(rows, np.nan)
        """For each issue, the mean over its scored leads, in shares of capacity."""
        self.medians: list[Example] = []
        """Of each batch."""
        self.worst: Example | None = None

    def add(self, batch: Batch, measurements: Measurements) -> None:
        settings, capacity, rows = self.settings, self.settings.capacity, batch.rows
        outcomes = measurements.ahead(rows, settings.grid.edges // settings.step_seconds)
        squares = ((batch.mean - outcomes) / capacity) ** 2
        is_scored = ~np.isnan(squares)
        counts = is_scored.sum(axis=1)
        self.squared_errors[rows] = np.nansum(squares, axis=1) / np.where(counts, counts, np.nan)

        points = np.zeros((*squares.shape, 1 + len(LEVELS)))
        points[..., 0] = batch.mean
        if batch.quantiles is not None:
            points[..., 1:] = batch.quantiles
        persistence = measurements.persistence[rows, None]
        terms = error_terms(points / capacity, persistence / capacity, outcomes / capacity)
        self.table += terms.sum(axis=0)

        is_sizeable = is_scored & (outcomes >= MAPE_FROM_SHARE * capacity)
        relative = np.abs(batch.mean / np.where(is_sizeable, outcomes, np.nan) - 1)
        self.relative += np.c_[is_sizeable.sum(axis=0), np.nansum(relative, axis=0)]
        last = measurements.last[rows, None]
        last = np.where(np.isnan(last + persistence), persistence, last)
        self.last_squared += np.nansum(((last - outcomes) / capacity) ** 2, 0, where=is_scored)
        self._pick_examples(batch, outcomes, np.flatnonzero(is_scored.all(axis=1)))

    def _pick_examples(self, batch: Batch, outcomes: Array, complete: Indices) -> None:
        def example(place: int) -> Example:
            quantiles = None if batch.quantiles is None else batch.quantiles[place].copy()
            row, mean = batch.rows.start + place, batch.mean[place].copy()
            return Example(errors[place], row, mean, quantiles, outcomes[place].copy())

        errors = self.squared_errors[batch.rows]
        if ranked := complete[errors[complete].argsort()].tolist():
            self.medians.append(example(ranked[len(ranked) // 2]))
            if not self.worst or errors[ranked[-1]] > self.worst.squared_error:
                self.worst = example(ranked[-1])


@dataclass(frozen=True)
class Backtest:
    """One row for each step, with the forecast issued at its end, in the site's unit."""

    settings: ForecastSettings
    issued_at: Indices
    measurements: Measurements
    score_from: int
    """Forecasts issued before this time are the warm-up, and are not scored."""
    sums: Sums
    mean: Array
    """Shape (rows, kept leads); NaN where no forecast was issued."""
    quantiles: Array | None
    """Shape (rows, kept leads, levels)."""
    kept_leads: list[int]
    has_quantiles: bool = True
    feed_delay_seconds: int = 0
    ramp_chances: Array | None = None
    """Shape (rows, 2): a rise and a fall."""
    statuses: tuple[Status, ...] = ()
    inputs: Mapping[str, int] = field(default_factory=dict)
    """How many forecasts used each input."""
    blocks: Mapping[str, list[Block]] = field(default_factory=dict)
    """Those that were fixed, by the id of their schedule."""
    missed_gates: Mapping[str, int] = field(default_factory=dict)
    league: Sequence[LeagueRow] = ()
    weather: tuple[SourceSnapshot, ...] = ()
    """The weather sources as they stood at the end."""
    notes: tuple[str, ...] = ()
    """What the run assumed, for every output to show."""
    uses_future: bool = False
    """True under the published protocol."""

    @property
    def values(self) -> Array:
        return self.measurements.values

    @property
    def errors(self) -> ErrorSums:
        """Without quantiles, its coverage and calibration mean nothing."""
        return ErrorSums(self.sums.table)

    @property
    def scored_forecasts(self) -> int:
        """Those with an outcome at one lead at least."""
        return int(np.count_nonzero(~np.isnan(self.sums.squared_errors)))

    @cached_property
    def ramps(self) -> RampSums | None:
        if self.ramp_chances is None:
            return None
        settings, measurements = self.settings, self.measurements
        steps = np.arange(ramp_steps(settings.grid) + 1)
        ahead = measurements.ahead(slice(0, len(self.issued_at)), steps)
        changes = (ahead - measurements.persistence[:, None]) / settings.capacity
        rows = ~np.isnan(changes.sum(axis=1) + self.ramp_chances[:, 0])
        rows &= self.issued_at >= self.score_from
        events = ramp_events(changes[rows], settings.ramp_share)
        return RampSums(ramp_terms(self.ramp_chances[rows], events).sum(axis=0))

    def with_means(self, mean: Array) -> "Backtest":
        """Point forecasts of every lead in place of its own, scored on the same outcomes."""
        sums = Sums(self.settings, len(mean))
        first = self.issued_at.searchsorted(self.score_from)
        for rows in _batches(int(first), len(mean)):
            sums.add(Batch(rows, mean[rows], None, {}), self.measurements)
        leads = [*range(mean.shape[1])]
        plain = replace(self, quantiles=None, has_quantiles=False, ramp_chances=None)
        return replace(plain, sums=sums, league=(), mean=mean, kept_leads=leads)


def _batches(first: int, end: int) -> Iterator[slice]:
    return (slice(row, min(row + _BATCH_ROWS, end)) for row in range(first, end, _BATCH_ROWS))


class Scorer:
    """Takes the forecasts of a site or a portfolio in order, and fixes its schedules from them."""

    def __init__(
        self,
        name: str,
        settings: ForecastSettings,
        issue_times: range,
        score_from: int,
        keep: Keep,
        feed_delay_seconds: int = 0,
    ) -> None:
        rows, grid = len(issue_times), settings.grid
        self._settings, self._times, self._score_from = settings, issue_times, score_from
        wait_seconds = settings.horizon_seconds + feed_delay_seconds + _RESTATED_WITHIN_SECONDS
        self._wait_rows, self._feed_delay_seconds = grid.steps(wait_seconds), feed_delay_seconds
        self.measurements = Measurements.unknown(rows)
        self._sums, self._league = Sums(settings, rows), League()
        self._first_scored = min(
            max(-((issue_times[0] - score_from) // grid.step_seconds), 0), rows
        )
        self._coming = deque(
            [*_batches(0, self._first_scored), *_batches(self._first_scored, rows)]
        )
        self._open: dict[int, Forecast] = {}
        """By row, the forecasts of the first of the coming batches."""
        self._waiting = deque[Batch]()

        every_lead = [*range(grid.leads)]
        self._kept = {"charted": charted_leads(grid), "nothing": []}.get(keep, every_lead)
        self._mean = np.full((rows, len(self._kept)), np.nan)
        shape = (*self._mean.shape, len(LEVELS))
        self._quantiles = None if keep == "means" else np.full(shape, np.nan)
        self._ramp_chances = np.full((rows, 2), np.nan)
        self._statuses, self._inputs = [Status.STALE] * rows, Counter[str]()
        self._books = {each.id: ScheduleBook(name, each, settings) for each in settings.schedules}
        self._blocks: dict[str, list[Block]] = {schedule: [] for schedule in self._books}

    def add(self, forecast: Forecast) -> None:
        """One that is issued after the period brings only its outcomes."""
        row = (forecast.issued_at - self._times.start) // self._times.step
        self._measure(forecast.outcomes)
        if row >= len(self._times):
            return
        self._advance(row)
        self._statuses[row] = forecast.status
        if forecast.newest and forecast.newest.is_sound:
            self.measurements.persistence[row] = forecast.newest.value
        if len(forecast.mean):
            self._open[row] = forecast
        for name, book in self._books.items():
            if news := book.take(forecast):
                self._blocks[name] += news.fixed

    def finish(self) -> Backtest:
        self._advance(len(self._times) + self._wait_rows)
        return Backtest(
            settings=self._settings,
            issued_at=np.array(self._times),
            measurements=self.measurements,
            score_from=self._score_from,
            sums=self._sums,
            mean=self._mean,
            quantiles=self._quantiles,
            kept_leads=self._kept,
            feed_delay_seconds=self._feed_delay_seconds,
            ramp_chances=self._ramp_chances,
            statuses=tuple(self._statuses),
            inputs=self._inputs,
            league=self._league.rows(self._settings.capacity),
            blocks=self._blocks,
            missed_gates={name: book.missed_gates for name, book in self._books.items()},
        )

    def _measure(self, outcomes: Iterable[Outcome]) -> None:
        known, times = self.measurements, self._times
        for outcome in outcomes:
            row = (outcome.start - times.start) // times.step + 1
            # As in the daemon's record, the first sound value stands.
            if 0 <= row < len(times) and not known.is_sound[row]:
                known.values[row], known.available[row] = outcome.value, outcome.available
                known.is_sound[row], known.is_metered[row] = outcome.is_sound, outcome.is_metered

    def _advance(self, row: int) -> None:
        while self._coming and self._coming[0].stop <= row:
            self._close(self._coming.popleft())
        while self._waiting and self._waiting[0].rows.stop + self._wait_rows <= row:
            self._score(self._waiting.popleft())

    def _score(self, batch: Batch) -> None:
        self._sums.add(batch, self.measurements)
        if batch.providers:
            edges = self._settings.grid.edges
            outcomes = self.measurements.ahead(batch.rows, edges // self._times.step)
            starts = np.add.outer(self._times[batch.rows], edges[:-1])
            for name, theirs in batch.providers.items():
                self._league.add(name, starts, edges[1:], batch.mean, theirs, outcomes)

    def _close(self, rows: slice) -> None:
        issued, self._open = self._open, {}
        if not issued:
            return
        places, forecasts = np.array([*issued]), issued.values()
        mean = np.full((rows.stop - rows.start, self._settings.grid.leads), np.nan)
        quantiles = np.full((*mean.shape, len(LEVELS)), np.nan)
        mean[places - rows.start] = [forecast.mean for forecast in forecasts]
        quantiles[places - rows.start] = [forecast.quantiles for forecast in forecasts]
        self._ramp_chances[places] = [
            (f.ramps.rise, f.ramps.fall) if f.ramps else (np.nan, np.nan) for f in forecasts
        ]
        self._inputs.update(name for forecast in forecasts for name in forecast.inputs)
        self._mean[rows] = mean[:, self._kept]
        if self._quantiles is not None:
            self._quantiles[rows] = quantiles[:, self._kept]
        if rows.start >= self._first_scored:
            providers = defaultdict[str, Array](lambda: np.full_like(mean, np.nan))
            for row, forecast in issued.items():
                for name, theirs in forecast.providers.items():
                    providers[name][row - rows.start] = theirs
            self._waiting.append(Batch(rows, mean, quantiles, providers))
