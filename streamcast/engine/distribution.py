"""A forecast's seven quantiles as a whole distribution, and learning to correct them."""

import numpy as np
from scipy.special import expit, logit, ndtri

from streamcast.arrays import Array, Indices
from streamcast.models.interface import LEVELS
from streamcast.stateful import Stateful
from streamcast.times import DAY

MEAN, QUANTILES = 0, slice(1, None)
"""The columns of an array of points."""
MEDIAN, P10, P90 = (LEVELS.tolist().index(level) for level in (0.5, 0.1, 0.9))

ROUGHNESS = 2 / 3
"""The variance of a change in wind grows with this power of the time that it takes (Kolmogorov)."""

_OUTCOMES = 100
_TAIL = 12
"""How many positions the tails reach past the outer quantiles."""
_POSITIONS = np.r_[-_TAIL, : len(LEVELS), len(LEVELS) - 1 + _TAIL]
_LOG_ODDS = np.pad(logit(LEVELS), 1, "edge")
_LOG_ODDS[[0, -1]] += _TAIL * (_LOG_ODDS[[1, -2]] - _LOG_ODDS[[2, -3]])
_NORMAL = ndtri(LEVELS)
_NORMAL_DENSITY = np.exp(-(_NORMAL**2) / 2) / np.sqrt(2 * np.pi)

FIRST_RESPONSE_SECONDS = 3 * DAY
LAST_RESPONSE_SECONDS = 10 * DAY
"""How long a calibration takes to follow a change: briefly while it is new, then steadily."""
NEAR_BOUND_SPREADS = 0.25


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


def ramp_chances(quantiles: Array, level: float, share: float) -> Array:
    """Of a rise and of a fall by `share`: each at the lead where it is likeliest."""
    changes = likely_outcomes(quantiles, quantiles[:, -1:] + spread(quantiles)[:, None]) - level
    return np.asarray(np.mean([changes > share, changes < -share], axis=2).max(axis=1))


class Calibration(Stateful):
    """Moves each quantile until the right share of outcomes falls below it.

    It keeps `kinds` of quantiles apart, such as one for each lead, each with its own `slowness`.
    """

    saved = ("shifts", "seen_seconds")

    def __init__(self, kinds: int, slowness: Array | float = 1.0) -> None:
        self.slowness = np.full(kinds, slowness)[:, None]
        self.shifts: Array = np.zeros((kinds, len(LEVELS)))
        """In spreads."""
        self.seen_seconds: Array = np.zeros((kinds, 1))

    def adjust(self, quantiles: Array, guess: Array, ceiling: Array | float) -> Array:
        """Shape (kinds, levels): the `guess` at what `quantiles` should be, corrected."""
        width = spread(guess)[..., None]
        moves = guess - quantiles + width * self.shifts
        # A quantile at zero or at the ceiling says that the farm may well stay there.
        room = np.minimum(quantiles, ceiling - quantiles).clip(min=0)
        moves *= np.minimum(room / (NEAR_BOUND_SPREADS * width + 1e-12), 1)
        return np.sort(np.minimum(np.maximum(quantiles + moves, 0), ceiling))

    def learn(self, kinds: Indices, quantiles: Array, outcome: float, seconds: int) -> None:
        """From one outcome that lasted `seconds`, and a row of adjusted quantiles for each kind."""
        outcome = max(outcome, 0)
        # A tie, at zero or at a limit, meets any level.
        misses = np.where(np.abs(outcome - quantiles) < 1e-6, 0, LEVELS - (outcome < quantiles))
        self.seen_seconds[kinds] += seconds
        response = FIRST_RESPONSE_SECONDS + self.seen_seconds[kinds] / 2
        rate = min(seconds, DAY / 4) / np.minimum(response, LAST_RESPONSE_SECONDS)
        rate /= self.slowness[kinds]
        self.shifts[kinds] = (self.shifts[kinds] + rate * misses / _NORMAL_DENSITY).clip(-2, 2)
