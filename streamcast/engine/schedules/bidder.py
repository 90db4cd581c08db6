"""Adds to a forecast all that follows from its quantiles: dependence, ramps, blocks and drafts."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import isnan, nan
from typing import Any

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.dependence import DependenceLearner
from streamcast.engine.distribution import MEAN, QUANTILES
from streamcast.engine.events import Outage, Price
from streamcast.engine.forecast import Forecast, Potential, Ramps, Reason, Status
from streamcast.engine.market.blocks import Block, Slot
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.scenarios import (
    DRAWS,
    FAR_HOURS,
    Dependence,
    RestrictionsFor,
    averages,
    cut_at_points,
    fixed_draws,
    hours_ahead,
    ramp_chances,
    ramp_steps,
)
from streamcast.engine.schedules.settlement import Prices, Track
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LATEST_OUTCOME_SECONDS, LEVELS
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LEARNED_LEVELS = (0.25, 0.75)
"""Imbalance prices have heavy tails and their side is hard to foresee, so bids stay moderate."""
COST_MEMORY_SECONDS = 70 * DAY
"""A side that was dear last week says little of the next, so a shorter memory only adds noise."""
PRIOR_SECONDS = DAY
"""Costs count as equal on both sides for so long, before the first price."""
SPIKE_MEANS = 5.0
"""A deviation's cost counts up to this many times its usual size."""


