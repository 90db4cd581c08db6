"""Makes a forecast's quantiles allow its mean."""

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.interface import LEVELS

_MASSES = np.diff(LEVELS, prepend=0, append=1)
_OUTER = 3
"""So many quantiles on each side give way to the mean."""
_MASS_ABOVE, _MASS_BELOW = (
    float(_MASSES[-_OUTER - 1 : -1].sum()),
    float(_MASSES[1 : _OUTER + 1].sum()),
)


def bound_mean(points: Array, ceiling: Array | float) -> Array:
    """Of points of shape (leads, 1 + levels), under one `ceiling` or one for each lead.

    The least mean has each share of the outcomes at the quantile below it, and the most has it at
    the quantile above. A mean beyond those widens the bands on its side, and if that is not
    enough, draws all quantiles its way.
    """
    points = np.array(points, float, order="C")
    _bound(points, np.array(ceiling, float, order="C").reshape(-1))
    return points


@kernel
def _extreme_means(quantiles: Vector, ceiling: float) -> tuple[float, float]:
    least, most = 0.0, _MASSES[-1] * ceiling
    for rank in range(len(quantiles)):
        least += _MASSES[rank + 1] * quantiles[rank]
        most += _MASSES[rank] * quantiles[rank]
    return least, most


@kernel
def _bound(points: Matrix, ceilings: Vector) -> None:
    for lead in range(len(points)):
        quantiles, ceiling = points[lead, 1:], ceilings[lead % len(ceilings)]
        mean = points[lead, 0] = min(points[lead, 0], ceiling)
        least, most = _extreme_means(quantiles, ceiling)
        if least <= mean <= most:
            continue
        up, down = max(mean - most, 0.0) / _MASS_ABOVE, max(least - mean, 0.0) / _MASS_BELOW
        for rank in range(_OUTER):
            quantiles[rank] = max(quantiles[rank] - down, 0.0)
            quantiles[-1 - rank] = min(quantiles[-1 - rank] + up, ceiling)
        least, most = _extreme_means(quantiles, ceiling)
        for rank in range(len(quantiles)):
            if mean < least:
                quantiles[rank] *= mean / least
            elif mean > most + 1e-12:
                quantiles[rank] += (ceiling - quantiles[rank]) * (mean - most) / (ceiling - most)
