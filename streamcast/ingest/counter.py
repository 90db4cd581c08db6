"""From an energy counter to power. Files and live feeds follow the same rule.

A counter may run for life, be reset on the hour (as at midnight), or roll over. Each pair of
readings is judged alone. Where a pair has two explanations, its energy is not known.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from math import isnan, nan
from typing import NamedTuple

from streamcast.ingest.plausibility import LEAST_SHARE, MOST_SHARE
from streamcast.times import DAY, HOUR, MINUTE

ENERGY_UNITS_KWH = {"Wh": 0.001, "kWh": 1.0, "MWh": 1000.0, "GWh": 1e6}

SLACK_SECONDS = MINUTE
"""A counter moves in jumps, and its clock is not exact. It is judged over at least this long."""

_RESET_GRID_SECONDS = HOUR // 2  # every zone's midnight but Nepal's
_ROLLS_OVER_AT_KWH = sorted(
    size * 10.0**scale for size in (10**6, 2**16, 2**24, 2**31, 2**32) for scale in range(-3, 7)
)


class Count(NamedTuple):
    second: int
    kwh: float


def energy_between(earlier: Count, later: Count, capacity_kw: float) -> float:
    """In kWh. NaN after a jump that the farm cannot have made, or a reset that hides some."""
    hours = max(later.second - earlier.second, SLACK_SECONDS) / HOUR
    most_kwh, rise_kwh = MOST_SHARE * capacity_kw * hours, later.kwh - earlier.kwh
    if rise_kwh >= 0 or isnan(rise_kwh):
        return rise_kwh if rise_kwh <= most_kwh else nan
    if later.kwh < 0 or later.kwh > earlier.kwh / 2:
        # A net meter runs backwards while the farm draws power.
        return rise_kwh if rise_kwh >= LEAST_SHARE * capacity_kw * hours else nan
    if not 0 < later.kwh <= most_kwh:
        return nan
    top_kwh = next((top for top in _ROLLS_OVER_AT_KWH if top > earlier.kwh), nan)
    may_have_rolled = top_kwh + rise_kwh <= most_kwh
    reset_at = _latest_reset(earlier, later, capacity_kw)
    if may_have_rolled:
        is_daily = reset_at is not None and earlier.kwh <= capacity_kw * DAY / HOUR
        return nan if is_daily else top_kwh + rise_kwh
    return later.kwh if reset_at == earlier.second else nan


def _latest_reset(earlier: Count, later: Count, capacity_kw: float) -> int | None:
    """The last hour between the two since which the farm can have made all that `later` shows."""
    needed_seconds = later.kwh / (MOST_SHARE * capacity_kw) * HOUR
    by = int(min(later.second, later.second + SLACK_SECONDS - needed_seconds))
    grid = _RESET_GRID_SECONDS if later.second - earlier.second < HOUR else HOUR
    if earlier.second % _RESET_GRID_SECONDS == 0 and earlier.second <= by < earlier.second + grid:
        return earlier.second
    mark = by - by % _RESET_GRID_SECONDS
    return mark if mark >= earlier.second - SLACK_SECONDS else None


def counter_power(
    counts: Iterable[Count], capacity_kw: float, longest_seconds: float
) -> Iterator[tuple[int, int, float]]:
    """Begin, end and mean kW of each span whose energy is known. `counts` are in order of time.

    Readings further apart than `longest_seconds` do not say when the energy was made.
    """
    for earlier, later in pairwise(counts):
        seconds = later.second - earlier.second
        if 0 < seconds <= longest_seconds:
            energy_kwh = energy_between(earlier, later, capacity_kw)
            if not isnan(energy_kwh):
                yield earlier.second, later.second, energy_kwh * HOUR / seconds
