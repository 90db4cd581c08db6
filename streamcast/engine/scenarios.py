"""The one sampler: whole paths that agree with a forecast's quantiles, and what follows from them.

A Gaussian copula joins the points. Its normal scores are a weighted sum of Ornstein-Uhlenbeck
processes, which start from zero at the newest reading. So errors grow like a random walk at first,
and forget each other further ahead. A point is a mean over its period, so it takes the mean of the
processes at its two edges.
"""

from collections.abc import Callable
from functools import lru_cache
from math import isnan, sqrt
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from scipy.special import ndtr

from streamcast.arrays import Array, Indices
from streamcast.decompose.compilation import IndexVector, Matrices, Matrix, Vector, kernel
from streamcast.engine.distribution import MEAN, QUANTILES, positions_of
from streamcast.engine.forecast import Forecast
from streamcast.engine.restrictions import Restrictions
from streamcast.errors import InputError
from streamcast.models.calibrator import bound_mean
from streamcast.models.interface import LEVELS, QUANTILE_NAMES, Grid
from streamcast.times import HOUR, format_duration, format_time

TIME_SCALES_HOURS = np.array([0.25, 1.5, 6.0, 36.0])
USUAL_WEIGHTS = (0.06, 0.12, 1.0, 0.5)
FAR_WEIGHTS = (0.03, 0.0, 0.25, 1.0)
"""Days ahead, or past the weather's end, an error is a whole weather system, and lasts as long."""
FAR_HOURS = 72.0

MOST_SCENARIOS = 10_000
DRAWS = 250
"""The fewest paths behind a block's quantiles, a portfolio's or a ramp's chance."""

_FEW_POINTS = 8
_CORRELATION_STEPS = 20

RestrictionsFor = Callable[[Indices], Restrictions]
"""Gives the capacity in service and the limits for the periods between any edges."""


class Dependence(NamedTuple):
    """The copula's parameters, as `Forecast.dependence` has them."""

    fastest: float
    fast: float
    slow: float
    slowest: float
    """The weight of the process at each of the time scales."""
    head_start_hours: float = 0.0
    """How long before the newest reading the processes started."""
    far_hours: float = FAR_HOURS
    """From this lead on, the weights are FAR_WEIGHTS."""

    @classmethod
    def of(cls, forecast: Forecast) -> "Dependence":
        return cls(*(forecast.dependence or USUAL_WEIGHTS))


class Energy(NamedTuple):
    """Of a coming period, in MWh."""

    start: int
    end: int
    mean: float
    quantiles: tuple[float, ...]

    def message(self) -> dict[str, Any]:
        period = {"start": format_time(self.start), "end": format_time(self.end), "unit": "MWh"}
        return period | {"mean": self.mean} | dict(zip(QUANTILE_NAMES, self.quantiles, strict=True))


class Averages(NamedTuple):
    """Of some periods, in the site's unit."""

    points: Array
    """A mean and quantiles for each."""
    available: Array
    ceiling: Array


def scenarios(forecast: Forecast, capacity: float, count: int) -> Array:
    """Shape (count, points): equally likely paths. The same forecast gives the same ones."""
    if not 1 <= count <= MOST_SCENARIOS:
        raise InputError(f"count must be from 1 to {MOST_SCENARIOS}, not {count}")
    if not len(forecast.mean):
        return np.empty((count, 0))
    seed = crc32(forecast.quantiles.tobytes(), forecast.issued_at % 2**32)
    hours = hours_ahead(forecast.edges - forecast.issued_at)
    positions = _draw(Dependence.of(forecast), hours, count, seed)
    return look_up(forecast.quantiles, _limits(forecast, capacity)[1], positions).T


def energy(
    forecast: Forecast, capacity: float, start: int | None = None, end: int | None = None
) -> Energy:
    """By default of all that the forecast covers. Raises InputError for a period outside that."""
    start, end = _period(forecast, start, end)
    (point,) = averages(forecast, capacity, np.array([start, end]), draws=4 * DRAWS).points
    mean, *quantiles = (point * (end - start) / HOUR / 1000).round(4).tolist()
    return Energy(start, end, mean, tuple(quantiles))


