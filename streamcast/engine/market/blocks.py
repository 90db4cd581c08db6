"""A schedule's blocks: where they lie, when each is fixed, and what is filed for it."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import DAY, HOUR, format_time, parse_time

_ONE_DAY = timedelta(days=1)
_GATE = attrgetter("gate")


class Block(NamedTuple):
    """One block of a schedule, in kW. Its mean and quantiles are of its average."""

    schedule: str
    start: int
    end: int
    issued_at: int
    """Of the forecast behind it."""
    value: float
    """What to file."""
    mean: float
    quantiles: tuple[float, ...]
    available: float | None = None
    """The capacity in service. None in blocks that were fixed before this was kept."""
    revision: int = 0
    """Which gate of the delivery day fixed it, in a schedule that revises another."""
    level: float | None = None
    """The level of the quantile that was filed, where the costs are learned from prices."""
    parts: Mapping[str, float] | None = None
    """In a portfolio, each site's part of `value`."""
    providers: Mapping[str, float] | None = None
    """What each provider expected at the gate."""

    @classmethod
    def from_point(cls, schedule: str, point: Mapping[str, Any]) -> "Block":
        """The reverse of `point`. Raises KeyError, TypeError or ValueError for anything else."""
        start, end, issued_at = (parse_time(point[key]) for key in ("start", "end", "issued_at"))
        value, mean, *quantiles = (float(point[key]) for key in ("value", "mean", *QUANTILE_NAMES))
        return cls(
            *(schedule, start, end, issued_at, value, mean, tuple(quantiles)),
            available=float(point["available"]) if "available" in point else None,
            revision=int(point.get("revision", 0)),
            parts={site: float(kw) for site, kw in dict(point.get("parts", ())).items()} or None,
        )

    def point(self) -> dict[str, Any]:
        """As a schedule's message has it."""
        point = {key: format_time(getattr(self, key)) for key in ("start", "end", "issued_at")}
        figures: dict[str, Any] = {"value": self.value, "mean": self.mean}
        figures |= zip(QUANTILE_NAMES, self.quantiles, strict=True)
        optional = {"available": self.available, "revision": self.revision, "parts": self.parts}
        return point | figures | {key: each for key, each in optional.items() if each is not None}


class Slot(NamedTuple):
    start: int
    end: int
    gate: int
    """The block is fixed from the last forecast that is issued by this time."""
    gate_number: int
    """Counted from 1 through the delivery day."""


@dataclass(frozen=True, slots=True)
class Calendar:
    """Blocks count from local midnight. With a `gate`, a day's are fixed on the day before."""

    zone: tzinfo
    interval_seconds: int
    notice_seconds: int = 0
    gate: time | None = None
    every_seconds: int = 0
    """A rolling gate fixes the blocks of this long a period, which counts from midnight too."""

    def slots(self, gates_from: int, gates_before: int) -> list[Slot]:
        """The blocks whose gates fall in a period, in order."""
        day, last = self._day_fixed_at(gates_from), self._day_fixed_at(gates_before)
        found: list[Slot] = []
        while day <= last:
            slots = self.day(day)
            first = bisect_left(slots, gates_from, key=_GATE)
            found += slots[first : bisect_left(slots, gates_before, key=_GATE)]
            day += _ONE_DAY
        return found

    def next_gate(self, gates_from: int) -> list[Slot]:
        """The blocks of the first gate at or after a time."""
        coming = self.slots(gates_from, gates_from + DAY + 2 * HOUR)
        return [slot for slot in coming if slot.gate == coming[0].gate]

    def day(self, day: date) -> tuple[Slot, ...]:
        """The blocks of one local day."""
        return _slots_of(self, day)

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
            for _, end, gate, _ in self.day(day):
                reach = max(reach, end - gate // step_seconds * step_seconds)
        return -(-reach // step_seconds) * step_seconds

    def _day_fixed_at(self, moment: int) -> date:
        if self.gate is not None:
            return datetime.fromtimestamp(moment, self.zone).date() + _ONE_DAY
        return datetime.fromtimestamp(moment + self.notice_seconds, self.zone).date()


@lru_cache(maxsize=256)
def _slots_of(calendar: Calendar, day: date) -> tuple[Slot, ...]:
    zone = calendar.zone
    edges = _edges(day, zone, calendar.interval_seconds)
    if calendar.gate is not None:
        gate = int(datetime.combine(day - _ONE_DAY, calendar.gate, zone).timestamp())
        return tuple(Slot(start, end, gate, 1) for start, end in pairwise(edges))
    firsts = set(_edges(day, zone, calendar.every_seconds or calendar.interval_seconds))
    slots, gate, number = [], 0, 0
    for start, end in pairwise(edges):
        if start in firsts:
            gate, number = start - calendar.notice_seconds, number + 1
        slots.append(Slot(start, end, gate, number))
    return tuple(slots)


def _edges(day: date, zone: tzinfo, length: int) -> list[int]:
    midnight, next_midnight = _instant(day, zone), _instant(day + _ONE_DAY, zone)
    if HOUR % length == 0:
        starts = set(range(midnight, next_midnight, length))
    else:
        # Longer periods keep their places on the clock, so the one with the change takes it up.
        starts = {_instant(day, zone, seconds) for seconds in range(0, DAY, length)}
    return sorted(starts | {next_midnight})


def _instant(day: date, zone: tzinfo, clock_seconds: int = 0) -> int:
    return int((datetime.combine(day, time(), zone) + timedelta(seconds=clock_seconds)).timestamp())
