"""Finds a turbine whose feed has stuck while the others go on. The engine watches the total."""

from collections.abc import Sequence
from math import inf, isnan, nan
from statistics import fmean

from streamcast.ingest.summary import IDLE_SHARE
from streamcast.times import HOUR

FROZEN_AFTER_SECONDS = 2 * HOUR
FROZEN_AFTER_STEPS = 4
RATED_SHARE = 0.95
WINDY_SHARE = 0.5


class FrozenTurbines:
    def __init__(self, capacities_kw: Sequence[float], step_seconds: int) -> None:
        self._capacities_kw = capacities_kw
        self._least_repeats = max(FROZEN_AFTER_SECONDS // step_seconds, FROZEN_AFTER_STEPS)
        self.previous_kw = [nan] * len(capacities_kw)
        self.repeats = [0] * len(capacities_kw)

    def update(self, turbines_kw: Sequence[float], curtailed: bool = False) -> list[int]:
        """Takes the next interval's means, and gives the turbines to treat as silent in it."""
        self.repeats = [
            repeats + 1 if power == previous and not curtailed else 0
            for power, previous, repeats in zip(
                turbines_kw, self.previous_kw, self.repeats, strict=True
            )
        ]
        self.previous_kw = list(turbines_kw)
        if max(self.repeats) < self._least_repeats:
            return []
        shares = [kw / rated for kw, rated in zip(turbines_kw, self._capacities_kw, strict=True)]
        moving = [s for s, n in zip(shares, self.repeats, strict=True) if not (n or isnan(s))]
        if not moving:
            return []
        # A stopped turbine is steady, and so is one at full power in a strong wind.
        steady_from = RATED_SHARE if fmean(moving) > WINDY_SHARE else inf
        return [
            turbine
            for turbine, share in enumerate(shares)
            if self.repeats[turbine] >= self._least_repeats and IDLE_SHARE < share < steady_from
        ]
