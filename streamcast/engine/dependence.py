"""Learns how a forecast's errors hang together, from where outcomes fell among its quantiles."""

from collections.abc import Iterable
from functools import cache, lru_cache
from itertools import product
from math import nan
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from streamcast.arrays import Array, Indices
from streamcast.engine.distribution import spread
from streamcast.engine.forecast import Forecast, Outcome
from streamcast.engine.scenarios import (
    FAR_HOURS,
    TIME_SCALES_HOURS,
    USUAL_WEIGHTS,
    Dependence,
    fixed_draws,
    hours_ahead,
    look_up,
    variances,
)
from streamcast.models.interface import FINE_SECONDS, LATEST_OUTCOME_SECONDS, LEVELS, Grid
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

SAMPLE_SECONDS = 3 * HOUR
"""Forecasts that are closer together than this say much the same."""
HALF_LIFE_SAMPLES = 90 * DAY / SAMPLE_SECONDS
PRIOR_SAMPLES = 10
SAMPLED_LEADS = 8
PATHS = 100
LEAST_SPREAD = 0.01
"""Of the capacity. A narrower band, as in a calm or a stop, does not place its outcome."""

_HEAD_STARTS = ((0.0, 240.0), (1.0, 240.0))
"""In hours, for each kind of forecast: with a reading, and without, as if it were long forgotten.

Even with a reading, a part of the error can be there from the first lead on.
"""
_STAKES = np.array([1.0, 1.0, 2.0])
_USUAL_SCORE = 0.779
"""The mean size of a normal score that is cut off at the levels 2.5% and 97.5%."""
_WEIGHT_CHOICES = (0.0, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0)
_WEIGHTS = [
    each for each in product(_WEIGHT_CHOICES, repeat=len(TIME_SCALES_HOURS)) if max(each) == 1
]
_CANDIDATES = [*product(_HEAD_STARTS, _WEIGHTS)]


class Samples(Stateful):
    """Some points of some forecasts, which wait for their outcomes however late those come."""

    saved = ("issued_at", "kinds", "quantiles", "outcomes", "arrivals")

    def __init__(self, offsets: Indices) -> None:
        self.offsets = offsets
        """From the issue time to the start of each point."""
        self.issued_at: Indices = np.empty(0, np.int64)
        self.kinds: Indices = np.empty(0, np.int64)
        self.quantiles = np.empty((0, len(offsets), len(LEVELS)), np.float32)
        self.outcomes: Array = np.empty((0, len(offsets)))
        self._arrived: dict[int, float] = {}

    @property
    def arrivals(self) -> Array:
        """The start and the value of each outcome since the last `settle`, in order of time."""
        return np.array(sorted(self._arrived.items()), float).reshape(-1, 2)

    @arrivals.setter
    def arrivals(self, rows: Array) -> None:
        self._arrived = {int(start): value for start, value in rows.tolist()}

    def add(self, issued_at: int, quantiles: Array, kind: int = 0) -> None:
        self.issued_at = np.concatenate([self.issued_at, [issued_at]])
        self.kinds = np.concatenate([self.kinds, [kind]])
        self.quantiles = np.concatenate([self.quantiles, quantiles[None]], dtype=np.float32)

    def take(self, outcomes: Iterable[Outcome]) -> None:
        for start, value, _, is_sound, _ in outcomes:
            # An infinity has come and says nothing, where a NaN is still awaited.
            self._arrived[start] = max(value, 0.0) if is_sound else np.inf

    def settle(self, now: int) -> tuple[Indices, Array, Array]:
        """Removes the forecasts that wait no longer, and gives their kinds, quantiles and outcomes.

        An outcome is NaN where no sound one came.
        """
        added = np.full((len(self.issued_at) - len(self.outcomes), len(self.offsets)), nan)
        outcomes = np.concatenate([self.outcomes, added])
        if self._arrived:
            (starts, values), targets = self.arrivals.T, self.issued_at[:, None] + self.offsets
            places = starts.searchsorted(targets).clip(max=len(starts) - 1)
            outcomes = np.where(starts[places] == targets, values[places], outcomes)
            self._arrived = {}
        done = ~np.isnan(outcomes).any(axis=1) | (self.issued_at < now - LATEST_OUTCOME_SECONDS)
        kinds, quantiles = self.kinds[done], self.quantiles[done].astype(float)
        came = np.where(np.isinf(outcomes), nan, outcomes)[done]
        self.issued_at, self.kinds = self.issued_at[~done], self.kinds[~done]
        self.quantiles, self.outcomes = self.quantiles[~done], outcomes[~done]
        return kinds, quantiles, came


