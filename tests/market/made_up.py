"""Forecasts with known distributions, so that what follows from them can be checked exactly."""

import numpy as np
from scipy.stats import norm

from streamcast.engine.forecast import Forecast, Newest, Outcome, Status
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.schedules.bidder import Bidder
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.models.interface import LEVELS
from tests.support.engines import site_settings


def normal_forecast(site, issued_at, mean=4000.0, deviation=500.0, newest=None, **fields):
    """`newest` is the value of the interval that has just ended."""
    means = np.full(site.grid.leads, mean, float)
    quantiles = means[:, None] + np.outer(np.full(len(means), deviation), norm.ppf(LEVELS))
    if newest is not None:
        fields["newest"] = Newest(newest, site.capacity, True)
        fields["outcomes"] = (Outcome(issued_at - site.step_seconds, *fields["newest"]),)
    edges = issued_at + site.grid.edges
    fields = {"status": Status.OK} | fields
    return Forecast(issued_at, mean=means, quantiles=quantiles.round(1), edges=edges, **fields)


def unrestricted(edges):
    return Restrictions.none(len(edges) - 1)


class Trader:
    """A site's bidder, and the book of its last schedule."""

    def __init__(self, *schedules, **keys):
        self.site = site_settings(schedules=schedules, **{"step": "1h"} | keys)
        self.bidder = Bidder(self.site)
        self.book = self.new_book() if schedules else None

    def new_book(self, schedule=-1):
        return ScheduleBook("north", self.site.schedules[schedule], self.site)

    def forecast(self, issued_at, *figures, **fields):
        return self.complete(normal_forecast(self.site, issued_at, *figures, **fields))

    def complete(self, forecast):
        return self.bidder.complete(forecast, unrestricted)
