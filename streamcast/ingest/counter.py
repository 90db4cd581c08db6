"""From an energy counter to power. Files and live feeds follow the same rule.

A counter may run for life, be reset on the hour (as at midnight), or roll over. Each pair of
readings is judged alone. Where a pair has two explanations, its energy is not known.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from math import isnan, nan
from typing import Any, NamedTuple

from streamcast.ingest.plausibility import LEAST_SHARE, MOST_SHARE, REGISTER_LIMITS
from streamcast.times import DAY, HOUR, MINUTE

ENERGY_UNITS_KWH = {"Wh": 0.001, "kWh": 1.0, "MWh": 1000.0, "GWh": 1e6}

SLACK_SECONDS = MINUTE
"""A counter moves in jumps, and its clock is not exact. It is judged over at least this long."""

_RESET_GRID_SECONDS = HOUR // 2  # every zone's midnight but Nepal's
_ROLLS_OVER_AT_KWH = sorted(
    size * 10.0**scale for size in (10**6, 2**16, 2**24, 2**31, 2**32) for scale in range(-3, 7)
)

SWING_SHARE = 0.01
"""Of the reading before."""
STANDBY_SHARE = 0.005
"""Of the capacity. A net meter may run back this fast after every gust."""
SURE_AFTER_SWINGS = 3
CLEAR_AFTER_READINGS = 18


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


class CounterScreen:
    """Finds readings that are no running total. Any two would pass for a calm or for wind."""

    def __init__(self, capacity_kw: float) -> None:
        self._capacity_kw = capacity_kw
        self._last: Count | None = None
        self._has_risen = False
        self._swings = self._readings_since_swing = 0

    def objection(self, count: Count) -> str:
        """Why the reading is not to be used. Empty if it is."""
        last = self._last
        if last and self._is_dropout(last, count):
            return (
                f"the counter leapt from {last.kwh:.10g} to {count.kwh:.10g} kWh, which is what a "
                "gateway shows when it cannot read the meter"
            )
        self._last = count
        if last and count.second > last.second:
            self._follow(last, count)
        if self._swings < SURE_AFTER_SWINGS:
            return ""
        return (
            "the value goes down as well as up, so it is no running total. If it is power, set "
            "its unit to kW or MW. If it is each period's own energy, use the meter's total"
        )

    def memory(self) -> Sequence[Any]:
        return self._last, self._has_risen, self._swings, self._readings_since_swing

    def restore(self, memory: Sequence[Any]) -> None:
        last, self._has_risen, self._swings, self._readings_since_swing = memory
        self._last = Count(*last) if last else None

    def _is_dropout(self, last: Count, count: Count) -> bool:
        """A total of less than a day's energy may rightly be reset, and then stand at zero."""
        if count.kwh == 0:
            return last.kwh > MOST_SHARE * self._full_kwh(DAY)
        most_kwh = MOST_SHARE * self._full_kwh(count.second - last.second)
        return abs(count.kwh - last.kwh) > most_kwh and round(count.kwh, 6) in REGISTER_LIMITS

    def _follow(self, last: Count, count: Count) -> None:
        fall_kwh = last.kwh - count.kwh
        standby_kwh = STANDBY_SHARE * self._full_kwh(count.second - last.second)
        least_kwh = max(SWING_SHARE * last.kwh, standby_kwh)
        is_swing = self._has_risen and least_kwh < fall_kwh < count.kwh  # More may be a reset.
        self._swings += is_swing
        self._readings_since_swing = 0 if is_swing else self._readings_since_swing + 1
        self._has_risen = fall_kwh < 0 or (self._has_risen and not is_swing)
        is_past_any_power = count.kwh > MOST_SHARE * self._capacity_kw
        if is_past_any_power or self._readings_since_swing >= CLEAR_AFTER_READINGS:
            self._swings = 0

    def _full_kwh(self, seconds: int) -> float:
        return self._capacity_kw * max(seconds, SLACK_SECONDS) / HOUR
