"""The optional inputs that are present at one issue time, and what a site shows its neighbours."""

from collections.abc import Sequence
from math import isfinite, nan

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.availability import AT_LIMIT_SHARE, LEAST_TELLING_SHARE
from streamcast.engine.events import Interval, Outage, Sighting
from streamcast.engine.history import History
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.times import HOUR

FRESH_SECONDS = HOUR
"""An interval that ended longer ago says nothing that a site's own readings do not."""
FULL_POWER_WIND_MS = 14.0
"""Puts a mast's wind speed on about the scale of a farm's share of capacity."""


def sight(
    site_id: str, site: ForecastSettings, interval: Interval, outages: Sequence[Outage]
) -> Sighting | None:
    """None unless the interval tells of the wind, as one that is held back does not."""
    end = interval.start + site.step_seconds
    if not isfinite(interval.value) or interval.curtailed:
        return None
    if site.quantity == "wind_speed":
        return Sighting(site_id, end, round(interval.value / FULL_POWER_WIND_MS, 4))
    share, available = interval.value / site.capacity, 1.0
    if any(outage.start < end and outage.end > interval.start for outage in outages):
        held = Restrictions.planned(outages, np.array([interval.start, end]), site.capacity)
        if share >= AT_LIMIT_SHARE * held.limit[0]:
            return None
        available = float(held.available[0])
    if isfinite(interval.available):
        available = min(interval.available / site.capacity, 1)
    if available < LEAST_TELLING_SHARE:
        return None
    return Sighting(site_id, end, round(min(float(share / available), 1.0), 4))


def is_fresh(sighting: Sighting, issued_at: int) -> bool:
    return 0 <= issued_at - sighting.end <= FRESH_SECONDS


def neighbour_shares(interval: Interval, site: ForecastSettings) -> Array:
    """In the order of the settings, with NaN for a neighbour that was not sighted."""
    seen = {sighting.site: sighting.share for sighting in interval.neighbours}
    return np.array([seen.get(name, nan) for name in site.neighbours])


def optional_inputs(
    interval: Interval,
    history: History,
    settings: ForecastSettings,
    is_whole_farm: bool = True,
) -> dict[str, Array]:
    """See `Window.extras` for what each holds.

    While part of the farm is out or held back, its samples and turbines do not speak of the wind.
    """
    extras = {}
    if is_whole_farm and isfinite(interval.value + interval.last):
        shape = [interval.last - interval.value, interval.slope, interval.spread]
        extras["samples"] = np.nan_to_num(shape) / settings.capacity
    if isfinite(interval.wind_ms) and settings.quantity == "power":
        extras["wind_speed"] = history.wind_ms[-history.length :]
    if is_whole_farm and len(interval.turbines) > 1 and isfinite(interval.value):
        extras["turbines"] = np.array(interval.turbines) / settings.capacity
    if interval.neighbours and settings.neighbours:
        extras["neighbours"] = neighbour_shares(interval, settings)
    return extras