def calmest_window(
    forecast: Forecast,
    capacity: float,
    seconds: int,
    start: int | None = None,
    end: int | None = None,
) -> Energy:
    """The window within a period in which a stop loses least, with the energy that it puts at risk.

    Of equally calm ones, it is the first. A storm stops the farm too, but is no time for work.
    """
    start, end = _period(forecast, start, end)
    if not 0 < seconds <= end - start:
        raise InputError(
            f"the window must be longer than 0s, and at most the {format_duration(end - start)} "
            f"from {format_time(start)} to {format_time(end)}"
        )
    edges = forecast.edges
    starts = np.unique(np.r_[edges, edges - seconds].clip(start, end - seconds))
    for storm in forecast.warnings:
        starts = starts[(starts >= storm.end) | (starts + seconds <= storm.start)]
    if not len(starts):
        raise InputError(f"every window of {format_duration(seconds)} meets a storm warning")
    until = np.r_[0, (forecast.mean * np.diff(edges)).cumsum()]
    means = (np.interp(starts + seconds, edges, until) - np.interp(starts, edges, until)) / seconds
    first = int(starts[means.round(6).argmin()])
    return energy(forecast, capacity, first, first + seconds)


def _period(forecast: Forecast, start: int | None, end: int | None) -> tuple[int, int]:
    if not len(forecast.mean):
        raise InputError("the forecast is stale, so it covers no period")
    first, last = forecast.edges[[0, -1]].tolist()
    start, end = first if start is None else start, last if end is None else end
    if not first <= start < end <= last:
        raise InputError(
            "the period must end after it starts, and lie within the forecast: "
            f"from {format_time(first)} to {format_time(last)}"
        )
    return start, end


def averages(
    forecast: Forecast,
    capacity: float,
    edges: Indices,
    restrictions: RestrictionsFor | None = None,
    draws: int | None = None,
) -> Averages:
    """Of the periods between `edges`. `restrictions` tells where in a point an outage begins."""
    cuts = cut_at_points(forecast, edges)
    leads = forecast.edges.searchsorted(cuts[:-1], "right") - 1
    seconds, starts, ends = cuts[1:] - cuts[:-1], forecast.edges[leads], forecast.edges[leads + 1]
    available, ceiling = (each[leads] for each in _limits(forecast, capacity))
    pieces = np.column_stack([forecast.mean[leads], forecast.quantiles[leads]])
    possible = forecast.potential.possible if forecast.potential else forecast.mean
    delivered = (forecast.mean[leads] + 1e-9) / (possible[leads] + 1e-9)
    if (seconds < ends - starts).any():
        # Output and wind must agree on a slope: an outage's edge is none, and a limit holds flat.
        slopes = _gentler(_slopes(forecast.mean)[leads], _slopes(possible)[leads] * delivered)
        into_point = (cuts[:-1] + seconds / 2 - starts) / (ends - starts)
        pieces += (slopes * (into_point - 0.5))[:, None]
        pieces = pieces.clip(0, ceiling[:, None])
    if restrictions:
        held = restrictions(cuts)
        differs = np.abs(held.ceiling * capacity - ceiling) > 1e-3 * capacity
        if differs.any():
            whole = (pieces + 1e-9) / delivered[:, None]
            pieces[differs] = held.apply((whole / capacity).clip(0, 1))[differs] * capacity
        available, ceiling = held.available * capacity, held.ceiling * capacity
    if len(cuts) == len(edges):
        is_plain = not restrictions and (seconds == ends - starts).all()
        return Averages(pieces if is_plain else bound_mean(pieces, ceiling), available, ceiling)

    hours = hours_ahead(forecast.edges - forecast.issued_at)[leads[0] : leads[-1] + 2]
    if draws:
        positions = _draw(Dependence.of(forecast), hours, draws, seed=0)
    elif len(hours) <= _FEW_POINTS:
        positions = fixed_draws(Dependence.of(forecast), tuple(hours.tolist()), 4 * DRAWS)
    else:
        positions = _long_draws(Dependence.of(forecast), tuple(hours.tolist()))
    paths = look_up(pieces[:, QUANTILES], ceiling, positions[leads - leads[0]])
    columns = np.column_stack([pieces[:, MEAN], available, ceiling, paths]) * seconds[:, None]
    means = np.add.reduceat(columns, cuts.searchsorted(edges[:-1])) / np.diff(edges)[:, None]
    points = np.column_stack([means[:, 0], quantiles_of(means[:, 3:])])
    return Averages(bound_mean(points, means[:, 2]), means[:, 1], means[:, 2])


