"""What a deviation from the schedule costs, and the value for which it is expected to be least."""

from dataclasses import dataclass
from functools import cache
from math import inf

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.engine.distribution import MEAN, QUANTILES, likely_outcomes

Bands = tuple[tuple[float, float], ...]
"""Pairs of a share of the base, and the price of each further kWh from there on."""

_CANDIDATES = 121


@dataclass(frozen=True, slots=True)
class CostRule:
    """With no bands on either side, the cost is the squared error."""

    surplus: Bands = ()
    shortfall: Bands = ()
    band_base: float = 1.0
    """The weight of the available capacity in the bands' base. The value filed has the rest."""

    @property
    def is_squared(self) -> bool:
        return not (self.surplus or self.shortfall)

    def hourly_cost(self, output_kw: Array, filed_kw: Array, available_kw: Array | float) -> Array:
        surplus_kw = output_kw - filed_kw
        if self.is_squared:
            return surplus_kw**2
        base_kw = self.band_base * available_kw + (1 - self.band_base) * filed_kw
        cost = np.zeros(np.shape(surplus_kw))
        for sign, share, price in _hinges(self).tolist():
            cost += price * np.maximum(sign * surplus_kw - share * base_kw, 0)
        return cost

    def best_values(self, points: Array, available: Array, ceiling: Array) -> Array:
        """For each row of a mean and quantiles, the value from p05 to p95 that costs least."""
        values = points[:, MEAN].copy()
        if not self.is_squared:
            outcomes = likely_outcomes(points[:, QUANTILES], ceiling[:, None])
            bounds = np.ascontiguousarray(points[:, QUANTILES][:, [0, -1]])
            base = self.band_base * available
            _minimise(outcomes, bounds, base, 1 - self.band_base, _hinges(self), values)
        return values


@cache
def _hinges(rule: CostRule) -> Array:
    """For each band: the sign of its deviation, its share, and by how much the price rises."""
    rows = [
        (sign, share, price - before)
        for sign, bands in ((1, rule.surplus), (-1, rule.shortfall))
        for (share, price), (_, before) in zip(bands, ((0, 0), *bands), strict=False)
    ]
    return np.array(rows, float)


@kernel
def _minimise(
    outcomes: Matrix,
    bounds: Matrix,
    base: Vector,
    value_weight: float,
    hinges: Matrix,
    values: Vector,
) -> None:
    """Replaces each mean in `values`. Of equally good values, it takes that nearest the mean."""
    for row in range(len(values)):
        low, high = bounds[row]
        mean, least, best = min(max(values[row], low), high), inf, inf
        for candidate in range(-1, _CANDIDATES):
            value = mean if candidate < 0 else low + (high - low) * candidate / (_CANDIDATES - 1)
            cost = 0.0
            for hinge in range(len(hinges)):
                sign, share, price = hinges[hinge, 0], hinges[hinge, 1], hinges[hinge, 2]
                edge, beyond = sign * value + share * (base[row] + value_weight * value), 0.0
                for outcome in range(outcomes.shape[1]):
                    beyond += max(sign * outcomes[row, outcome] - edge, 0.0)
                cost += price * beyond
            is_nearer = abs(value - mean) < abs(best - mean)
            if cost < least * (1 - 1e-9) or (cost <= least * (1 + 1e-9) and is_nearer):
                least, best = cost, value
        values[row] = best
