"""Learns how a forecast's errors hang together, from where outcomes fell among its quantiles."""

from collections.abc import Iterable
from functools import cache
from itertools import combinations, product
from math import nan

import numpy as np
from scipy.special import ndtri

from streamcast.arrays import Array, Indices
from streamcast.engine.distribution import levels_at, spread
from streamcast.engine.forecast import Forecast, Outcome
from streamcast.engine.scenarios import (
    NO_READING_HOURS,
    TIME_SCALES_HOURS,
    USUAL_WEIGHTS,
    hours_ahead,
    variances,
)
from streamcast.models.interface import FINE_SECONDS, LEVELS, Grid
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LATEST_OUTCOME_SECONDS = 70 * DAY
SAMPLE_SECONDS = 3 * HOUR
"""Forecasts that are closer together than this say much the same."""
HALF_LIFE_SAMPLES = 90 * DAY / SAMPLE_SECONDS
PRIOR_SAMPLES = 10
LEAST_SPREAD = 0.01
"""Of the capacity. A narrower band, as in a calm or a stop, does not place its outcome."""

_WEIGHT_CHOICES = (0.0, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0)
_CANDIDATES = np.array(
    [each for each in product(_WEIGHT_CHOICES, repeat=len(TIME_SCALES_HOURS)) if max(each) == 1]
)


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
        for start, value, _, is_sound in outcomes:
            # An infinity has come and says nothing, where a NaN is still awaited.
            self._arrived[start] = max(value, 0.0) if is_sound else np.inf

    def settle(self, now: int) -> tuple[Indices, Array, Array]:
        """Removes the forecasts that wait no longer, and gives their kinds, scores and spreads.

        A score is the normal score of an outcome's level, and NaN where there was no sound one.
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
        scores = _normal_scores(quantiles, np.where(np.isinf(outcomes), nan, outcomes)[done])
        self.issued_at, self.kinds = self.issued_at[~done], self.kinds[~done]
        self.quantiles, self.outcomes = self.quantiles[~done], outcomes[~done]
        return kinds, scores, spread(quantiles)


def _normal_scores(quantiles: Array, outcomes: Array) -> Array:
    """An outcome that ties with several quantiles, as at zero, lies in the middle of them."""
    widths, beyond = np.diff(quantiles) + 2e-6, outcomes[..., None] - quantiles[..., :-1] + 1e-6
    shares = beyond / widths
    # The tails go on past the outer quantiles, but one wild miss must not outweigh the rest.
    lowest, highest = np.zeros(len(LEVELS) - 1), np.ones(len(LEVELS) - 1)
    lowest[0], highest[-1] = -2, 3
    return np.asarray(ndtri(levels_at(shares.clip(lowest, highest).sum(axis=-1))))


class DependenceLearner(Stateful):
    """Chooses the copula's weights that best match the correlations between pairs of points."""

    saved = ("samples", "sums", "choice", "sampled_at")

    def __init__(self, grid: Grid, capacity: float) -> None:
        self._least_spread = LEAST_SPREAD * capacity
        self._leads, self._pairs, self._distances = _design(grid)
        self.samples = Samples(grid.edges[self._leads])
        self.sums: Array = np.zeros((3, 2, self._pairs.shape[1]))
        """Counts, squared differences and squares of scores, with and without a reading."""
        self.choice = _CANDIDATES.tolist().index(list(USUAL_WEIGHTS))
        self.sampled_at = 0
        self._usual = self._distances[self.choice]

    def update(self, forecast: Forecast) -> tuple[float, ...]:
        """Learn from a forecast's outcomes, and give its `dependence`."""
        now = forecast.issued_at
        self.samples.take(forecast.outcomes)
        has_reading = bool(forecast.newest and forecast.newest.is_sound)
        if now // SAMPLE_SECONDS > self.sampled_at // SAMPLE_SECONDS:
            if now // DAY > self.sampled_at // DAY:
                self._fit(*self.samples.settle(now))
            if len(forecast.mean):
                self.samples.add(now, forecast.quantiles[self._leads], int(not has_reading))
            self.sampled_at = now
        return *_CANDIDATES[self.choice].tolist(), 0.0 if has_reading else NO_READING_HOURS

    def _fit(self, kinds: Indices, scores: Array, spreads: Array) -> None:
        if not len(kinds):
            return
        scores = np.where(spreads > self._least_spread, scores, nan)
        early, late = scores[:, self._pairs[0]], scores[:, self._pairs[1]]
        terms = np.array([np.ones(early.shape), (early - late) ** 2, early**2 + late**2])
        self.sums *= 0.5 ** (len(kinds) / HALF_LIFE_SAMPLES)
        self.sums += np.eye(2)[:, kinds] @ np.where(np.isnan(early + late), 0, terms)
        counts, differences, squares = self.sums
        prior = 2 * PRIOR_SAMPLES
        seen = np.sqrt((differences + prior * self._usual**2) / (squares + prior))
        misfits = ((self._distances / seen - 1) ** 2).reshape(len(_CANDIDATES), -1)
        self.choice = int((misfits @ (counts + 1e-3).ravel()).argmin())


@cache
def _design(grid: Grid) -> tuple[Indices, Indices, Array]:
    """The leads to sample, the pairs among them, and sqrt(1 - correlation) for each candidate.

    The leads thin out in both directions from the middle one, and from the first.
    """
    count = min(grid.horizon_steps, FINE_SECONDS // grid.step_seconds)
    gaps = np.r_[0, 3 ** np.arange(6)]
    leads = np.unique(np.r_[gaps, count // 2 + gaps, count - 1 - gaps].clip(0, count - 1))
    pairs = np.array([*combinations(range(len(leads)), 2)], np.int64).reshape(-1, 2).T
    # A few pairs for each distance keep the many far ones from outvoting the near.
    octaves = np.log2(leads[pairs[1]] - leads[pairs[0]]).astype(int)
    chosen = [
        members[np.linspace(0, len(members) - 1, 5).round().astype(int)]
        for members in (np.flatnonzero(octaves == octave) for octave in np.unique(octaves))
    ]
    pairs = pairs[:, np.unique(np.array(chosen, np.int64))]
    ages = hours_ahead(grid.edges)[leads][pairs][:, None] + np.array([[0], [NO_READING_HOURS]])
    early, late = variances(ages[0]), variances(ages[1])
    shared = early * np.sqrt(1 - variances(ages[1] - ages[0]))
    covariance, early, late = (np.tensordot(_CANDIDATES, v, 1) for v in (shared, early, late))
    return leads, pairs, np.sqrt(1 - covariance / np.sqrt(early * late))