def cut_at_points(forecast: Forecast, edges: Indices) -> Indices:
    """`edges`, and those of the forecast that lie between them."""
    first, last = forecast.edges.searchsorted(edges[[0, -1]] + (1, 0)).tolist()
    return np.union1d(edges, forecast.edges[first:last]) if first < last else edges


def _slopes(mean: Array) -> Array:
    """The gentler of the changes on either side, and none at a turn, overshoots no other point."""
    changes = np.diff(np.concatenate([mean[:1], mean, mean[-1:]]))
    return _gentler(changes[:-1], changes[1:])


def _gentler(one: Array, other: Array) -> Array:
    """Whichever is nearer to zero, and zero where their signs differ."""
    return np.asarray(np.maximum(np.minimum(one, other), np.maximum(one, other).clip(max=0)))


def _limits(forecast: Forecast, capacity: float) -> tuple[Array, Array]:
    """The capacity in service and the ceiling, at each point."""
    if forecast.potential:
        return forecast.potential.available, forecast.potential.ceiling
    whole = np.full(len(forecast.mean), float(capacity))
    return whole, whole


def summed_paths(quantiles: Array, ceilings: Array, correlations: Array) -> Array:
    """Shape (points, DRAWS): totals of several sites, whose quantiles lie along the first axis.

    At each point, their normal scores share one factor, which gives them that correlation.
    """
    sites, points, _ = quantiles.shape
    places = np.rint(correlations * _CORRELATION_STEPS).astype(np.int64)
    totals = np.zeros((points, DRAWS))
    quantiles, ceilings = np.ascontiguousarray(quantiles), np.ascontiguousarray(ceilings)
    for place in set(places.tolist()):
        at = np.flatnonzero(places == place).astype(np.int64)
        _add_sites(quantiles, ceilings, _site_draws(sites, place), at, totals)
    return totals


@lru_cache(maxsize=256)
def _site_draws(sites: int, place: int) -> Array:
    noise = _noise(np.random.default_rng(0), 1 + sites, DRAWS)
    correlation = place / _CORRELATION_STEPS
    return stratified(np.sqrt(correlation) * noise[0] + np.sqrt(1 - correlation) * noise[1:])


def ramp_steps(grid: Grid) -> int:
    return grid.steps(HOUR)


def ramp_events(changes: Array, share: float) -> Array:
    """1 or 0 for a rise and for a fall, from the changes since the issue time on the last axis."""
    return np.array([changes.max(axis=-1) > share, changes.min(axis=-1) < -share], float).T


def ramp_chances(
    quantiles: Array, positions: Array, level: float, threshold: float, capacity: float
) -> tuple[float, float]:
    """The shares of paths that rise and that fall by `threshold`.

    Where `level` is NaN, each path is measured from its own first point.
    """
    return _count_ramps(np.ascontiguousarray(quantiles), positions, level, threshold, capacity)


def hours_ahead(edges: Indices) -> Array:
    """Of each edge, from the middle of the newest interval. `edges` start at zero."""
    return np.asarray((edges + edges[1] / 2) / HOUR)


def variances(hours: Array) -> Array:
    """Of each process, so long after it started. The time scales make a new first axis."""
    return np.asarray(-np.expm1(-2 * np.multiply.outer(1 / TIME_SCALES_HOURS, hours)))


@lru_cache(maxsize=512)
def fixed_draws(dependence: Dependence, hours: tuple[float, ...], count: int) -> Array:
    """The same at every issue, so that a block or a chance changes only as the forecast does."""
    return _draw(dependence, np.array(hours), count, seed=0)


@lru_cache(maxsize=32)
def _long_draws(dependence: Dependence, hours: tuple[float, ...]) -> Array:
    """For a whole day's blocks. These are large, and only sites that issue together share them."""
    return _draw(dependence, np.array(hours), DRAWS, seed=0)