class DependenceLearner(Stateful):
    """Chooses the copula's parameters, so that paths change and add up as the outcomes do.

    Each day it compares past outcomes with paths through the same quantiles. That says by what
    factor the changes and the sums of the normal scores should differ from those now in use.
    """

    saved = ("samples", "sums", "choice", "sampled_at")

    def __init__(self, grid: Grid, capacity: float) -> None:
        self._capacity, self._design = capacity, _design(grid)
        self.samples = Samples(grid.edges[self._design.leads])
        self.choice = _CANDIDATES.index((_HEAD_STARTS[0], USUAL_WEIGHTS))
        usual = self._design.sizes[self.choice]
        self.sums: Array = 1e-6 * np.array([np.ones(usual.shape), usual, np.ones(usual.shape)])
        """By kind and group: the count, what was seen, and what a size of 1 would have given."""
        self.sampled_at = 0
        self._usual = usual

    def update(self, forecast: Forecast) -> Dependence:
        """Learn from a forecast's outcomes, and give its `dependence`."""
        now = forecast.issued_at
        self.samples.take(forecast.outcomes)
        kind = 0 if forecast.newest and forecast.newest.is_sound else 1
        far_hours = FAR_HOURS
        if forecast.weather_gaps:
            far_hours = min((forecast.weather_gaps[0].start - now) / HOUR, FAR_HOURS)
        if now // SAMPLE_SECONDS > self.sampled_at // SAMPLE_SECONDS:
            if now // DAY > self.sampled_at // DAY:
                self._fit(*self.samples.settle(now))
            if len(forecast.mean):
                is_near = self.samples.offsets[:, None] < far_hours * HOUR
                quantiles = np.where(is_near, forecast.quantiles[self._design.leads], nan)
                self.samples.add(now, quantiles, kind)
            self.sampled_at = now
        return _dependence(self.choice, kind, far_hours)

    def _fit(self, kinds: Indices, quantiles: Array, outcomes: Array) -> None:
        outcomes[np.isnan(quantiles[..., 0])] = nan
        quantiles[np.isnan(outcomes)] = 0
        is_useful = spread(quantiles).max(axis=1) > LEAST_SPREAD * self._capacity
        if not is_useful.any():
            return
        self.sums *= 0.5 ** (is_useful.sum() / HALF_LIFE_SAMPLES)
        for kind in set(kinds[is_useful].tolist()):
            rows = is_useful & (kinds == kind)
            self.sums[:, kind] += self._compare(kind, quantiles[rows], outcomes[rows])
        counts, seen, expected = self.sums
        wanted = (counts * seen / expected + PRIOR_SAMPLES * self._usual) / (counts + PRIOR_SAMPLES)
        misfits = ((self._design.sizes / wanted - 1) ** 2 * counts * _STAKES).sum(axis=(1, 2))
        self.choice = int(misfits.argmin())

    def _compare(self, kind: int, quantiles: Array, outcomes: Array) -> Array:
        """What some forecasts of one kind add to `sums`."""
        design, flat = self._design, quantiles.reshape(-1, len(LEVELS))
        positions = fixed_draws(_dependence(self.choice, kind, FAR_HOURS), design.hours, PATHS)[
            design.rows
        ]
        ceilings = np.full(len(flat), self._capacity)
        paths = look_up(flat, ceilings, np.tile(positions, (len(quantiles), 1)))
        drawn = design.contrasts @ paths.reshape(*outcomes.shape, PATHS)
        real = np.nan_to_num(outcomes) @ design.contrasts.T
        is_known = np.isnan(outcomes) @ np.abs(design.contrasts.T) == 0
        # A change is judged by its size, and a sum by how far out it lies among those drawn.
        ties = LEAST_SPREAD * self._capacity * np.abs(design.contrasts).sum(axis=1, keepdims=True)
        level = 0.5 + ((real[..., None] - drawn) / ties).clip(-1, 1).mean(axis=2) / 2
        is_change = design.contrasts.min(axis=1) < 0
        seen = np.where(is_change, np.abs(real), np.abs(ndtri(level.clip(0.025, 0.975))))
        expected = np.where(is_change, np.abs(drawn).mean(axis=2), _USUAL_SCORE)
        terms = np.array([is_known, seen * is_known, expected * is_known]).sum(axis=1)
        counts, seen, expected = terms @ design.groups
        return np.array([counts, seen, expected / design.sizes[self.choice, kind]])


