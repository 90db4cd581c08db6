"""Sums of forecast errors, and the scores that follow from them. Errors are shares of capacity."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import LEVELS

BANDS = (0.9, 0.8, 0.5)
"""The central intervals that the quantiles span, from the outside in."""

_PLAIN_SUMS = 6
_BELOW = slice(_PLAIN_SUMS, _PLAIN_SUMS + len(LEVELS))
ERROR_COLUMNS = _BELOW.stop


def error_terms(points: Array, persistence: Array, outcome: Array | float) -> Array:
    """Rows to add to an ErrorSums table. A row of `points` is a mean and then its quantiles."""
    terms = np.ones((len(points), ERROR_COLUMNS))
    terms[:, 1] = points[:, 0] - outcome
    terms[:, 2] = np.abs(terms[:, 1])
    terms[:, 4] = np.abs(persistence - outcome)
    terms[:, 3:6:2] = terms[:, 2:5:2] ** 2
    # Quantiles lie in [0, capacity], so standby consumption counts as zero for them.
    bounded = np.minimum(np.maximum(outcome, 0), 1).reshape(-1, 1)
    terms[:, _BELOW] = np.where(bounded == points[:, 1:], LEVELS, bounded < points[:, 1:])
    return terms


def mean_of_leads(scores: Array) -> float:
    """Over the leads that have a score; NaN if none has."""
    known = scores[np.isfinite(scores)]
    return float(known.mean()) if len(known) else np.nan


def _ratio(top: Array, bottom: Array) -> Array:
    """NaN where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


@dataclass(frozen=True, slots=True)
class ErrorSums:
    """Model and persistence on the same samples. Every property has one entry for each lead."""

    table: Array
    """Shape (leads, ERROR_COLUMNS). Tables of different periods add up."""

    @property
    def count(self) -> Array:
        return self.table[:, 0]

    @property
    def error(self) -> Array:
        """Forecast minus outcome."""
        return self.table[:, 1]

    @property
    def absolute(self) -> Array:
        return self.table[:, 2]

    @property
    def squared(self) -> Array:
        return self.table[:, 3]

    @property
    def persistence_absolute(self) -> Array:
        return self.table[:, 4]

    @property
    def persistence_squared(self) -> Array:
        return self.table[:, 5]

    @property
    def below(self) -> Array:
        """Outcomes below each quantile, shape (leads, levels).

        An outcome that ties with a quantile, as in a calm, counts as that quantile's level.
        """
        return self.table[:, _BELOW]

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
        return _ratio(self.persistence_absolute, self.count)

    @property
    def persistence_nrmse(self) -> Array:
        return np.sqrt(_ratio(self.persistence_squared, self.count))

    @property
    def skill(self) -> Array:
        """1 - RMSE / the RMSE of persistence."""
        return 1 - np.sqrt(_ratio(self.squared, self.persistence_squared))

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

    @property
    def count(self) -> Array:
        return self.table[:, 0]

    @property
    def events(self) -> Array:
        return self.table[:, 1]

    @property
    def brier(self) -> Array:
        """The sum of squared differences between probability and outcome."""
        return self.table[:, 2]

    @property
    def skill(self) -> Array:
        """Brier skill against always giving the base rate of the same period."""
        return 1 - _ratio(self.brier * self.count, self.events * (self.count - self.events))
