"""Sums of forecast errors, and the scores that follow from them. Errors are shares of capacity."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from math import exp, nan, sqrt
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import WithJsonSchema
from scipy.special import stdtrit

from streamcast.arrays import Array, Indices
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR

BANDS = (0.9, 0.8, 0.5)
"""The central intervals that the quantiles span, from the outside in."""

PERIOD_SECONDS = 6 * HOUR
"""Sums over time are kept for periods of this length, by the time of the target."""

_PLAIN_SUMS = 6
_BELOW = slice(_PLAIN_SUMS, _PLAIN_SUMS + len(LEVELS))
_PAIRED = slice(_BELOW.stop, _BELOW.stop + 3)
ERROR_COLUMNS = _PAIRED.stop


def error_terms(points: Array, persistence: Array | float, outcome: Array | float) -> Array:
    """Rows to add to an ErrorSums table. The last axis of `points` is a mean and its quantiles.

    The others broadcast. A NaN mean or outcome adds nothing. A NaN persistence, as when there was
    no feed, adds to the errors and the calibration, and leaves the skill alone.
    """
    error = points[..., 0] - outcome
    persistence_error = np.abs(persistence - outcome) + 0 * error
    terms = np.ones((*error.shape, ERROR_COLUMNS))
    terms[..., 1], terms[..., 2], terms[..., 3] = error, np.abs(error), error**2
    terms[..., 4], terms[..., 5] = persistence_error, persistence_error**2
    # Quantiles lie in [0, capacity], so standby consumption counts as zero for them.
    bounded, quantiles = np.minimum(np.maximum(outcome, 0), 1)[..., None], points[..., 1:]
    terms[..., _BELOW] = np.where(bounded == quantiles, LEVELS, bounded < quantiles)
    terms[..., _PAIRED.start + 1 :] = terms[..., 2:4]
    if (unpaired := np.isnan(persistence_error)).any():
        terms[unpaired, 4:6] = terms[unpaired, _PAIRED] = 0
        terms[np.isnan(error)] = 0
    return terms


def mean_of_leads(scores: Array) -> float:
    """Over the leads that have a score; NaN if none has."""
    known = scores[np.isfinite(scores)]
    return float(known.mean()) if len(known) else np.nan


def _ratio(top: Array, bottom: Array) -> Array:
    """NaN where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


class _Column:
    """Names a column of its owner's `table`, or several."""

    def __init__(self, place: int | slice) -> None:
        self._place = place

    def __get__(self, sums: "ErrorSums | RampSums", _: type) -> Array:
        return sums.table[:, self._place]


@dataclass(frozen=True, slots=True)
class ErrorSums:
    """Every property has one entry for each lead.

    Persistence is scored only on the *paired* samples, whose forecast had a sound newest value.
    """

    table: Array
    """Shape (leads, ERROR_COLUMNS). Tables of different periods add up."""

    count = _Column(0)
    error = _Column(1)
    """Forecast minus outcome."""
    absolute = _Column(2)
    squared = _Column(3)
    persistence_absolute = _Column(4)
    persistence_squared = _Column(5)
    paired_count = _Column(_PAIRED.start)
    paired_absolute = _Column(_PAIRED.start + 1)
    paired_squared = _Column(_PAIRED.start + 2)
    below = _Column(_BELOW)
    """Outcomes below each quantile, shape (leads, levels).

    An outcome that ties with a quantile, as in a calm, counts as that quantile's level.
    """

    def scaled(self, factor: float) -> "ErrorSums":
        """With every error multiplied."""
        sums = ErrorSums(self.table.copy())
        for column in (sums.error, sums.absolute, sums.persistence_absolute, sums.paired_absolute):
            column *= factor
        for column in (sums.squared, sums.persistence_squared, sums.paired_squared):
            column *= factor**2
        return sums

    @property
    def covered(self) -> Array:
        """Outcomes within each of BANDS, shape (leads, bands)."""
        return self.below[:, : -len(BANDS) - 1 : -1] - self.below[:, : len(BANDS)]

    @property
    def bias(self) -> Array:
        return _ratio(self.error, self.count)

    @property
    def nmae(self) -> Array:
        return _ratio(self.absolute, self.count)

    @property
    def nrmse(self) -> Array:
        return np.sqrt(_ratio(self.squared, self.count))

    @property
    def persistence_nmae(self) -> Array:
        return _ratio(self.persistence_absolute, self.paired_count)

    @property
    def persistence_nrmse(self) -> Array:
        return np.sqrt(_ratio(self.persistence_squared, self.paired_count))

    @property
    def skill(self) -> Array:
        """1 - RMSE / the RMSE of persistence, on the paired samples."""
        return 1 - np.sqrt(_ratio(self.paired_squared, self.persistence_squared))

    @property
    def mean_skill(self) -> float:
        return mean_of_leads(self.skill)

    @property
    def coverage(self) -> Array:
        return _ratio(self.covered, self.count[:, None])

    @property
    def share_below(self) -> Array:
        return _ratio(self.below, self.count[:, None])

    @property
    def worst_calibration(self) -> float:
        """The furthest that a share below lies from its level, over all leads and levels."""
        scored = self.count > 0
        return float(np.abs(self.share_below[scored] - LEVELS).max()) if scored.any() else np.nan


RAMP_DIRECTIONS = ("rise", "fall")
RAMP_COLUMNS = 3


def ramp_terms(chances: Array, events: Array) -> Array:
    """What to add to a RampSums table. The last axis of both arguments is the direction."""
    terms = np.ones((*chances.shape, RAMP_COLUMNS))
    terms[..., 1], terms[..., 2] = events, (chances - events) ** 2
    return terms


