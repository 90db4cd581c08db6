"""Money: prices by period, and what each way of filing earned at them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamcast.arrays import Array, Indices
from streamcast.engine.events import Price
from streamcast.engine.forecast import Outcome
from streamcast.engine.market.blocks import Block
from streamcast.times import HOUR

OURS, MEAN, FILED = "streamcast", "mean", "filed"
PROVIDER = "provider:"
"""With a provider's name after it, the way of filing that follows that provider."""


@dataclass(frozen=True, slots=True)
class Track:
    """A quantity that is constant between its edges, and NaN where it is not known."""

    edges: Indices
    values: Array

    @classmethod
    def regular(cls, start: int, step_seconds: int, values: Array) -> "Track":
        return cls(start + step_seconds * np.arange(len(values) + 1), values)

    @classmethod
    def of(cls, starts: ArrayLike, ends: ArrayLike, values: ArrayLike) -> "Track":
        """From periods in any order. Where they overlap, the last one given holds."""
        starts, ends = np.asarray(starts, np.int64), np.asarray(ends, np.int64)
        edges = np.union1d(starts, ends)
        first = edges.searchsorted(starts)
        lengths = edges.searchsorted(ends) - first
        rows = np.repeat(np.arange(len(starts)), lengths)
        pieces = np.arange(len(rows)) + (first + lengths - lengths.cumsum())[rows]
        last = np.full(max(len(edges) - 1, 0), -1)
        np.maximum.at(last, pieces, rows)
        return cls(edges, np.append(np.asarray(values, float), nan)[last])

    @classmethod
    def metered(cls, outcomes: Iterable[Outcome], step_seconds: int) -> "Track":
        """What the market settles, from outcomes in their order of arrival."""
        rows = [(each.start, each.value if each.is_metered else nan) for each in outcomes]
        starts, values = np.array(rows, float).reshape(-1, 2).T
        return cls.of(starts, starts + step_seconds, values)

    def means(self, starts: Indices, ends: Indices) -> Array:
        """Over any periods; NaN for one that a missing value touches, or that reaches outside."""
        if not len(self.values):
            return np.full(len(starts), nan)
        first, last = self.edges.searchsorted(starts, "right"), self.edges.searchsorted(ends)
        # Each period is summed by itself, since differences of a running sum lose digits.
        counts = last - first + 1
        periods = np.repeat(np.arange(len(starts)), counts)
        pieces = np.arange(len(periods)) + (first + counts - counts.cumsum())[periods]
        edges = np.r_[np.iinfo(np.int64).min, self.edges, np.iinfo(np.int64).max]
        seconds = np.minimum(edges[pieces + 1], ends[periods])
        seconds -= np.maximum(edges[pieces], starts[periods])
        weighted = np.r_[nan, self.values, nan][pieces] * (seconds / (ends - starts)[periods])
        return np.asarray(np.bincount(periods, weighted, len(starts)), float)


class Prices(NamedTuple):
    """Per MWh."""

    price: Track
    surplus: Track
    shortfall: Track

    @classmethod
    def of(cls, rows: Sequence[Price] | Array) -> "Prices":
        """From rows in their order of arrival. Each adds to what is known of its period."""
        starts, ends, *columns = np.array(rows, float).reshape(-1, len(Price._fields)).T
        known = [~np.isnan(column) for column in columns]
        return cls(
            *(Track.of(starts[k], ends[k], c[k]) for c, k in zip(columns, known, strict=True))
        )

    def over(self, starts: Indices, ends: Indices) -> Array:
        """Shape (3, periods)."""
        return np.array([track.means(starts, ends) for track in self])


class Money(NamedTuple):
    """Sums over the blocks that one way of filing has settled, in the prices' currency."""

    blocks: int
    energy_mwh: float
    earned: float
    imbalance_cost: float
    """What a perfect schedule would have earned more."""
    gain: float
    """What streamcast's own values earned more, on the same blocks."""


