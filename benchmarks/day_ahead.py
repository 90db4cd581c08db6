"""Day-ahead scores as in GEFCom2014, and LightGBM as a peer. Values are shares of capacity."""

from typing import NamedTuple

import numpy as np
from lightgbm import LGBMRegressor
from scipy.interpolate import make_interp_spline
from scipy.special import ndtri

from benchmarks.scoring import following
from streamcast.engine.weather import WeatherSources
from streamcast.models.interface import LEVELS, Variable
from streamcast.times import DAY, HOUR

PERCENTILES = np.arange(1, 100) / 100
FIT_EVERY_DAYS = 30


class Scores(NamedTuple):
    pinball: float
    """The mean over the levels 1% to 99%, drawn through the seven on a probit scale."""
    rmse: float
    calibration_points: float
    """How far the worst quantile is off its level."""
    coverage_percent: float
    """Of the 80% band."""


def midnights(series):
    """The rows of the intervals that end at midnight."""
    return np.flatnonzero((series.starts + series.step_seconds) % DAY == 0)


def score(power, rows, points):
    """`points` has shape (rows, leads, 1 + levels): the mean, then the quantiles."""
    outcomes = following(power, points.shape[1])[rows]
    known = np.isfinite(outcomes + points[..., 0])
    actual, mean, quantiles = outcomes[known, None], points[known, :1], points[known, 1:]
    drawn = make_interp_spline(ndtri(LEVELS), quantiles, k=1, axis=1)(ndtri(PERCENTILES))
    shortfall, bounded = actual - drawn.clip(0, 1), actual.clip(0, 1)
    below, at_most = (bounded < quantiles).mean(axis=0), (bounded <= quantiles).mean(axis=0)
    return Scores(
        pinball=np.mean(shortfall * (PERCENTILES - (shortfall < 0))),
        rmse=np.sqrt(np.mean((mean - actual) ** 2)),
        calibration_points=100 * np.maximum(below - LEVELS, LEVELS - at_most).max(),
        coverage_percent=100 * (at_most[-2] - below[1]),
    )


def lightgbm(power, series, runs, rows, leads):
    """A model for the mean and one for each quantile, fitted monthly on all earlier midnights."""
    every = midnights(series)
    features = _features(power, series, runs, every, leads)
    outcomes = following(power, leads)[every]
    points = np.full((len(every), leads, 1 + len(LEVELS)), np.nan)
    objectives = [{}, *({"objective": "quantile", "alpha": level} for level in LEVELS)]
    for first in range(np.searchsorted(every, rows[0]), len(every), FIT_EVERY_DAYS):
        is_past = every[:, None] + np.arange(1, leads + 1) <= every[first]
        known, month = is_past & np.isfinite(outcomes), slice(first, first + FIT_EVERY_DAYS)
        for column, objective in enumerate(objectives):
            trees = LGBMRegressor(
                n_estimators=120, num_leaves=20, learning_rate=0.07, min_child_samples=60,
                n_jobs=1, verbose=-1, **objective,
            ).fit(features[known], outcomes[known])  # fmt: skip
            coming = features[month].reshape(-1, features.shape[2])
            points[month, :, column] = trees.booster_.predict(coming).reshape(-1, leads)
    points[..., 1:].sort()
    return points[np.isin(every, rows)].clip(0, 1)


def _features(power, series, runs, rows, leads):
    """Each source's wind around the target, its direction, the hour, the lead, the newest power."""
    step, sources, runs, days = series.step_seconds, WeatherSources(), list(runs), []
    for row in rows:
        now = int(series.starts[row]) + step
        while runs and runs[0].issued_at <= now:
            sources.receive(runs.pop(0), now)
        middles = now + step * (np.arange(leads) + 0.5)
        columns = [middles % DAY, np.arange(leads), np.full(leads, power[row])]
        for timeline in sources.timelines:
            sample = timeline.sample(middles)
            wind = sample[Variable.WIND_MS]
            columns += [wind, np.full(leads, np.ma.masked_invalid(wind).mean() or np.nan)]
            columns += [timeline.wind_ms(middles + h * HOUR) - wind for h in (-4, -2, -1, 1, 2, 4)]
            columns += [sample[Variable.FROM_EAST_MS] / (wind + 0.01), sample[Variable.WIND_10M_MS]]
            columns += [sample[Variable.FROM_NORTH_MS] / (wind + 0.01)]
        days.append(np.transpose(columns))
    features = np.full((len(rows), leads, days[-1].shape[1]), np.nan)
    for day, known in zip(features, days, strict=True):
        day[:, : known.shape[1]] = known
    return features
