"""What a deviation from the schedule costs, and the value for which it is expected to be least."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array

Bands = tuple[tuple[float, float], ...]
"""Pairs of a share of available capacity, and the price of each further kWh from there on."""

_CANDIDATES = np.linspace(0, 1, 161)


@dataclass(frozen=True, slots=True)
class CostRule:
    """With no bands on either side, the cost is the squared error."""

    surplus: Bands = ()
    shortfall: Bands = ()

    @property
    def is_squared(self) -> bool:
        return not (self.surplus or self.shortfall)

    def per_hour(self, surplus_kw: Array, available_kw: Array | float) -> Array:
        """`surplus_kw` is the output minus the schedule, so a shortfall is negative."""
        if self.is_squared:
            return surplus_kw**2
        cost = np.zeros(np.shape(surplus_kw))
        for deviation_kw, bands in ((surplus_kw, self.surplus), (-surplus_kw, self.shortfall)):
            price_before = 0.0
            for share, price in bands:
                cost += (price - price_before) * np.maximum(deviation_kw - share * available_kw, 0)
                price_before = price
        return cost

    def best_value(self, outcomes_kw: Array, mean_kw: float, available_kw: float) -> float:
        """For equally likely outcomes in rising order. Of equal values, that nearest the mean."""
        if self.is_squared:
            return mean_kw
        # No cost falls as a deviation grows, so nothing beyond the outcomes can be better.
        lowest, highest = outcomes_kw[[0, -1]]
        candidates = np.append(lowest + (highest - lowest) * _CANDIDATES, mean_kw)
        costs = self.per_hour(outcomes_kw - candidates[:, None], available_kw).sum(axis=1)
        best = candidates[costs <= costs.min() * (1 + 1e-9)]
        return float(best[np.abs(best - mean_kw).argmin()])