@lru_cache(maxsize=4096)
def _dependence(choice: int, kind: int, far_hours: float) -> Dependence:
    head_starts, weights = _CANDIDATES[choice]
    return Dependence._make((*weights, head_starts[kind], round(far_hours, 4)))


class _Design(NamedTuple):
    leads: Indices
    """Of the points that are sampled."""
    hours: tuple[float, ...]
    """Of their edges."""
    rows: Indices
    """Where they lie among the periods between those edges."""
    contrasts: Array
    """Each row weighs the points into a change or a sum."""
    groups: Array
    """Averages the contrasts into changes over a step, sums of thirds, and the whole sum."""
    sizes: Array
    """By candidate, kind and group: the standard deviation of that contrast of normal scores."""


@cache
def _design(grid: Grid) -> _Design:
    last = min(grid.horizon_steps, FINE_SECONDS // grid.step_seconds) - 1
    even = np.unique(np.linspace(0, max(last - 1, 0), SAMPLED_LEADS).round().astype(np.int64))
    following = np.minimum(even + 1, last)
    leads = np.union1d(even, following)
    at, after = (np.eye(len(leads))[leads.searchsorted(each)] for each in (even, following))
    thirds = [part.sum(axis=0) for part in np.array_split(at + after, min(3, len(even)))]
    groups = [after - at if last else at, np.array(thirds), np.sum(thirds, axis=0, keepdims=True)]
    contrasts = np.concatenate(groups)
    counts = np.array([len(group) for group in groups])
    averaging = np.eye(len(groups)).repeat(counts, axis=0) / counts

    hours, edges = hours_ahead(grid.edges), np.union1d(leads, leads + 1)
    both_edges = hours[np.array([leads, leads + 1])]
    sizes = [_sizes(np.add.outer(each, both_edges), contrasts) for each in _HEAD_STARTS]
    rows, by_group = edges.searchsorted(leads), np.concatenate(sizes) @ averaging
    return _Design(leads, tuple(hours[edges].tolist()), rows, contrasts, averaging, by_group)


def _sizes(ages: Array, contrasts: Array) -> Array:
    """By weights, kind and contrast. `ages` are by kind, edge and point."""
    these, those = ages[:, :, None, :, None], ages[:, None, :, None, :]
    shared = variances(np.minimum(these, those)) * np.sqrt(1 - variances(np.abs(these - those)))
    covariances = np.tensordot(_WEIGHTS, shared.sum(axis=(2, 3)), 1)
    scaled = contrasts.T / np.sqrt(covariances.diagonal(axis1=2, axis2=3))[..., None]
    return np.asarray(np.sqrt((covariances @ scaled * scaled).sum(axis=2)))
