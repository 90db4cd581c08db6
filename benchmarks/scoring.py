"""Scores forecasts against a file's values as they are, with none of the product's own scoring.

The product leaves out intervals that it finds suspect. Here every measured one counts, so that
all forecasters meet the same samples. Values are shares of capacity, and scores are in percent.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamcast.models.interface import LEVELS
from streamcast.times import DAY, WEEK

MEDIAN = LEVELS.tolist().index(0.5)


def following(values, leads):
    """Shape (rows, leads): the values that come after each."""
    return sliding_window_view(np.r_[values[1:], np.full(leads, np.nan)], leads)


class Judge:
    """Takes forecasts with a row for each interval, and scores those issued after a week."""

    def __init__(self, power, step_seconds, leads):
        self.power, self.day, self.week = power, DAY // step_seconds, WEEK // step_seconds
        self.ahead = following(power, leads)
        is_due = np.isfinite(power) & (np.arange(len(power)) >= self.week)
        self.outcomes = np.where(is_due[:, None], self.ahead, np.nan)

    @classmethod
    def of(cls, series, capacity_kw, leads):
        return cls(series.values / capacity_kw, series.step_seconds, leads)

    def missing(self, mean):
        return int((np.isfinite(self.outcomes) & np.isnan(mean)).sum())

    def rmse(self, mean):
        return 100 * np.sqrt(np.nanmean((mean - self.outcomes) ** 2, axis=0))

    def rmse_skill(self, mean):
        """For each lead, against persistence."""
        return _skill(self.rmse(mean), self.rmse(self.power[:, None]))

    def median_skill(self, quantiles):
        """The cut in absolute error, against persistence."""
        medians = quantiles[..., MEDIAN], self.power[:, None].clip(0, 1)
        return _skill(*(np.nanmean(np.abs(m - self._bounded), axis=0) for m in medians)).mean()

    def pinball_skill(self, quantiles):
        return _skill(self._pinball(quantiles), self._pinball(self._persistence_bands())).mean()

    def worst_calibration(self, quantiles):
        """In points, over all leads and levels. A tie at zero may fall on either side."""
        outcomes = self._bounded[..., None]
        samples = np.isfinite(outcomes + quantiles).sum(axis=0)
        too_high = (outcomes < quantiles).sum(axis=0) / samples - LEVELS
        too_low = LEVELS - (outcomes <= quantiles).sum(axis=0) / samples
        return 100 * max(too_high.max(), too_low.max(), 0.0)

    @property
    def _bounded(self):
        """No quantile is negative, so standby consumption counts as zero."""
        return self.outcomes.clip(0, 1)

    def _pinball(self, quantiles):
        shortfall = self._bounded[..., None] - quantiles
        return np.nanmean(shortfall * (LEVELS - (shortfall < 0)), axis=(0, 2))

    def _persistence_bands(self):
        """Persistence, widened each day by the quantiles of the past week's changes."""
        changes, leads = self.ahead - self.power[:, None], self.ahead.shape[1]
        bands, offsets = np.full((*changes.shape, len(LEVELS)), np.nan), np.nan
        for first in range(self.week, len(changes), self.day):
            settled = changes[first - self.week : first - leads + 1]
            if len(settled := settled[np.isfinite(settled).all(axis=1)]):
                offsets = np.quantile(settled, LEVELS, axis=0).T
            today = slice(first, first + self.day)
            bands[today] = self.power[today, None, None] + offsets
        return bands.clip(0, 1)


def _skill(error, baseline):
    return 100 - 100 * error / baseline
