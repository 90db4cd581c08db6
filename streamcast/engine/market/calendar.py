"""Where a schedule's blocks lie, and when each is fixed."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from streamcast.times import DAY, HOUR

_ONE_DAY = timedelta(days=1)


class Slot(NamedTuple):
    start: int
    end: int
    gate: int
    """The block is fixed from the last forecast that is issued by this time."""


@dataclass(frozen=True, slots=True)
class Calendar:
    """Blocks count from local midnight. With a `gate`, a day's are fixed on the day before."""

    zone: tzinfo
    interval_seconds: int
    notice_seconds: int = 0
    gate: time | None = None

    def slots(self, gates_from: int, gates_before: int) -> list[Slot]:
        """The blocks whose gates fall in a period, in order."""
        first, last = (self._day_fixed_at(moment) for moment in (gates_from, gates_before))
        return [
            slot
            for days in range((last - first).days + 1)
            for slot in _slots_of(self, first + timedelta(days))
            if gates_from <= slot.gate < gates_before
        ]

    def reach_seconds(self, step_seconds: int) -> int:
        """The horizon that covers every block, on the days when clocks change as well."""
        today, reach = datetime.now(UTC).date(), 0
        days = (today + timedelta(days) for days in range(-1, 367))
        # Only the offsets from UTC around a day decide how its blocks meet the steps.
        kinds = {
            tuple(_instant(day + apart * _ONE_DAY, self.zone) % DAY for apart in (-1, 0, 1)): day
            for day in days
        }
        for day in kinds.values():
            for _, end, gate in _slots_of(self, day):
                reach = max(reach, end - gate // step_seconds * step_seconds)
        return -(-reach // step_seconds) * step_seconds

    def _day_fixed_at(self, moment: int) -> date:
        if self.gate is not None:
            return datetime.fromtimestamp(moment, self.zone).date() + _ONE_DAY
        return datetime.fromtimestamp(moment + self.notice_seconds, self.zone).date()


@lru_cache(maxsize=256)
def _slots_of(calendar: Calendar, day: date) -> tuple[Slot, ...]:
    zone, length = calendar.zone, calendar.interval_seconds
    midnight, next_midnight = _instant(day, zone), _instant(day + _ONE_DAY, zone)
    if HOUR % length == 0:
        starts = set(range(midnight, next_midnight, length))
    else:
        # Longer blocks keep their places on the clock, so the one with the change takes it up.
        starts = {_instant(day, zone, seconds) for seconds in range(0, DAY, length)}
    spans = pairwise(sorted(starts | {next_midnight}))
    if calendar.gate is None:
        return tuple(Slot(start, end, start - calendar.notice_seconds) for start, end in spans)
    gate = int(datetime.combine(day - _ONE_DAY, calendar.gate, zone).timestamp())
    return tuple(Slot(start, end, gate) for start, end in spans)


def _instant(day: date, zone: tzinfo, clock_seconds: int = 0) -> int:
    return int((datetime.combine(day, time(), zone) + timedelta(seconds=clock_seconds)).timestamp())
