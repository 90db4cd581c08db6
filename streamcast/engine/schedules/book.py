"""The record of one schedule: what was fixed, which gates were missed, and what it all cost.

A model proposes blocks, and may be rebuilt at any time. Only the book fixes them, each once.
"""

import json
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import groupby
from math import isfinite, nan
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcast.engine.forecast import MESSAGE_SCHEMA, Forecast, Outcome, Period, Status
from streamcast.engine.market.blocks import Block, Slot
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.schedules.bidder import bid, with_parts
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.stateful import State, Stateful
from streamcast.times import HOUR, WEEK, format_time

MISSED, DRAFT = "missed", "draft"
"""The statuses of a message that has no new block, and of one whose blocks are not yet fixed."""

NO_PROVIDER = "no_provider"
"""The reason of a message whose new blocks lie in a forecast's `provider_gaps`."""

NEVER = -(2**62)
_BUCKET_SECONDS = 6 * HOUR
_START, _END, _GATE = map(attrgetter, ("start", "end", "gate"))

Earlier = Callable[[int], Forecast | None]
"""Gives the last forecast with points that was published by a gate."""


class Costs(NamedTuple):
    """Sums over blocks. A cost is in the rule's prices times kWh, or in kW²h without a rule."""

    blocks: float = 0
    energy_kwh: float = 0
    value: float = 0
    """Of filing the schedule's values."""
    mean: float = 0
    """Of filing the mean instead."""
    persistence: float = 0
    """Of filing the newest reading at the gate instead."""

    def loss(self, cost: float) -> float:
        """A cost for each kWh produced: the share of its value, where prices are shares of that."""
        return cost / self.energy_kwh if self.energy_kwh > 0 else nan

    def plus(self, other: "Costs") -> "Costs":
        return Costs(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True, slots=True)
class News:
    """What was added to the book."""

    fixed: tuple[Block, ...]
    missed: tuple[Slot, ...]
    message: dict[str, Any]


@dataclass(frozen=True, slots=True)
class ScheduleSnapshot:
    """A copy of one schedule's record, safe to hand to another thread."""

    settings: ScheduleSettings
    message: dict[str, Any] | None
    """The newest, as on MQTT."""
    rolling: Costs
    """The past week."""
    total: Costs
    missed_gates: int
    last_missed_gate: int | None
    late_gates: int = 0
    """How many were fixed only after they had shut."""
    draft: dict[str, Any] | None = None
    next_gate: int | None = None
    money_week: Mapping[str, Mapping[str, float]] | None = None
    money_total: Mapping[str, Mapping[str, float]] | None = None
    """As `Settlement.summary` gives them. The record fills them in, where there are prices."""


class _Unscored(NamedTuple):
    """A fixed block that waits for its outcomes."""

    start: int
    end: int
    value: float
    mean: float
    persistence: float


