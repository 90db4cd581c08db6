"""Other forecasters, run as they would be live: refitted weekly, with a forecast at every step.

Each takes power as shares of capacity, and gives an array of shape (rows, leads).
"""

import warnings

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from scipy.interpolate import make_interp_spline
from scipy.special import expit
from statsforecast.models import AutoARIMA

from benchmarks.scoring import following
from streamcast.times import DAY, HOUR, WEEK

ARIMA_STATE_STEPS = 144
"""Enough for a fitted model to find its state again. A whole week would only make it slower."""


def auto_arima(power, series, leads):
    """statsforecast's, fitted on the past week."""
    week, filled = WEEK // series.step_seconds, _filled(power).to_numpy()
    mean = np.full((len(power), leads), np.nan)
    with warnings.catch_warnings(action="ignore"):
        for row in range(week, len(power)):
            if row % week == 0:
                model = AutoARIMA().fit(filled[row + 1 - week : row + 1])
            recent = filled[max(0, row + 1 - ARIMA_STATE_STEPS) : row + 1]
            mean[row] = model.forward(recent, h=leads)["mean"]
    return mean.clip(0, 1)


def lightgbm(power, series, leads):
    """Trees on all history, for the change at five leads. The other leads are interpolated."""
    week, context = WEEK // series.step_seconds, _context(_filled(power), series)
    chosen = np.unique(np.rint(leads * np.array([0, 1 / 8, 1 / 4, 1 / 2, 1])).clip(1).astype(int))
    changes = following(power, leads) - power[:, None]
    predicted = np.zeros((len(power), len(chosen)))
    for column, lead in enumerate(chosen):
        features = np.hstack([context, _weather(power, series, lead, leads)])
        for first in range(week, len(power), week):
            rows = np.flatnonzero(np.isfinite(changes[: first - lead + 1, lead - 1]))
            trees = LGBMRegressor(
                n_estimators=60, num_leaves=8, learning_rate=0.05, min_child_samples=100,
                n_jobs=1, verbose=-1,
            ).fit(features[rows], changes[rows, lead - 1])  # fmt: skip
            coming = slice(first, first + week)
            predicted[coming, column] = trees.booster_.predict(features[coming])
    every_lead = make_interp_spline(chosen, predicted, k=1, axis=1)(np.arange(1, leads + 1))
    return (power[:, None] + every_lead).clip(0, 1)


def _filled(power):
    return pd.Series(power).ffill().fillna(0)


def _context(power, series):
    """Level, recent changes, distances from moving averages, volatility and time of day."""
    hour, angle = HOUR // series.step_seconds, 2 * np.pi * (series.starts % DAY) / DAY
    change = power.diff()
    return np.column_stack(
        [
            power,
            *(power.diff(steps) for steps in (1, 2, 3, 6)),
            *(power.ewm(span=hours * hour).mean() - power for hours in (1, 3, 8, 24, 168, 720)),
            *(change.abs().ewm(span=hours * hour).mean() for hours in (2, 12)),
            angle,
            np.sin(angle),
            np.cos(angle),
        ]
    )


def _weather(power, series, lead, leads):
    """The weather model's wind, as power by a typical curve, against the present and itself."""
    if series.weather_ms is None:
        return np.empty((len(power), 0))
    now = pd.Series(expit((series.weather_ms - 8.5) / 2))
    ahead, hour = following(now.to_numpy(), leads), HOUR // series.step_seconds
    target, around = ahead[:, lead - 1], ahead[:, max(0, lead - hour) : lead + hour].mean(axis=1)
    return np.column_stack(
        [
            *(level - power for level in (now, target, around)),
            *(level - now for level in (target, around, ahead[:, -1], now.shift(hour))),
            *((now - power).ewm(span=hours * hour).mean() for hours in (4, 48)),
        ]
    )
