"""A forecast's seven quantiles as a whole distribution."""

import numpy as np
from scipy.special import expit, logit, ndtri

from streamcast.arrays import Array
from streamcast.models.interface import LEVELS

MEAN, QUANTILES = 0, slice(1, None)
"""The columns of an array of points."""
MEDIAN, P10, P90 = (LEVELS.tolist().index(level) for level in (0.5, 0.1, 0.9))

_OUTCOMES = 100
_TAIL = 12
"""How many positions the tails reach past the outer quantiles."""
_POSITIONS = np.r_[-_TAIL, : len(LEVELS), len(LEVELS) - 1 + _TAIL]
_LOG_ODDS = np.pad(logit(LEVELS), 1, "edge")
_LOG_ODDS[[0, -1]] += _TAIL * (_LOG_ODDS[[1, -2]] - _LOG_ODDS[[2, -3]])
_NORMAL = ndtri(LEVELS)


def positions_of(levels: Array) -> Array:
    """Where levels lie among the quantiles: 0 at the first, 1 at the second, and so on.

    Between and beyond them, quantiles follow a logistic's, whose tails suit wind.
    """
    return np.asarray(np.interp(logit(levels), _LOG_ODDS, _POSITIONS))


def normal_scores(quantiles: Array, outcomes: Array) -> Array:
    """Where outcomes fell. One that ties with several quantiles, as at zero, is in their middle."""
    widths, beyond = np.diff(quantiles) + 2e-6, outcomes[..., None] - quantiles[..., :-1] + 1e-6
    # The tails go on past the outer quantiles, but one wild miss must not outweigh the rest.
    lowest, highest = np.zeros(len(LEVELS) - 1), np.ones(len(LEVELS) - 1)
    lowest[0], highest[-1] = -2, 3
    positions = (beyond / widths).clip(lowest, highest).sum(axis=-1)
    return np.asarray(ndtri(expit(np.interp(positions, _POSITIONS, _LOG_ODDS))))


def _outcome_weights() -> Array:
    positions = positions_of((np.arange(_OUTCOMES) + 0.5) / _OUTCOMES)
    below = positions.astype(int).clip(0, len(LEVELS) - 2)
    weights = np.zeros((len(LEVELS), _OUTCOMES))
    weights[below, np.arange(_OUTCOMES)] = 1 - (positions - below)
    weights[below + 1, np.arange(_OUTCOMES)] = positions - below
    return weights


_OUTCOME_WEIGHTS = _outcome_weights()


def likely_outcomes(quantiles: Array, ceiling: Array | float) -> Array:
    """Equally likely outcomes in rising order, in place of the levels on the last axis."""
    return np.asarray(np.minimum(np.maximum(quantiles @ _OUTCOME_WEIGHTS, 0), ceiling))


def spread(quantiles: Array) -> Array:
    """The standard deviation that the 80% band suggests, in place of the last axis."""
    return np.asarray((quantiles[..., P90] - quantiles[..., P10]) / (_NORMAL[P90] - _NORMAL[P10]))