@dataclass(frozen=True, slots=True)
class RampSums:
    """Every property has one entry for each of RAMP_DIRECTIONS."""

    table: Array
    """Shape (directions, RAMP_COLUMNS)."""

    count = _Column(0)
    events = _Column(1)
    brier = _Column(2)
    """The sum of squared differences between probability and outcome."""

    @property
    def skill(self) -> Array:
        """Brier skill against always giving the base rate of the same period."""
        return 1 - _ratio(self.brier * self.count, self.events * (self.count - self.events))


SPAN_EDGES = tuple(HOUR * hours for hours in (0, 1, 4, 12, 48, 96, 168, 360))
"""A point is in the span that its end falls in, the upper edge included."""
LEAGUE_SHAPE = (len(SPAN_EDGES) - 1, 3)
"""For each span: the targets, and the squared errors of streamcast and of the provider."""
_CONFIDENCE = 0.95
_LEAST_BATCHES = 3

_Estimate = Annotated[float, WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "null"}]})]
"""NaN while it is unknown, which the API gives as null."""
Better = Literal["streamcast", "provider", "unclear"]


@dataclass(frozen=True, slots=True)
class LeagueRow:
    """One provider against streamcast, on the targets that both forecast in a span of leads."""

    provider: str
    from_seconds: int
    to_seconds: int
    samples: int
    provider_nrmse: float
    nrmse: float
    gain: _Estimate
    """1 - streamcast's RMSE / the provider's."""
    low: _Estimate
    high: _Estimate
    """The gain's 95% confidence interval. Unknown until there are enough days."""
    better: Better
    """Whose forecast is better, beyond chance."""


class League:
    """The sums behind a league table. Values may be in any one unit."""

    def __init__(self) -> None:
        self.sums: defaultdict[tuple[str, int], Array] = defaultdict(lambda: np.zeros(LEAGUE_SHAPE))
        """By provider and start of period."""

    def add(
        self,
        provider: str,
        target_start: ArrayLike,
        lead_seconds: ArrayLike,
        ours: Array,
        theirs: Array,
        outcome: Array,
    ) -> None:
        """The arrays broadcast. A target with any NaN is left out."""
        start, lead, own, other = np.broadcast_arrays(
            target_start, lead_seconds, (ours - outcome) ** 2, (theirs - outcome) ** 2
        )
        known = np.isfinite(own + other)
        periods, period = np.unique(start[known] // PERIOD_SECONDS, return_inverse=True)
        spans = LEAGUE_SHAPE[0]
        cell = period * spans + np.searchsorted(SPAN_EDGES[1:-1], lead[known])
        columns = [
            np.bincount(cell, weights, len(periods) * spans)
            for weights in (None, own[known], other[known])
        ]
        tables = np.column_stack(columns).reshape(-1, *LEAGUE_SHAPE)
        for number, table in zip(periods.tolist(), tables, strict=True):
            self.sums[provider, number * PERIOD_SECONDS] += table

    def rows(self, capacity: float) -> list[LeagueRow]:
        """By span, and within a span the best provider first."""
        rows = []
        for provider in sorted({name for name, _ in self.sums}):
            starts = np.array([start for name, start in self.sums if name == provider])
            tables = np.array([self.sums[provider, start] for start in starts.tolist()])
            for span, (after, until) in enumerate(pairwise(SPAN_EDGES)):
                count, own, other = tables[:, span].sum(axis=0).tolist()
                if count:
                    theirs, ours = (sqrt(max(sum_, 0) / count) / capacity for sum_ in (other, own))
                    gain, low, high = _gain(starts // _batch_seconds(until), tables[:, span])
                    figures = round(count), theirs, ours, gain, low, high
                    rows.append(LeagueRow(provider, after, until, *figures, _better(low, high)))
        return sorted(rows, key=lambda row: (row.from_seconds, row.provider_nrmse))


def _better(low: float, high: float) -> Better:
    return "streamcast" if low > 0 else "provider" if high < 0 else "unclear"


def _batch_seconds(lead_seconds: int) -> int:
    """Long enough that one batch's errors say little of the next's."""
    return DAY if lead_seconds <= 4 * HOUR else 2 * DAY if lead_seconds <= 2 * DAY else 4 * DAY


def _gain(batch: Indices, sums: Array) -> tuple[float, float, float]:
    """With its interval, by batch means: Student's t on the log of the ratio of squared errors."""
    used = sums[:, 0] > 0
    places = np.unique(batch[used], return_inverse=True)[1]
    own, other = (np.bincount(places, sums[used, column]) for column in (1, 2))
    if not other.sum() > 0:
        return nan, nan, nan
    ratio, batches = max(own.sum(), 0) / other.sum(), len(own)
    if batches < _LEAST_BATCHES or not ratio:
        return 1 - sqrt(ratio), nan, nan
    deviations = own / own.sum() - other / other.sum()
    error = sqrt(batches / (batches - 1) * float(deviations @ deviations))
    factor = exp(float(stdtrit(batches - 1, (1 + _CONFIDENCE) / 2)) * error)
    return 1 - sqrt(ratio), 1 - sqrt(ratio * factor), 1 - sqrt(ratio / factor)


class PeriodScores(NamedTuple):
    """Of the intervals that start from `start` and before `end`, at the site's present leads."""

    start: int
    end: int
    capacity: float
    """That of the period's end, so that no later change of the farm alters the scores."""
    errors: ErrorSums
    ramps: RampSums
    league: list[LeagueRow]
    by_date: dict[str, ErrorSums]
    """For each day, or month in a long period."""
    notes: tuple[str, ...]
