"""What outages and export limits leave of a farm's output. Values are shares of capacity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.distribution import MEAN, QUANTILES, likely_outcomes
from streamcast.engine.events import Outage
from streamcast.models.interface import LEVELS


def mixture(first: Array, second: Array, chance: Array) -> Array:
    """The points of an outcome that follows `first` by that chance, and otherwise `second`."""
    points = second + chance[:, None] * (first - second)
    if len(leads := np.flatnonzero((chance > 1e-3) & (chance < 1 - 1e-3))):
        both = [likely_outcomes(each[leads, QUANTILES], 1) for each in (first, second)]
        outcomes, count = np.hstack(both), both[0].shape[1]
        masses = np.repeat([chance[leads], 1 - chance[leads]], count, axis=0).T / count
        order = outcomes.argsort(axis=1, kind="stable")
        below = np.take_along_axis(masses, order, 1).cumsum(axis=1)
        ranks = np.take_along_axis(order, (below[:, :, None] < LEVELS).sum(axis=1), 1)
        highest = np.maximum(first, second)[leads, -1:]
        points[leads, QUANTILES] = np.minimum(np.take_along_axis(outcomes, ranks, 1), highest)
    return np.asarray(points)


@dataclass(frozen=True, slots=True)
class Restrictions:
    """One entry for each of some periods."""

    available: Array
    """The capacity in service, as a mean over the period."""
    limit: Array
    """The lowest export limit in the period, or infinity."""
    limited: Array
    """The share of the period that has a limit."""
    extremes: Array | None = None
    """Where `available` is only expected: its values if a stop lasts, and if it ends."""
    looser: tuple[Array, Array] | None = None
    """Where a period has several limits: the highest, and the share that is above the lowest."""

    @classmethod
    def none(cls, periods: int) -> "Restrictions":
        return cls(np.ones(periods), np.full(periods, inf), np.zeros(periods))

    @classmethod
    def planned(
        cls, outages: Sequence[Outage], edges: Indices, capacity_kw: float
    ) -> "Restrictions":
        """For the periods between `edges`."""
        first, last = edges[[0, -1]].tolist()
        outages = [outage for outage in outages if outage.start < last and outage.end > first]
        if not outages:
            return cls.none(len(edges) - 1)
        cuts = np.union1d(edges, np.clip([(o.start, o.end) for o in outages], first, last))
        available, limit = np.ones(len(cuts) - 1), np.full(len(cuts) - 1, inf)
        for outage in outages:
            during = slice(*np.searchsorted(cuts, (outage.start, outage.end)))
            for figures, kw in ((available, outage.available_kw), (limit, outage.limit_kw)):
                if kw is not None:
                    figures[during] = np.minimum(figures[during], kw / capacity_kw)
        periods, seconds = np.searchsorted(cuts, edges[:-1]), np.diff(cuts)

        def mean(values: Array | Mask) -> Array:
            return np.asarray(np.add.reduceat(values * seconds, periods) / np.diff(edges))

        lowest, is_limited = np.minimum.reduceat(limit, periods), np.isfinite(limit)
        highest, looser = np.maximum.reduceat(np.where(is_limited, limit, 0), periods), None
        if (highest > lowest).any():
            is_looser = limit > lowest.repeat(np.diff(periods, append=len(limit)))
            looser = highest, mean(is_limited & is_looser)
        return cls(mean(available), lowest, mean(is_limited), looser=looser)

    @property
    def _limits(self) -> list[tuple[Array, Array]]:
        """Each with the share of the period in which it holds."""
        if self.looser is None:
            return [(self.limit, self.limited)]
        return [(self.limit, self.limited - self.looser[1]), self.looser]

    @property
    def ceiling(self) -> Array:
        """The most that each period can average."""
        most = self.available if self.extremes is None else self.extremes[1]
        lost = sum(share * np.maximum(most - limit, 0) for limit, share in self._limits)
        return np.asarray(most - lost)

    def apply(self, possible: Array) -> Array:
        """The expected points, from a mean and quantiles of the whole farm for each period."""
        if self.extremes is not None:
            least, most = self.extremes
            lasting, ended = (
                replace(self, available=each, extremes=None).apply(possible)
                for each in self.extremes
            )
            return mixture(lasting, ended, (most - self.available) / np.maximum(most - least, 1e-9))
        points = possible * self.available[:, None]
        if not self.limited.any():
            return points
        return points + sum(
            share[:, None] * (self._capped(points, limit[:, None]) - points)
            for limit, share in self._limits
        )

    def _capped(self, points: Array, limit: Array) -> Array:
        capped = np.minimum(points, limit)
        # A limit lowers the mean by all that might lie above it, even if the mean does not.
        outcomes = likely_outcomes(points[:, QUANTILES], self.available[:, None])
        implied_mean = outcomes.mean(axis=1)
        # The mean may differ from what the quantiles imply. That counts only for the output
        # that passes unhindered, or it would swamp a low limit.
        hindered = (outcomes * (outcomes > limit)).mean(axis=1) / np.maximum(implied_mean, 1e-12)
        misfit = (points[:, MEAN] - implied_mean) * (1 - hindered)
        within_limit = np.minimum(outcomes, limit).mean(axis=1)
        capped[:, MEAN] = (within_limit + misfit).clip(0, capped[:, MEAN])
        return np.asarray(capped)