@dataclass(frozen=True, slots=True)
class Settlement:
    """Every array has an entry for each block, and NaN where it lacks an outcome or a price."""

    energy_mwh: Array
    worth: Array
    """Of the output, at the block's price."""
    earned: Mapping[str, Array]
    """By way of filing: OURS, MEAN, and FILED and each PROVIDER where there are any."""

    def imbalance_cost(self, way: str = OURS) -> Array:
        return self.worth - self.earned[way]

    def money(self, way: str = OURS) -> Money:
        earned, ours = self.earned[way], self.earned[OURS]
        settled = ~np.isnan(earned + ours)
        terms = (self.energy_mwh, earned, self.worth - earned, ours - earned)
        return Money(int(settled.sum()), *(float(term[settled].sum()) for term in terms))

    def summary(self) -> dict[str, dict[str, Any]]:
        """Each way's Money as plain numbers. Empty if no block is settled."""
        totals = {way: self.money(way)._asdict() for way in self.earned}
        return {
            way: {key: round(figure, 3) for key, figure in money.items()}
            for way, money in totals.items()
            if money["blocks"]
        }


def settle(
    blocks: Sequence[Block], output_kw: Track, prices: Prices, filed_kw: Track | None = None
) -> Settlement:
    """Each block at its own prices. `filed_kw` is what was really filed."""
    places, starts, ends = _imbalance_periods(blocks, prices)
    output, mwh_per_kw = output_kw.means(starts, ends), (ends - starts) / HOUR / 1000
    price, surplus_price, shortfall_price = prices.over(starts, ends)

    def filing(kw: Iterable[float]) -> Array:
        return np.fromiter(kw, float)[places]

    def by_block(rate: Array) -> Array:
        return np.asarray(np.bincount(places, rate * mwh_per_kw, len(blocks)), float)

    ways = {OURS: filing(b.value for b in blocks), MEAN: filing(b.mean for b in blocks)}
    if filed_kw:
        ways[FILED] = filed_kw.means(starts, ends)
    for name in sorted({name for block in blocks for name in block.providers or ()}):
        ways[PROVIDER + name] = filing((b.providers or {}).get(name, nan) for b in blocks)
    earned = {}
    for way, value in ways.items():
        deviation_price = np.where(output > value, surplus_price, shortfall_price)
        earned[way] = by_block(value * price + (output - value) * deviation_price)
    return Settlement(by_block(output), by_block(output * price), earned)


def _imbalance_periods(blocks: Sequence[Block], prices: Prices) -> tuple[Indices, Indices, Indices]:
    """The blocks, cut where an imbalance price ends: each piece's block, start and end.

    A market does not net one quarter hour's surplus against the next one's shortfall.
    """
    starts, ends = _periods(blocks)
    edges = np.unique(np.r_[starts, ends, prices.surplus.edges, prices.shortfall.edges])
    places = Track.of(starts, ends, range(len(blocks))).means(edges[:-1], edges[1:])
    within = ~np.isnan(places)
    return places[within].astype(np.int64), edges[:-1][within], edges[1:][within]


def split_cost(
    blocks: Sequence[Block], costs: Array, outputs_kw: Mapping[str, Track]
) -> dict[str, float]:
    """A pool's cost for each block, summed by site. NaN costs are left out.

    The sites that missed their parts in the pool's direction bear it, in proportion. Where a site
    was not metered, all bear it in proportion to their parts.
    """
    starts, ends = _periods(blocks)
    parts = np.array([[(b.parts or {}).get(site, 0) for b in blocks] for site in outputs_kw], float)
    deviations = np.array([track.means(starts, ends) for track in outputs_kw.values()]) - parts
    blame = np.maximum(deviations * np.sign(deviations.sum(axis=0)), 0)
    blame = np.where(blame.sum(axis=0) > 0, blame, parts + 1e-9)
    shares = blame / blame.sum(axis=0) @ np.nan_to_num(costs)
    return dict(zip(outputs_kw, shares.tolist(), strict=True))


def _periods(blocks: Sequence[Block]) -> Indices:
    return np.array([(block.start, block.end) for block in blocks], np.int64).reshape(-1, 2).T