def _noise(generator: np.random.Generator, rows: int, count: int) -> Array:
    """Normal, and in mirrored pairs, so that even a few paths lean to neither side."""
    half = generator.standard_normal((rows, (count + 1) // 2))
    return np.concatenate([half, -half[:, : count // 2]], axis=1)


def _draw(dependence: Dependence, hours: Array, count: int, seed: int) -> Array:
    """Shape (points, count): where each path lies among the quantiles. `hours` are of edges."""
    ages, is_far = hours + dependence.head_start_hours, hours[:-1] > dependence.far_hours
    weights = np.where(is_far[:, None], FAR_WEIGHTS, dependence[: len(FAR_WEIGHTS)]).T
    each, kept = variances(ages), np.sqrt(1 - variances(np.diff(ages, prepend=0)))
    variance = (weights * (each[:, :-1] * (1 + 2 * kept[:, 1:]) + each[:, 1:])).sum(axis=0)
    scores, generator = np.zeros((len(variance), count)), np.random.default_rng(seed)
    for process in np.flatnonzero(weights.any(axis=1)):
        noise = _noise(generator, len(hours), count)
        _add_process(noise, kept[process], np.sqrt(weights[process] / variance), scores)
    return stratified(scores)


def stratified(scores: Array) -> Array:
    """Positions from normal scores, with one of each row in every equal slice of the levels.

    So even a few paths have the published quantiles (Latin hypercube sampling).
    """
    count = scores.shape[1]
    ranks = np.empty(scores.shape)
    np.put_along_axis(ranks, scores.argsort(), np.arange(count), axis=1)
    # Few paths have wide slices. Another path's level is a smooth and even place within one.
    within = ndtr(np.roll(scores, 1, axis=1)) if count < 50 else 0.5
    return positions_of((ranks + within) / count)


def look_up(quantiles: Array, ceiling: Array, positions: Array) -> Array:
    """The values at some positions, with a row for each row of quantiles."""
    values = np.empty(positions.shape)
    _look_up(np.ascontiguousarray(quantiles), np.array(ceiling, float), positions, values)
    return values


def quantiles_of(paths: Array) -> Array:
    """In place of the last axis."""
    ordered, places = np.sort(paths), LEVELS * paths.shape[-1] - 0.5
    below, above = np.floor(places + 1e-9).astype(int), np.ceil(places - 1e-9).astype(int)
    return np.asarray((ordered[..., below] + ordered[..., above]) / 2)


@kernel
def _add_process(noise: Matrix, kept: Vector, gains: Vector, scores: Matrix) -> None:
    state = sqrt(1 - kept[0] ** 2) * noise[0]
    for point in range(len(scores)):
        renewed = sqrt(1 - kept[point + 1] ** 2)
        for path in range(len(state)):
            before = state[path]
            state[path] = kept[point + 1] * before + renewed * noise[point + 1, path]
            scores[point, path] += gains[point] * (before + state[path])


@kernel
def _look_up(quantiles: Matrix, ceiling: Vector, positions: Matrix, values: Matrix) -> None:
    last = quantiles.shape[1] - 2
    for row in range(len(positions)):
        for path in range(positions.shape[1]):
            below = min(max(int(positions[row, path]), 0), last)
            low, high = quantiles[row, below], quantiles[row, below + 1]
            if low <= 0 and below < last:
                # A calm takes more than the levels that are zero: continue the slope from above.
                low = min(2 * high - quantiles[row, below + 2], 0.0)
            value = low + (positions[row, path] - below) * (high - low)
            values[row, path] = min(max(value, 0.0), ceiling[row])


@kernel
def _add_sites(
    quantiles: Matrices, ceilings: Matrix, positions: Matrix, points: IndexVector, totals: Matrix
) -> None:
    values = np.empty(positions.shape)
    for point in points:
        _look_up(quantiles[:, point].copy(), ceilings[:, point].copy(), positions, values)
        for site in range(len(values)):
            for path in range(positions.shape[1]):
                totals[point, path] += values[site, path]


@kernel
def _count_ramps(
    quantiles: Matrix,
    positions: Matrix,
    level: float,
    threshold: float,
    capacity: float,
) -> tuple[float, float]:
    points, count = positions.shape
    # A horizon that is shorter than a ramp's reach is continued at its last point.
    rows = quantiles[np.minimum(np.arange(points), len(quantiles) - 1)]
    values = np.empty((points, count))
    _look_up(rows, np.full(points, capacity), positions, values)
    rises = falls = 0
    for path in range(count):
        lowest = highest = values[0, path]
        for point in range(1, points):
            lowest, highest = min(lowest, values[point, path]), max(highest, values[point, path])
        start = values[0, path] if isnan(level) else level
        rises += highest - start > threshold
        falls += start - lowest > threshold
    return rises / count, falls / count
