"""Forecasts the average of each block whose gate has come, and picks the value to file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.distribution import (
    MEAN,
    MEDIAN,
    QUANTILES,
    ROUGHNESS,
    Calibration,
)
from streamcast.engine.history import History
from streamcast.engine.market.blocks import Block, Slot
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LEVELS
from streamcast.stateful import Stateful

_START, _END, _ISSUED = 0, 1, slice(2, None)
_ONE_KIND = np.zeros(1, dtype=np.int64)


@dataclass(frozen=True, slots=True)
class Outlook:
    """One forecast, in shares of capacity."""

    issued_at: int
    points: Array
    restrictions: Callable[[Indices], Restrictions]
    """For the periods between any edges."""
    is_restricted: bool = False
    """Whether the points are the expected output already, and not the whole farm's."""


class BlockForecaster(Stateful):
    """Errors partly cancel within a block, so its quantiles are not the mean of its steps'.

    The roughness of wind gives a first guess at them, and their own misses correct it.
    """

    saved = ("calibration", "awaiting")

    def __init__(self, schedule: ScheduleSettings, site: ForecastSettings) -> None:
        self.site, self.step_seconds = site, site.step_seconds
        self.id, self.rule = schedule.id, schedule.rule
        self.calendar = schedule.calendar(site.timezone)
        self.calibration = Calibration(kinds=1)
        self.awaiting: Array = np.empty((0, 2 + len(LEVELS)))
        """The start, end and quantiles of each block whose outcome is still to come."""

    def propose(self, outlook: Outlook) -> list[Block]:
        """The blocks for which this is the last forecast before their gate."""
        now = outlook.issued_at
        slots = self.calendar.slots(now, now + self.step_seconds)
        reach = now + self.site.horizon_seconds
        return [self._block(slot, outlook) for slot in slots if slot.end <= reach]

    def learn(self, history: History, now: int) -> None:
        """From the blocks that have ended. `history` ends at `now`."""
        step, ended = self.step_seconds, self.awaiting[:, _END] <= now
        for row in self.awaiting[ended]:
            edges = _cut_at_steps(int(row[_START]), int(row[_END]), step)
            places = (edges[:-1] - now) // step
            if -places[0] <= history.length and history.measured[places].all():
                outcome = float(np.average(history.values[places], weights=np.diff(edges)))
                self.calibration.learn(_ONE_KIND, row[_ISSUED], outcome, edges[-1] - edges[0])
        self.awaiting = self.awaiting[~ended]

    def _block(self, slot: Slot, outlook: Outlook) -> Block:
        step, now, capacity = self.step_seconds, outlook.issued_at, self.site.capacity
        edges = _cut_at_steps(slot.start, slot.end, step)
        weights = np.diff(edges) / (slot.end - slot.start)
        pieces = outlook.points[(edges[:-1] - now) // step]
        if slot.end - slot.start < step:
            pieces = (pieces + _trend(outlook.points, edges - now, step)[:, None]).clip(0, 1)
        held = outlook.restrictions(edges)
        ceiling, available = float(weights @ held.ceiling), float(weights @ held.available)
        point = weights @ (pieces if outlook.is_restricted else held.apply(pieces))
        mean, quantiles = min(float(point[MEAN]), ceiling), point[QUANTILES]
        if slot.start % step or slot.end - slot.start != step:
            quantiles = self._calibrated(quantiles, slot, now, ceiling)
        row = np.r_[mean, quantiles][None] * capacity
        (value_kw,) = self.rule.best_values(row, *np.array([[available], [ceiling]]) * capacity)
        figures_kw = np.r_[value_kw, mean * capacity, quantiles * capacity]
        value_kw, mean_kw, *quantiles_kw = self.site.rounded(
            figures_kw, ceiling * capacity
        ).tolist()
        return Block(self.id, slot.start, slot.end, now, value_kw, mean_kw, tuple(quantiles_kw))

    def _calibrated(self, quantiles: Array, slot: Slot, now: int, ceiling: float) -> Array:
        """Only whole steps are metered, so it learns from the block as those steps make it up."""
        narrowing = _narrowing(slot.start - now, slot.end - now, self.step_seconds)
        guesses = quantiles[MEDIAN] + np.outer(narrowing, quantiles - quantiles[MEDIAN])
        of_block, of_steps = self.calibration.adjust(quantiles, guesses, ceiling)
        self.awaiting = np.vstack([self.awaiting, np.r_[slot.start, slot.end, of_steps]])
        return np.asarray(of_block)


def _cut_at_steps(start: int, end: int, step: int) -> Indices:
    return np.array([start, *range(start // step * step + step, end, step), end])


def _trend(points: Array, edges: Indices, step: int) -> Array:
    """How far each piece lies from its step's mean, as the forecast rises or falls through it."""
    changes = np.diff(points[:, MEAN], prepend=points[0, MEAN], append=points[-1, MEAN])
    # The gentler of the changes on either side, and none at a turn, overshoots no other step.
    slopes = np.median([changes[:-1], changes[1:], np.zeros(len(points))], axis=0)
    leads, into_step = np.divmod((edges[:-1] + edges[1:]) / 2 / step, 1)
    return np.asarray(slopes[leads.astype(int)] * (into_step - 0.5))


@lru_cache(maxsize=4096)
def _narrowing(start: int, end: int, step: int) -> tuple[float, float]:
    """A block's uncertainty over the mean of its steps', and the same for those steps' average.

    Times count from the issue time, and uncertainty is that of a change since the newest step.
    """
    edges = _cut_at_steps(start, end, step)
    weights, starts = np.diff(edges) / (end - start), edges[:-1] // step * step
    spans = np.array([(-step, 0), (start, end), *zip(starts, starts + step, strict=True)]) / step
    (lows, highs), lengths = spans.T, np.diff(spans)

    def integral(these: Array, those: Array) -> Array:
        return np.asarray(np.abs(these[:, None] - those) ** (ROUGHNESS + 2))

    # In proportion to the mean of |s - t| ** ROUGHNESS, for s in one span and t in another.
    apart = integral(highs, lows) + integral(lows, highs) - integral(lows, lows)
    apart = (apart - integral(highs, highs)) / (lengths * lengths.T)
    covariance = apart[1:, :1] + apart[:1, 1:] - apart[1:, 1:] - apart[0, 0]
    of_block, of_steps = covariance[0, 0], covariance[1:, 1:]
    separately = weights @ np.sqrt(of_steps.diagonal())
    return np.sqrt(of_block) / separately, np.sqrt(weights @ of_steps @ weights) / separately
