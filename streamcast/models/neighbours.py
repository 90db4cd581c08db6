"""What other farms' newest output says about this one's."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.context import Situation
from streamcast.models.extra_inputs import ExtraInput
from streamcast.models.interface import Grid, Memory, Window
from streamcast.times import DAY, HOUR

DAILY_CYCLE_DAYS = 14
USUAL_GAP_SECONDS = 3 * DAY
# Ridge penalties, in hours of evidence to outweigh.
GAP_PENALTY, CHANGE_PENALTY, REGION_PENALTY, OWN_PENALTY = 300.0, 150.0, 10.0, 100.0


class Neighbours(ExtraInput):
    """Wind that has reached a neighbour may be on its way.

    Together the farms also show the region's daily cycle sooner than one farm's noise allows.
    """

    name = "neighbours"
    penalty_hours = 1
    must_pay_off = True
    saved = ("previous", "usual_gaps", "cycle")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid = grid
        self.previous: Array = np.zeros(())
        """Each neighbour's share at the issue time before."""
        self.usual_gaps: Array = np.zeros(())
        self.cycle: Array = np.zeros((2, DAY // grid.step_seconds))
        """For each time of day, fading sums of the region's output and of 1."""
        half_hour = HOUR // 2 // grid.step_seconds
        self.around = np.arange(grid.leads + 1) + np.arange(-half_hour, half_hour + 1)[:, None]

    def penalty_weights(self, features: int) -> Array:
        shared = [REGION_PENALTY] * 3 + [OWN_PENALTY] * 5
        return np.concatenate(
            [shared, np.repeat([GAP_PENALTY, CHANGE_PENALTY], (features - len(shared)) // 2)]
        )

    def features(self, data: Array, window: Window, now: Situation, mean: Array) -> Array:
        is_seen = np.isfinite(data)
        unusual = np.where(is_seen, data - now.level - self.usual_gaps, 0)
        self.usual_gaps = self.usual_gaps + unusual / self.grid.steps(USUAL_GAP_SECONDS)
        # One that is silent is taken to differ from the usual as the others do.
        silent = self.usual_gaps + unusual.sum() / is_seen.sum()
        gaps = np.where(is_seen, data - now.level, silent)
        changes = np.nan_to_num(data - self.previous) if self.previous.ndim else 0 * gaps
        self.previous = data.copy()

        region = now.level + gaps.sum() / (len(gaps) + 1)
        usual = self._daily_cycle(window.issued_at, region)
        _, half_hour_pull, hour_pull, hours_pull, *_ = now.pulls
        own = [now.change, half_hour_pull, hour_pull, hours_pull, now.long_run_pull]
        features = np.empty((len(mean), 3 + len(own) + 2 * len(gaps)))
        features[:, :3] = np.transpose([usual[1:] - usual[0], usual[1:] - region, mean - now.level])
        features[:, 3:] = np.concatenate([own, gaps, changes])
        return features * now.lively

    def _daily_cycle(self, issued_at: int, region: float) -> Array:
        """The region's usual output now and at each lead; flat until a whole day is known."""
        slot = issued_at % DAY // self.grid.step_seconds
        total, weight = self.cycle.take(slot + self.around, axis=1, mode="wrap").sum(axis=1)
        is_known = self.cycle[1].take(slot + np.arange(self.grid.leads + 1), mode="wrap").all()
        self.cycle[:, slot] = self.cycle[:, slot] * (1 - 1 / DAILY_CYCLE_DAYS) + (region, 1)
        return np.asarray(total / weight if is_known else np.full(len(total), region))
