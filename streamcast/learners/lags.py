"""Ways to choose the past values that a learner sees. Lag 0 is the newest value."""

import numpy as np

from streamcast.arrays import Array, Indices

_NORMAL_95 = 1.959964
_NEGLIGIBLE = 1e-20


def thinned(span: int, most: int) -> Indices:
    """All of range(span) if that is at most `most`; else dense at first and ever sparser."""
    if span <= most:
        return np.arange(span)
    skipped = np.geomspace(1, span - most + 1, most) - 1
    return np.arange(most) + np.round(skipped).astype(np.int64)


def phase_space(delay: int, dimension: int) -> Indices:
    return delay * np.arange(dimension)


def gram_schmidt_ranking(candidates: Array, target: Array, count: int) -> Indices:
    """Up to `count` columns, each the closest in angle to what those before it leave of `target`.

    There are fewer when the other columns hold nothing new, but always one.
    """
    columns = np.array(candidates.T, order="C")
    floor = _NEGLIGIBLE * (columns**2).sum(axis=1)
    chosen: list[int] = []
    for _ in range(count):
        squares = np.einsum("ij,ij->i", columns, columns)
        usable = np.flatnonzero(squares > floor)
        if not len(usable):
            break
        best = usable[np.argmax((columns @ target)[usable] ** 2 / squares[usable])]
        chosen.append(int(best))
        direction = columns[best] / np.sqrt(squares[best])
        target = target - (direction @ target) * direction
        columns -= np.outer(columns @ direction, direction)
    return np.array(chosen or [0])


def partial_autocorrelations(series: Array, count: int) -> Array:
    """At distances 1 to `count`, by the Durbin-Levinson recursion."""
    centred = series - series.mean()
    covariances = np.correlate(np.pad(centred, (0, count)), centred)
    partial, coefficients, variance = np.zeros(count), np.empty(0), covariances[0]
    for order in range(count):
        if variance <= _NEGLIGIBLE:
            break
        reflection = (covariances[order + 1] - coefficients @ covariances[order:0:-1]) / variance
        coefficients = np.append(coefficients - reflection * coefficients[::-1], reflection)
        variance *= 1 - reflection**2
        partial[order] = reflection
    return partial


def significant_lags(series: Array, count: int) -> Indices:
    """Those whose partial autocorrelation is outside the 95% band, or else the newest value."""
    band = _NORMAL_95 / np.sqrt(len(series))
    lags = np.flatnonzero(np.abs(partial_autocorrelations(series, count)) > band)
    return lags if len(lags) else np.array([0])
