"""What a backtest's schedules would have cost and earned, beside the other ways of filing."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import nan
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.distribution import P10, P90
from streamcast.engine.events import PriceList
from streamcast.engine.market.blocks import Block
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.schedules.export import UploadRow, upload_rows
from streamcast.engine.schedules.settlement import (
    FILED,
    MEAN,
    OURS,
    PROVIDER,
    Prices,
    Settlement,
    Track,
    settle,
    split_cost,
)
from streamcast.evaluation.scoring import Backtest
from streamcast.ingest.series import FILED_COLUMN, Series
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR

PERSISTENCE = "persistence"

_SHOWN_SECONDS = 4 * DAY
_CURVE_POINTS = 200
_START = attrgetter("start")


def filed_track(series: Series) -> Track | None:
    """What the farm really filed, if its file says."""
    filed = series.further.get(FILED_COLUMN)
    return None if filed is None else Track.regular(series.start, series.step_seconds, filed)


def total_track(parts: Sequence[Track | None]) -> Track | None:
    """None unless all are there."""
    tracks = [track for track in parts if track]
    if len(tracks) < len(parts):
        return None
    edges = tracks[0].edges
    return Track(edges, np.sum([track.means(edges[:-1], edges[1:]) for track in tracks], axis=0))


class Blocks(NamedTuple):
    """In kW, with an entry for each block."""

    starts: Indices
    ends: Indices
    output: Array
    quantiles: Array
    values: Mapping[str, Array]
    """What each way of filing would have filed."""

    def take(self, rows: Indices) -> "Blocks":
        values = {way: kw[rows] for way, kw in self.values.items()}
        starts, ends = self.starts[rows], self.ends[rows]
        return Blocks(starts, ends, self.output[rows], self.quantiles[rows], values)


@dataclass(frozen=True)
class ScheduleResult:
    """Of the blocks after the warm-up that were wholly metered. Its size is bounded."""

    settings: ScheduleSettings
    blocks: int
    missed_gates: int
    provided: Mapping[str, float]
    """The share of the fixed blocks for which each provider had a value at the gate."""
    hours: float
    energy_kwh: float
    inside_80: float
    """The share of blocks within their 80% band. A tie, as in a calm, counts as its level."""
    times: Array
    costs: Mapping[str, Array]
    """By way of filing, the cost under the schedule's rule until each of `times`."""
    last_blocks: Blocks
    money: Mapping[str, Mapping[str, Any]]
    """By way of filing, as `Settlement.summary` gives it. Empty without prices."""
    split: Mapping[str, Mapping[str, float]]
    """For a portfolio, each site's part of the "cost" and of the "imbalance_cost"."""

    def loss(self, way: str) -> float:
        """The cost for each kWh produced or, under squared error, the RMSE in kW."""
        if way not in self.costs or not self.blocks:
            return nan
        cost = float(self.costs[way][-1])
        if self.settings.rule.is_squared:
            return float(np.sqrt(cost / self.hours))
        return cost / self.energy_kwh if self.energy_kwh > 0 else nan


