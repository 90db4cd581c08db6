"""Finds readings that are no running total. Any two of them would pass for a calm or for wind."""

from collections.abc import Sequence
from typing import Any

from streamcast.ingest.counter import SLACK_SECONDS, Count
from streamcast.ingest.plausibility import MOST_SHARE, REGISTER_LIMITS
from streamcast.times import DAY, HOUR

SWING_SHARE = 0.01
"""Of the reading before."""
STANDBY_SHARE = 0.005
"""Of the capacity. A net meter may run back this fast after every gust."""
SURE_AFTER_SWINGS = 3
CLEAR_AFTER_READINGS = 18


class CounterScreen:
    """For one counter, live or in a file."""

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