class ScheduleBook(Stateful):
    _NUMBERS = (
        "gates_until", "fixed_until", "newest_kw", "level", "missed_gates", "last_missed_gate",
        "late_gates",
    )  # fmt: skip

    def __init__(self, site_id: str, schedule: ScheduleSettings, site: ForecastSettings) -> None:
        self.site_id, self.schedule, self.site = site_id, schedule, site
        self.step_seconds, self.calendar = site.step_seconds, schedule.calendar(site.timezone)
        self.blocks: list[Block] = []
        """Those that are fixed and have not ended."""
        self.missed: list[list[int]] = []
        """The start and end of each period without a schedule that has not ended."""
        self.gates_until = NEVER
        """Every gate before this time is dealt with."""
        self.fixed_until = NEVER
        """No block before this time can be fixed again, whatever becomes of the settings."""
        self.newest_kw = 0.0
        self.level: float | None = None
        """That of the newest block, for a gate that must be fixed without the model."""
        self.missed_gates = self.late_gates = 0
        self.last_missed_gate = NEVER
        self._published: Forecast | None = None
        self._unscored: list[_Unscored] = []
        self._metered: dict[int, tuple[float, float]] = {}
        """The output and the available capacity of the intervals that unscored blocks need."""
        self._total, self._buckets = Costs(), dict[int, Costs]()

    def take(
        self, forecast: Forecast, open_from: float = NEVER, earlier: Earlier | None = None
    ) -> News | None:
        """Fix the blocks that are due, and score those that the forecast's outcomes complete.

        A gate that had no issue, or that lies before `open_from`, has shut. It is fixed late, from
        the last forecast that was published by then. An issue that is not new changes nothing.
        """
        now, until = forecast.issued_at, forecast.issued_at + self.step_seconds
        if until <= self.gates_until:
            return None
        if forecast.newest:
            self.newest_kw = max(forecast.newest.value, 0)
        due = self._due(now if self.gates_until == NEVER else self.gates_until, until)
        self.gates_until, news = until, None
        if due:
            news = self._fix(due, forecast, max(open_from, now), earlier or self._remembered)
            self.fixed_until = due[-1].end
        self.score(forecast.outcomes)
        if len(forecast.mean) and until > open_from:
            self._published = forecast
        return news

    def shut(self, before: int, earlier: Earlier | None = None) -> News | None:
        """Deal with the gates that have passed while no forecast came at all.

        A missed one bars no block from being fixed, since the clock that says so may be wrong.
        """
        if self.gates_until == NEVER:
            return None
        if not (due := self._due(max(self.gates_until, self.last_missed_gate + 1), before)):
            return None
        now = due[-1].gate - due[-1].gate % self.step_seconds
        return self._fix(due, Forecast.stale(now), before, earlier or self._remembered)

    def adopt(self, message: Mapping[str, Any]) -> tuple[Block, ...]:
        """Take as fixed what the broker retains, as after a restore. Gives the new blocks.

        A message that is not this schedule's, or makes no sense, changes nothing.
        """
        try:
            is_own = (message["site"], message["schedule"]) == (self.site_id, self.schedule.id)
            if not is_own or message["status"] == DRAFT:
                return ()
            blocks = [Block.from_point(self.schedule.id, point) for point in message["points"]]
        except (KeyError, TypeError, ValueError):
            return ()
        adopted = []
        for block in sorted(blocks, key=_START):
            is_finite = isfinite(block.value + block.mean + sum(block.quantiles))
            if is_finite and self.fixed_until <= block.start < block.end:
                adopted.append(block)
                self.fixed_until = block.end
        self._open(adopted)
        return tuple(adopted)

    def draft(self, forecast: Forecast) -> dict[str, Any]:
        """The message of what the next gate would fix now, as far as the forecast reaches."""
        name, gate = self.schedule.id, self._next_gate(forecast.issued_at + self.step_seconds)
        blocks = [b for b in forecast.drafts if b.schedule == name and b.start >= self.fixed_until]
        message = self._message(_as_for(forecast, blocks), DRAFT, blocks)
        return message | {"missed": [], "gate": format_time(gate)}

    def score(self, outcomes: Sequence[Outcome]) -> None:
        """Count outcomes toward their blocks, however late. A block is scored once."""
        step, waiting = self.step_seconds, self._unscored
        for start, value, available, is_sound, _ in outcomes:
            first = last = bisect_right(waiting, start, key=_END)
            while last < len(waiting) and waiting[last].start < start + step:
                last += 1
            if first < last and is_sound:
                self._metered[start] = value, available
                waiting[first:last] = [b for b in waiting[first:last] if not self._scored(b)]
            else:
                self._metered.pop(start, None)
        while waiting and waiting[0].end < self.gates_until - LATEST_OUTCOME_SECONDS:
            self._release(waiting.pop(0))

    def snapshot(
        self, message: dict[str, Any] | None, draft: dict[str, Any] | None = None
    ) -> ScheduleSnapshot:
        rolling = Costs()
        for costs in self._past_week().values():
            rolling = rolling.plus(costs)
        last_missed = None if self.last_missed_gate == NEVER else self.last_missed_gate
        return ScheduleSnapshot(
            *(self.schedule, message, rolling, self._total, self.missed_gates, last_missed),
            late_gates=self.late_gates,
            draft=draft,
            next_gate=None if self.gates_until == NEVER else self._next_gate(self.gates_until),
        )

    def _next_gate(self, gates_from: int) -> int:
        return self.calendar.next_gate(gates_from)[0].gate

    def _due(self, gates_from: int, gates_before: int) -> list[Slot]:
        slots = self.calendar.slots(gates_from, gates_before)
        return [slot for slot in slots if slot.start >= self.fixed_until]

    def _remembered(self, gate: int) -> Forecast | None:
        return self._published

    def _fix(
        self, due: list[Slot], forecast: Forecast, open_from: float, earlier: Earlier
    ) -> News | None:
        now, name = forecast.issued_at, self.schedule.id
        proposed = {(b.start, b.end): b for b in forecast.blocks if b.schedule == name}
        fixed: list[Block] = []
        missed: list[Slot] = []
        basis, is_late = forecast, False
        for gate, group in groupby(due, _GATE):
            slots, has_shut = list(group), gate < open_from
            blocks = [proposed[slot[:2]] for slot in slots if slot[:2] in proposed]
            source = forecast
            if has_shut or len(blocks) < len(slots):
                before = earlier(gate) or Forecast.stale(now)
                options = [(self._bid(before, slots), before), (blocks, forecast)]
                # What the earlier forecast does not reach is better filed from this one than never.
                options.append((self._bid(forecast, slots), forecast))
                blocks, source = max(options, key=lambda option: len(option[0]))
            if blocks:
                self._withdraw_misses_from(slots[0])
                # A gate that is fixed in two goes counts once.
                self.late_gates += has_shut and slots[0] == self.calendar.next_gate(gate)[0]
                fixed, basis, is_late = fixed + blocks, source, is_late or has_shut
            if gate > self.last_missed_gate:  # and so not yet reported
                starts = {block.start for block in blocks}
                missed += (slot for slot in slots if slot.start not in starts)
        self.blocks = [block for block in self.blocks if block.end > now]
        self._open(fixed)
        if not (fixed or missed):
            return None
        self._miss(missed, now)
        if not fixed:
            message = self._message(_as_for(forecast, ()), MISSED, self._shown(now))
            return News((), tuple(missed), message)
        if forecast.status is Status.STALE:
            basis = replace(forecast, issued_at=fixed[-1].issued_at, status=Status.DEGRADED)
        basis = _as_for(basis, fixed)
        message = self._message(basis, basis.status.value, self._shown(now, fixed))
        return News(tuple(fixed), tuple(missed), message | {"late": is_late})

    def _bid(self, forecast: Forecast, slots: list[Slot]) -> list[Block]:
        """Without the model. A portfolio's value is split like its newest, or else by capacity."""
        blocks = bid(forecast, self.site, self.schedule, slots, [self.level] if self.level else [])
        if not (blocks and (sizes := getattr(self.site, "members_kw", None))):
            return blocks
        newest = next((block.parts for block in reversed(self.blocks) if block.value), None)
        means = np.array([[(newest or sizes).get(name, size)] for name, size in sizes.items()])
        ceilings = np.where(means > 0, [[size] for size in sizes.values()], 0)
        edges = np.array([blocks[0].start, blocks[-1].end])
        return [*with_parts(sizes, edges, means, ceilings, blocks)]

    def _open(self, fixed: Sequence[Block]) -> None:
        self.blocks += fixed
        self._unscored += (
            _Unscored(b.start, b.end, b.value, b.mean, self.newest_kw) for b in fixed
        )
        if fixed:
            self.level, self.fixed_until = fixed[-1].level, fixed[-1].end

    def _scored(self, block: _Unscored) -> bool:
        """Scores the block if all of its intervals are metered."""
        step, seconds = self.step_seconds, block.end - block.start
        starts = range(block.start - block.start % step, block.end, step)
        if not all(start in self._metered for start in reversed(starts)):
            return False
        shares = [(min(s + step, block.end) - max(s, block.start)) / seconds for s in starts]
        output, available = np.dot(shares, [self._metered[start] for start in starts])
        hours, filed = seconds / HOUR, np.array([block.value, block.mean, block.persistence])
        costs = self.schedule.rule.hourly_cost(output, filed, available) * hours
        sums = Costs(1, float(output) * hours, *costs.tolist())
        bucket = block.end // _BUCKET_SECONDS
        self._total = self._total.plus(sums)
        if bucket not in self._buckets:
            self._buckets = self._past_week()
        self._buckets[bucket] = sums.plus(self._buckets.get(bucket, Costs()))
        self._release(block)
        return True

    def _release(self, block: _Unscored) -> None:
        """Forget its intervals, but for a last one that the next block shares."""
        step = self.step_seconds
        for start in range(block.start - block.start % step, block.end - step + 1, step):
            self._metered.pop(start, None)

    def _past_week(self) -> dict[int, Costs]:
        before = (self.gates_until - self.step_seconds - WEEK) // _BUCKET_SECONDS
        return {bucket: costs for bucket, costs in self._buckets.items() if bucket > before}

    def _miss(self, slots: list[Slot], now: int) -> None:
        self.missed = [period for period in self.missed if period[1] > now]
        for slot in slots:
            if self.missed and self.missed[-1][1] == slot.start:
                self.missed[-1][1] = slot.end
            else:
                self.missed.append([slot.start, slot.end])
            self.missed_gates += slot.gate != self.last_missed_gate
            self.last_missed_gate = slot.gate

    def _withdraw_misses_from(self, slot: Slot) -> None:
        """If any were reported for this gate or a later one, a forecast has come after all."""
        if self.last_missed_gate >= slot.gate:
            self.missed = [[a, min(b, slot.start)] for a, b in self.missed if a < slot.start]
            self.last_missed_gate = slot.gate - 1 if self.missed else NEVER

    def _shown(self, now: int, fixed: Sequence[Block] = ()) -> Sequence[Block]:
        """A day-ahead message has the whole delivery day, a rolling one all that has not ended."""
        if not fixed:
            return [] if self.schedule.gate else self.blocks
        since = min(now, fixed[0].start)
        if self.schedule.gate:
            day = datetime.fromtimestamp(fixed[0].start, self.calendar.zone).date()
            since = self.calendar.day(day)[0].start
        return [block for block in self.blocks if block.end > since]

    def _message(self, forecast: Forecast, status: str, blocks: Sequence[Block]) -> dict[str, Any]:
        reasons, gaps = [reason.value for reason in forecast.reasons], forecast.provider_gaps
        return {
            "schema": MESSAGE_SCHEMA,
            "site": self.site_id,
            "schedule": self.schedule.id,
            "issued_at": format_time(forecast.issued_at),
            "interval_seconds": self.schedule.interval_seconds,
            "unit": "kW",
            "status": status,
            "reasons": [*reasons, NO_PROVIDER] if gaps else reasons,
            "late": False,
            "revision": blocks[-1].revision if blocks else 0,
            "missed": [Period(*period).message() for period in self.missed],
            "provider_gaps": [gap.message() for gap in gaps],
            "points": [block.point() for block in blocks],
        }

    def dump(self) -> dict[str, Any]:
        """All that the book must keep, as plain values for JSON."""
        return {name: getattr(self, name) for name in self._NUMBERS} | {
            "open": list(self.blocks),
            "missed": [list(period) for period in self.missed],
            "unscored": list(self._unscored),
            "metered": [(start, *figures) for start, figures in self._metered.items()],
            "total": self._total,
            "buckets": list(self._buckets.items()),
        }

    def load(self, saved: Mapping[str, Any]) -> None:
        """The reverse of `dump`, also for format 2.

        For a damaged one, it raises KeyError, TypeError or ValueError, and changes nothing.
        """
        saved = saved if "open" in saved else self._from_format_2(saved)
        numbers = {name: saved[name] for name in self._NUMBERS}
        blocks = [Block(*row) for row in saved["open"]]
        self.blocks, self.missed, self._unscored, self._metered, self._total, self._buckets = (
            [block._replace(quantiles=tuple(block.quantiles)) for block in blocks],
            [[int(start), int(end)] for start, end in saved["missed"]],
            [_Unscored(*row) for row in saved["unscored"]],
            {start: (output, available) for start, output, available in saved["metered"]},
            Costs(*saved["total"]),
            {bucket: Costs(*costs) for bucket, costs in saved["buckets"]},
        )
        vars(self).update(numbers)

    def state(self) -> State:
        return {"json": np.frombuffer(json.dumps(self.dump()).encode(), np.uint8)}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        if "json" in state:
            self.load(json.loads(state["json"].tobytes()))
            return
        blocks = state["blocks"]
        columns = {name: blocks[name].tolist() for name in blocks.dtype.names or ()}
        self.load({key: array.tolist() for key, array in state.items()} | {"blocks": columns})

    def _from_format_2(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """It kept the open blocks in columns, each with the mean of its intervals so far."""

        def rows(*names: str) -> list[tuple[Any, ...]]:
            return list(zip(*(saved["blocks"][name] for name in names), strict=True))

        step, metered = self.step_seconds, []
        for start, end, seconds, *sums in rows(
            "start", "end", "metered_seconds", "output", "available"
        ):
            if seconds and start + seconds == saved["gates_until"] - step:
                means = [each * (end - start) / seconds for each in sums]
                metered += [(s, *means) for s in range(start - start % step, start + seconds, step)]
        return dict(saved) | {
            "level": None,
            "late_gates": 0,
            "open": [
                (self.schedule.id, *row)
                for row in rows("start", "end", "issued_at", "value", "mean", "quantiles")
            ],
            "unscored": rows(*_Unscored._fields),
            "metered": metered,
            "total": saved["costs.total"],
            "buckets": zip(saved["costs.bucket_numbers"], saved["costs.buckets"], strict=True),
        }


def _as_for(forecast: Forecast, blocks: Sequence[Block]) -> Forecast:
    """With only the lack of weather and of providers that touches these blocks."""
    if not blocks:
        return replace(forecast, provider_gaps=())
    span = blocks[0].start, blocks[-1].end
    reasons, gaps = forecast.reasons_within(*span), Period.clipped(forecast.provider_gaps, *span)
    if reasons == forecast.reasons and not forecast.provider_gaps:
        return forecast
    status = forecast.status
    if status in (Status.OK, Status.DEGRADED):
        status = Status.DEGRADED if reasons or gaps else Status.OK
    return replace(forecast, status=status, reasons=reasons, provider_gaps=gaps)
