"""Whether differences between models are more than chance.

The rank tests follow Demšar (2006), "Statistical comparisons of classifiers over multiple data
sets". The test of a pair is Diebold and Mariano's (1995), with a Newey-West variance.
"""

from dataclasses import dataclass
from math import ceil, inf, sqrt

import numpy as np
import scipy  # It loads `stats` at first use, which spares other commands a third of a second.

from streamcast.arrays import Array

SIGNIFICANCE = 0.05
BLOCKS_ENOUGH = 10
"""With fewer, the distributions that the rank tests assume are rough."""
_SHUFFLES = 20_000
_LEAST_BANDWIDTHS = 3


@dataclass(frozen=True, slots=True)
class RankTest:
    mean_ranks: Array
    """One for each model; 1 is the best."""
    friedman: float
    friedman_p: float
    iman_davenport: float
    """Infinite where every block ranks the models alike."""
    iman_davenport_p: float
    """With few blocks it comes from shuffling the ranks, where F would be far too sure."""
    critical_difference: float
    """Nemenyi's: two models differ if their mean ranks are further apart than this."""


def rank_test(errors: Array) -> RankTest:
    """`errors` has shape (blocks, models), with at least two of each."""
    blocks, models = errors.shape
    deviations = scipy.stats.rankdata(errors, axis=1) - (models + 1) / 2
    between = blocks * float(np.sum(deviations.mean(axis=0) ** 2))
    # Dividing by the ranks' own spread corrects for ties.
    total = float(np.sum(deviations**2))
    agreement = between / total if total else 0.0
    friedman = blocks * (models - 1) * agreement
    if agreement < 1 - 1e-12:
        iman_davenport = (blocks - 1) * agreement / (1 - agreement)
        p_value = scipy.stats.f.sf(iman_davenport, models - 1, (models - 1) * (blocks - 1))
        if blocks < BLOCKS_ENOUGH:
            p_value = _chance_of_agreement(deviations)
    else:
        # The F distribution would give 0 even for two blocks. This is the exact chance that every
        # further block repeats the first one's ranks.
        _, ties = np.unique(deviations[0], return_counts=True)
        orders = scipy.special.factorial(models) / scipy.special.factorial(ties).prod()
        iman_davenport, p_value = inf, orders ** (1.0 - blocks)
    q = scipy.stats.studentized_range.ppf(1 - SIGNIFICANCE, models, inf) / sqrt(2)
    return RankTest(
        mean_ranks=deviations.mean(axis=0) + (models + 1) / 2,
        friedman=friedman,
        friedman_p=float(scipy.stats.chi2.sf(friedman, models - 1)),
        iman_davenport=iman_davenport,
        iman_davenport_p=float(p_value),
        critical_difference=float(q) * sqrt(models * (models + 1) / (6 * blocks)),
    )


def _chance_of_agreement(deviations: Array) -> float:
    """How often blocks that rank the models at random agree as well as these do."""
    shuffled = np.random.default_rng(0).permuted(np.tile(deviations, (_SHUFFLES, 1, 1)), axis=2)
    as_well = np.sum(shuffled.sum(axis=1) ** 2, axis=1) >= np.sum(deviations.sum(axis=0) ** 2)
    return (1 + int(as_well.sum())) / (1 + _SHUFFLES)


@dataclass(frozen=True, slots=True)
class PairTest:
    statistic: float
    """Negative where the first model has the smaller loss."""
    p_value: float
    """Two-sided."""
    lags: int

    @property
    def is_significant(self) -> bool:
        return self.p_value < SIGNIFICANCE


def diebold_mariano(differences: Array, leads: int) -> PairTest | None:
    """`differences` is one model's loss less the other's at each step, NaN where not scored.

    None if there are too few to tell, or they do not vary.
    """
    known = ~np.isnan(differences)
    count = int(known.sum())
    # Errors of overlapping forecasts are correlated over the horizon, and weather for longer.
    # The second term is the rule of Lazarus, Lewis, Stock and Watson (2018).
    lags = max(2 * leads, ceil(1.3 * sqrt(count)))
    if count < _LEAST_BANDWIDTHS * lags:
        return None
    mean = differences[known].mean()
    centred = np.where(known, differences - mean, 0)
    # Squared moving sums equal the autocovariances under Bartlett's weights.
    sums = np.convolve(centred, np.ones(lags + 1))
    variance = float(sums @ sums) / (lags + 1) / count**2
    if not variance > 0:
        return None
    statistic = float(mean) / sqrt(variance)
    # So wide a window leaves the variance this few degrees of freedom.
    freedom = 1.5 * count / (lags + 1) - 1
    return PairTest(statistic, 2 * float(scipy.stats.t.sf(abs(statistic), freedom)), lags)