def bid(
    forecast: Forecast,
    site: ForecastSettings,
    schedule: ScheduleSettings,
    slots: Sequence[Slot],
    levels: Sequence[float] = (),
    restrictions: RestrictionsFor | None = None,
) -> list[Block]:
    """The blocks for those of some consecutive slots that the forecast covers.

    `levels` are those of the quantiles that the prices call for, in equal parts of the UTC day.
    Stated costs overrule them.
    """
    if not (slots := _covered(forecast, slots)):
        return []
    edges, rule = _edges(slots), schedule.rule
    points, available, ceiling = averages(forecast, site.capacity, edges, restrictions)
    chosen = []
    if levels and rule.is_squared:
        chosen = [levels[slot.start % DAY * len(levels) // DAY] for slot in slots]
        values = np.array([*map(_around, chosen, points[:, QUANTILES])])
    else:
        values = rule.best_values(points, available, ceiling)
    figures = site.rounded(np.column_stack([values, points]), ceiling[:, None]).tolist()
    # Nobody would file a provider's value into a stop that is known.
    providers = {
        name: _means_over(forecast.edges, kw, slots).clip(0, ceiling).round(3).tolist()
        for name, kw in forecast.providers.items()
    }
    return [
        Block(
            *(schedule.id, slot.start, slot.end, forecast.issued_at, value, mean, tuple(quantiles)),
            available=round(float(available[n]), 3),
            revision=slot.gate_number if schedule.revises else 0,
            level=chosen[n] if chosen else None,
            providers={name: kw[n] for name, kw in providers.items() if not isnan(kw[n])} or None,
        )
        for n, (slot, (value, mean, *quantiles)) in enumerate(zip(slots, figures, strict=True))
    ]


def _around(level: float, quantiles: Array) -> float:
    """The mean of the quantiles around a level, which is steadier than the one at it."""
    reach = min(level - LEARNED_LEVELS[0], LEARNED_LEVELS[1] - level)
    return float(np.interp([level - reach, level, level + reach], LEVELS, quantiles).mean())


def with_parts(
    sites: Collection[str], edges: Indices, means: Array, ceilings: Array, blocks: Sequence[Block]
) -> tuple[Block, ...]:
    """A portfolio's blocks, with each value split among the sites in proportion to their means.

    What a site cannot deliver goes to those that have room. The arrays have a row for each site.
    """
    if not blocks:
        return ()
    values = np.array([block.value for block in blocks])
    means, ceilings = (_means_over(edges, kw, blocks) + 1e-9 for kw in (means, ceilings))
    parts = np.minimum(means / means.sum(axis=0) * values, ceilings)
    room = ceilings * (1 + 1e-9) - parts
    parts += room / room.sum(axis=0) * (values - parts.sum(axis=0))
    # Rounding the running sum makes the parts add up to the value.
    rows = np.diff(parts.cumsum(axis=0).round(4), axis=0, prepend=0).round(4).T.tolist()
    return tuple(
        block._replace(parts=dict(zip(sites, row, strict=True)))
        for block, row in zip(blocks, rows, strict=True)
    )


def _means_over(edges: Indices, rows: Array, periods: Sequence[Block] | Sequence[Slot]) -> Array:
    """Of rows with a value for each point; NaN where a point in the period has none."""
    starts, ends = np.array([(period.start, period.end) for period in periods]).T
    seconds = np.minimum(edges[1:, None], ends) - np.maximum(edges[:-1, None], starts)
    weights, gaps = seconds.clip(min=0) / (ends - starts), np.isnan(rows)
    return np.where(gaps @ weights > 0, nan, np.where(gaps, 0, rows) @ weights)


def _covered(forecast: Forecast, slots: Sequence[Slot]) -> list[Slot]:
    if not (slots and len(forecast.mean)):
        return []
    first, last = int(forecast.edges[0]), int(forecast.edges[-1])
    return [slot for slot in slots if first <= slot.start and slot.end <= last]


def _edges(slots: Sequence[Slot]) -> Indices:
    return np.array([*(slot.start for slot in slots), slots[-1].end])


@dataclass(frozen=True, eq=False)
class Drafts(Sequence[Block]):
    """Blocks that are worked out when they are first read, as a backtest never does."""

    work_out: Callable[[], Sequence[Block]]

    @cached_property
    def _blocks(self) -> tuple[Block, ...]:
        return tuple(self.work_out())

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, index: Any) -> Any:
        return self._blocks[index]

    def __iter__(self) -> Iterator[Block]:
        return iter(self._blocks)


class Bidder(Stateful):
    """A site's or a portfolio's. It proposes blocks; only a ScheduleBook fixes them."""

    saved = ("dependence", "costs", "planned_stops", "last")

    def __init__(self, settings: ForecastSettings) -> None:
        self._site, grid = settings, settings.grid
        self._calendars = [(s, s.calendar(settings.timezone)) for s in settings.schedules]
        threshold = float(settings.rounded(np.array(settings.ramp_share * settings.capacity)))
        steps, step = ramp_steps(grid), grid.step_seconds
        self._ramp_threshold, self._ramp_seconds = threshold, steps * step
        self._ramp_hours = tuple(hours_ahead(step * np.arange(steps + 2)).tolist())
        self.dependence = DependenceLearner(grid, settings.capacity)
        learns = any(schedule.rule.is_squared for schedule in settings.schedules)
        self.costs = CostLearner() if learns else None
        below = settings.stop_price
        self.planned_stops = None if below is None else PlannedStops(below)
        self.last = LastForecast() if settings.schedules else None
        self.shape = (grid, bool(settings.schedules), learns, below)
        """What the saved state depends on. All else in the schedules can change at no cost."""

    def take_prices(self, prices: Sequence[Price]) -> None:
        """As they become known, and before the forecast that may use them is made."""
        if self.costs:
            self.costs.take(prices)
        if self.planned_stops:
            self.planned_stops.take(prices)

    def stops(self) -> tuple[Outage, ...]:
        """The stops for low prices, as export limits of zero, with those of the recent past."""
        return self.planned_stops.outages if self.planned_stops else ()

    def complete(self, forecast: Forecast, restrictions: RestrictionsFor) -> Forecast:
        """Call it on every forecast in turn, stale ones too. It may change the one given."""
        now, dependence = forecast.issued_at, self.dependence.update(forecast)
        if len(forecast.mean):
            forecast.dependence = tuple(dependence)
            forecast.ramps = self._ramp_chances(forecast, dependence)
        if self.planned_stops:
            self.planned_stops.forget_before(now - LATEST_OUTCOME_SECONDS)
        if not self.last:
            return forecast
        site, basis, until = self._site, self.last.or_newer(forecast), now + self._site.step_seconds
        levels = self.costs.levels_at(now) if self.costs else []
        told = basis.potential
        is_plain = basis is forecast and (not told or told.ceiling.min() >= site.capacity)
        blocks: list[Block] = []
        drafts = []
        for schedule, calendar in self._calendars:
            due = calendar.slots(now, until)
            blocks += bid(basis, site, schedule, due, levels, None if is_plain else restrictions)
            # A draft is read later, when the engine behind `restrictions` may have moved on.
            coming = [] if is_plain else _covered(basis, calendar.next_gate(until))
            held = restrictions(cut_at_points(basis, _edges(coming))) if coming else None
            drafts.append(partial(_draft, basis, site, schedule, until, levels, held))
        # A copy, since the drafts refer to the forecast, and a cycle would be freed late.
        return replace(forecast, blocks=tuple(blocks), drafts=Drafts(partial(_all, drafts)))

    def _ramp_chances(self, forecast: Forecast, dependence: Dependence) -> Ramps:
        newest = None if Reason.NO_FEED in forecast.reasons else forecast.newest
        level = newest.value if newest else nan
        if self._ramp_hours[-1] < dependence.far_hours < FAR_HOURS:
            dependence = dependence._replace(far_hours=FAR_HOURS)  # whose draws are at hand
        # Without a reading, the first point stands in for it, and the hour begins after that.
        hours = self._ramp_hours[:-1] if newest else self._ramp_hours
        positions = fixed_draws(dependence, hours, DRAWS)
        quantiles, threshold = forecast.quantiles[: len(positions)], self._ramp_threshold
        rise, fall = ramp_chances(quantiles, positions, level, threshold, self._site.capacity)
        return Ramps(rise, fall, threshold, self._ramp_seconds)


def _draft(
    forecast: Forecast,
    site: ForecastSettings,
    schedule: ScheduleSettings,
    gates_from: int,
    levels: Sequence[float],
    held: Restrictions | None,
) -> list[Block]:
    slots = schedule.calendar(site.timezone).next_gate(gates_from)
    return bid(forecast, site, schedule, slots, levels, (lambda _: held) if held else None)


def _all(drafts: Sequence[Callable[[], list[Block]]]) -> list[Block]:
    return [block for draft in drafts for block in draft()]


class LastForecast(Stateful):
    """The newest one that had points. It serves the gates that come while the site is stale."""

    saved = ("table", "dependence")

    def __init__(self) -> None:
        self._forecast = Forecast.stale(0)
        self.dependence: Array = np.empty(0)

    def or_newer(self, forecast: Forecast) -> Forecast:
        if not len(forecast.mean):
            return replace(self._forecast, dependence=tuple(self.dependence.tolist()), providers={})
        self._forecast, self.dependence = forecast, np.array(forecast.dependence)
        return forecast

    @property
    def table(self) -> Array:
        """For each point: its start and end, its mean and quantiles, and any potential."""
        last, told = self._forecast, self._forecast.potential
        potential = [told.possible, told.available, told.ceiling] if told else []
        periods = [last.edges[:-1], last.edges[1:]]
        return np.column_stack([*periods, last.mean, last.quantiles, *potential])

    @table.setter
    def table(self, table: Array) -> None:
        periods, points, potential = np.split(table, [2, 3 + len(LEVELS)], axis=1)
        edges = np.unique(periods).astype(np.int64)
        self._forecast = Forecast(
            issued_at=int(edges[0]) if len(edges) else 0,
            status=Status.DEGRADED,
            mean=points[:, MEAN],
            quantiles=points[:, QUANTILES],
            potential=Potential(*potential.T) if potential.size else None,
            edges=edges,
        )


class CostLearner(Stateful):
    """Finds the quantile to file from what a surplus and a shortfall have lately cost."""

    saved = ("known", "arrivals", "levels", "learned_at")

    def __init__(self) -> None:
        self.known: Array = np.empty((0, len(Price._fields)))
        """Rows of Price that do not overlap."""
        self._arrived: list[Price] = []
        self.levels: Array = np.empty(0)
        """For each hour of the UTC day."""
        self.learned_at = 0

    @property
    def arrivals(self) -> Array:
        return np.array(self._arrived, float).reshape(-1, len(Price._fields))

    @arrivals.setter
    def arrivals(self, rows: Array) -> None:
        self._arrived = [Price(int(start), int(end), *rest) for start, end, *rest in rows.tolist()]

    def take(self, prices: Sequence[Price]) -> None:
        self._arrived += prices

    def levels_at(self, now: int) -> list[float]:
        """Empty until a period has all its prices. It learns daily, or from a long list at once."""
        if self._arrived and (now // DAY > self.learned_at // DAY or len(self._arrived) > 300):
            self._learn(now)
        return [*self.levels.tolist()]

    def _learn(self, now: int) -> None:
        rows = np.concatenate([self.known, self.arrivals])
        edges = np.unique(rows[:, :2]).astype(np.int64)
        table = np.column_stack(
            [edges[:-1], edges[1:], *Prices.of(rows).over(edges[:-1], edges[1:])]
        )
        self.known = table[edges[1:] > min(now, edges[-1]) - COST_MEMORY_SECONDS]
        self._arrived, self.learned_at = [], now
        starts, ends, price, surplus, shortfall = self.known[~np.isnan(self.known).any(axis=1)].T
        if not len(starts):
            return
        weights = ends - starts
        # With one imbalance price, what one side loses the other gains. Only losses count.
        costs = np.maximum([price - surplus, shortfall - price], 0)
        usual = np.average(costs.sum(axis=0), weights=weights) + 1e-9
        costs = np.minimum(costs, SPIKE_MEANS * usual) * weights
        # Sun and demand tilt the system by the hour, but one hour's own prices are too few alone.
        by_hour = costs @ (starts[:, None] % DAY // HOUR == np.arange(24))
        pooled = costs.sum(axis=1, keepdims=True)
        long, short = (24 * by_hour + pooled) / 2 + PRIOR_SECONDS * usual / 2
        self.levels = (long / (long + short)).clip(*LEARNED_LEVELS).round(3)


class PlannedStops(Stateful):
    """The periods whose price is known to lie under a threshold."""

    saved = ("periods",)

    def __init__(self, below: float) -> None:
        self._below = below
        self.outages: tuple[Outage, ...] = ()

    @property
    def periods(self) -> Indices:
        return np.array([outage[:2] for outage in self.outages], np.int64).reshape(-1, 2)

    @periods.setter
    def periods(self, periods: Indices) -> None:
        self.outages = tuple(Outage(start, end, limit_kw=0.0) for start, end in periods.tolist())

    def take(self, prices: Sequence[Price]) -> None:
        last_end = self.outages[-1].end if self.outages else 0
        if not any(row.price < self._below or row.start < last_end for row in prices):
            return
        rows = [(outage.start, outage.end, True) for outage in self.outages]
        rows += [(p.start, p.end, p.price < self._below) for p in prices if not isnan(p.price)]
        track = Track.of(*np.array(rows).T)
        changes = np.diff(np.nan_to_num(track.values), prepend=0, append=0)
        self.periods = track.edges[changes != 0].reshape(-1, 2)

    def forget_before(self, time: int) -> None:
        while self.outages and self.outages[0].end < time:
            self.outages = self.outages[1:]
