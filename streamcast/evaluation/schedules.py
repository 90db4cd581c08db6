"""What a schedule would have cost, beside the alternatives, all on the same blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.distribution import P10, P90
from streamcast.engine.forecast import Block
from streamcast.engine.schedules.export import write_blocks as write_schedule
from streamcast.evaluation.scoring import Backtest
from streamcast.ingest.series import Series
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.models.interface import LEVELS
from streamcast.times import HOUR

OURS, FILED, MEAN, PERSISTENCE = "streamcast", "filed", "mean", "persistence"
FILED_COLUMN = "schedule_kw"
__all__ = ["write_schedule"]


@dataclass(frozen=True)
class Track:
    """Values in kW on a regular grid, with NaN where one is missing."""

    start: int
    step_seconds: int
    values: Array

    @staticmethod
    def total(parts: "Sequence[Track | None]") -> "Track | None":
        """On the first one's grid. None unless all are there."""
        tracks = [track for track in parts if track]
        if len(tracks) < len(parts):
            return None
        start, step = tracks[0].start, tracks[0].step_seconds
        starts = start + step * np.arange(float(len(tracks[0].values)))
        return Track(start, step, np.sum([t.means(starts, starts + step) for t in tracks], axis=0))

    def means(self, starts: Array, ends: Array) -> Array:
        """Over any periods; NaN for one that a missing value touches, or that reaches outside."""
        edges = self.start + self.step_seconds * np.arange(len(self.values) + 1)

        def total(values: Array) -> Array:
            running = np.r_[0, values.cumsum()]
            until_end, until_start = np.interp([ends, starts], edges, running, nan, nan)
            return np.asarray(until_end - until_start)

        means = total(np.nan_to_num(self.values)) * self.step_seconds / (ends - starts)
        return np.where(total(np.isnan(self.values).astype(float)) == 0, means, nan)

    def newest(self, times: Array) -> Array:
        """The last value that was known at each time."""
        known = np.flatnonzero(~np.isnan(self.values))
        ended = (times - self.start) // self.step_seconds
        return np.asarray(np.r_[0, self.values[known]][np.searchsorted(known, ended)])


@dataclass(frozen=True)
class Meter:
    """What happened at a site or in a portfolio."""

    output: Track
    """Only where it is fit to be scored."""
    available: Track
    readings: Track
    """Every value, as persistence would file it."""
    filed: Track | None


@dataclass(frozen=True)
class ScheduleResult:
    """Every array has one entry for each scored block."""

    settings: ScheduleSettings
    ends: Array
    hours: Array
    output_kw: Array
    quantiles_kw: Array
    values_kw: Mapping[str, Array]
    """What each way of filing would have filed."""
    costs: Mapping[str, Array]
    missed_gates: int

    @property
    def energy_kwh(self) -> float:
        return float(self.output_kw @ self.hours)

    def loss(self, name: str) -> float:
        """The cost for each kWh produced or, under squared error, the RMSE in kW."""
        if name not in self.costs or not len(self.ends):
            return nan
        if self.settings.rule.is_squared:
            return float(np.sqrt(self.costs[name].sum() / self.hours.sum()))
        return float(self.costs[name].sum()) / self.energy_kwh if self.energy_kwh > 0 else nan

    @property
    def inside_80(self) -> float:
        """The share of blocks within their 80% band. A tie, as in a calm, counts as its level."""
        outcomes, quantiles = self.output_kw.clip(min=0)[:, None], self.quantiles_kw
        below = np.where(np.isclose(outcomes, quantiles), LEVELS, outcomes < quantiles)
        return float((below[:, P90] - below[:, P10]).mean()) if len(below) else nan


def filed_track(series: Series) -> Track | None:
    filed = series.further.get(FILED_COLUMN)
    return None if filed is None else Track(series.start, series.step_seconds, filed)


def settle_schedules(backtest: Backtest, filed: Track | None) -> tuple[ScheduleResult, ...]:
    known, step = backtest.measurements, backtest.settings.step_seconds
    sound = np.where(known.is_sound, known.values, np.nan)
    start = int(backtest.issued_at[0]) - step
    output, available, readings = (
        Track(start, step, values) for values in (sound, known.available, known.values)
    )
    meter = Meter(output, available, readings, filed)
    return tuple(
        score_schedule(
            each, backtest.blocks[each.id], meter, backtest.score_from, backtest.missed_gates[each.id]
        )
        for each in backtest.settings.schedules
    )


def score_schedule(
    settings: ScheduleSettings, blocks: Sequence[Block], meter: Meter, since: int, missed_gates: int
) -> ScheduleResult:
    """Of the blocks that were fixed from `since` on, and were wholly metered."""
    rows = [(b.start, b.end, b.issued_at, b.value, b.mean, *b.quantiles) for b in blocks]
    table = np.array(rows, dtype=float).reshape(-1, 5 + len(LEVELS))
    starts, ends, issued_at, value, mean, *quantiles = table.T
    output, available = meter.output.means(starts, ends), meter.available.means(starts, ends)
    is_scored = (issued_at >= since) & ~np.isnan(output)
    values = {OURS: value}
    if meter.filed and (~np.isnan(filed := meter.filed.means(starts, ends)) & is_scored).any():
        values[FILED] = filed
        is_scored &= ~np.isnan(filed)
    values |= {MEAN: mean, PERSISTENCE: meter.readings.newest(issued_at).clip(min=0)}
    hours = (ends - starts) / HOUR
    return ScheduleResult(
        settings,
        ends[is_scored],
        hours[is_scored],
        output[is_scored],
        np.transpose(quantiles)[is_scored],
        {name: kw[is_scored] for name, kw in values.items()},
        {
            name: (settings.rule.per_hour(output - kw, available) * hours)[is_scored]
            for name, kw in values.items()
        },
        missed_gates,
    )