class Accounts:
    """Settles the schedules of one backtest."""

    def __init__(
        self,
        backtest: Backtest,
        prices: Sequence[PriceList] = (),
        filed: Track | None = None,
        sites: Mapping[str, Track] | None = None,
    ) -> None:
        """`sites` has the output of each of a portfolio's sites."""
        known, step = backtest.measurements, backtest.settings.step_seconds
        self._backtest, self._filed, self._sites = backtest, filed, sites
        self._prices = Prices.of([price for each in prices for price in each.prices])
        self._has_prices = bool(prices)
        first = int(backtest.issued_at[0]) - step
        self._output = Track.regular(first, step, np.where(known.is_sound, known.values, nan))
        self._metered = Track.regular(first, step, np.where(known.is_metered, known.values, nan))
        self._available = Track.regular(first, step, known.available)

    def earned(self, schedule: str) -> Array | None:
        """For every block, those of the warm-up too. None without prices."""
        blocks = self._backtest.blocks[schedule]
        return self._settle(blocks).earned[OURS] if self._has_prices else None

    def results(self) -> tuple[ScheduleResult, ...]:
        return tuple(map(self._result, self._backtest.settings.schedules))

    def last_upload(self, schedule: ScheduleSettings) -> list[UploadRow]:
        """The last local day that is wholly fixed, or else the last that has a block."""
        settings, blocks = self._backtest.settings, self._backtest.blocks

        def fixed(name: str, start: int, end: int) -> list[Block]:
            first, last = (bisect_left(blocks[name], time, key=_START) for time in (start, end))
            return blocks[name][first:last]

        if not (own := blocks[schedule.id]):
            return []
        last = datetime.fromtimestamp(own[-1].start, schedule.calendar(settings.timezone).zone)
        days = [upload_rows(settings, schedule, last.date() - timedelta(n), fixed) for n in (0, 1)]
        return next((rows for rows in days if all(None not in row for row in rows)), days[0])

    def _settle(self, blocks: Sequence[Block]) -> Settlement:
        return settle(blocks, self._metered, self._prices, self._filed)

    def _result(self, schedule: ScheduleSettings) -> ScheduleResult:
        backtest = self._backtest
        fixed = [b for b in backtest.blocks[schedule.id] if b.issued_at >= backtest.score_from]
        rows, blocks = self._comparable(fixed)
        hours, output = (blocks.ends - blocks.starts) / HOUR, blocks.output
        available = self._available.means(blocks.starts, blocks.ends)
        costs = {
            way: schedule.rule.hourly_cost(output, kw, available) * hours
            for way, kw in blocks.values.items()
        }
        settlement, split = self._settle(fixed), {}
        money = settlement.summary()
        if self._sites and not schedule.rule.is_squared:
            split["cost"] = split_cost([fixed[row] for row in rows], costs[OURS], self._sites)
        if self._sites and money:
            split["imbalance_cost"] = split_cost(fixed, settlement.imbalance_cost(), self._sites)
        outcomes, quantiles = output.clip(min=0)[:, None], blocks.quantiles
        below = np.where(np.isclose(outcomes, quantiles), LEVELS, outcomes < quantiles)
        drawn = np.linspace(0, len(rows) - 1, min(len(rows), _CURVE_POINTS)).round().astype(int)
        is_recent = blocks.ends > blocks.ends.max(initial=0) - _SHOWN_SECONDS
        provided = Counter(name for block in fixed for name in block.providers or ())
        names = sorted({row.provider for row in backtest.league} | {*provided}) if fixed else ()
        return ScheduleResult(
            schedule,
            blocks=len(rows),
            missed_gates=backtest.missed_gates[schedule.id],
            provided={name: provided[name] / len(fixed) for name in names},
            hours=float(hours.sum()),
            energy_kwh=float(output @ hours),
            inside_80=float((below[:, P90] - below[:, P10]).mean()) if len(rows) else nan,
            times=blocks.ends[drawn].astype(float),
            costs={way: cost.cumsum()[drawn] for way, cost in costs.items()},
            last_blocks=blocks.take(np.flatnonzero(is_recent)),
            money=money,
            split=split,
        )

    def _comparable(self, fixed: Sequence[Block]) -> tuple[Indices, Blocks]:
        """Those on which every way of filing can be scored, with their places."""
        times = np.array([(b.start, b.end, b.issued_at) for b in fixed], np.int64).reshape(-1, 3)
        figures = np.array([(b.value, b.mean, *b.quantiles) for b in fixed], float)
        (starts, ends, issued_at), figures = times.T, figures.reshape(-1, 2 + len(LEVELS))
        output, values = self._output.means(starts, ends), {OURS: figures[:, 0]}
        is_scored = ~np.isnan(output)
        filed = self._filed.means(starts, ends) if self._filed else np.full(len(fixed), nan)
        if (is_filed := is_scored & ~np.isnan(filed)).any():
            values[FILED], is_scored = filed, is_filed
        for name in sorted({name for block in fixed for name in block.providers or ()}):
            theirs = np.array([(block.providers or {}).get(name, nan) for block in fixed])
            if 2 * np.isnan(theirs).sum() < len(theirs):
                values[PROVIDER + name] = np.where(np.isnan(theirs), values[OURS], theirs)
        values |= {MEAN: figures[:, 1], PERSISTENCE: self._newest_known(issued_at)}
        rows = np.flatnonzero(is_scored)
        return rows, Blocks(starts, ends, output, figures[:, 2:], values).take(rows)

    def _newest_known(self, times: Indices) -> Array:
        backtest = self._backtest
        rows = np.flatnonzero(~np.isnan(backtest.values))
        known_at = backtest.issued_at[rows] + backtest.feed_delay_seconds
        newest = np.r_[0, backtest.values[rows]][known_at.searchsorted(times, "right")]
        return np.asarray(newest.clip(min=0))
