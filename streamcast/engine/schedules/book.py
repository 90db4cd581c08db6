"""The record of one schedule: what was fixed, which gates were missed, and what it all cost.

A model proposes blocks, and may be rebuilt at any time. Only the book fixes them, each once.
"""

from dataclasses import dataclass
from math import nan
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.forecast import MESSAGE_SCHEMA, Block, Forecast
from streamcast.engine.market.calendar import Slot
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.scorekeeper import NEVER, RollingSums
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LEVELS
from streamcast.stateful import Stateful
from streamcast.times import HOUR, format_time

MISSED = "missed"
"""The status of a message that reports a missed gate, and has no new block."""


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


@dataclass(frozen=True, slots=True)
class News:
    """What one forecast added to the book."""

    fixed: tuple[Block, ...]
    missed: tuple[Slot, ...]
    message: dict[str, Any]


@dataclass(frozen=True, slots=True)
class ScheduleView:
    """A copy of one schedule's record, safe to hand to another thread."""

    settings: ScheduleSettings
    message: dict[str, Any] | None
    """The newest, as on MQTT."""
    rolling: Costs
    """The past week."""
    total: Costs
    missed_gates: int
    last_missed_gate: int | None


_OPEN_BLOCK = np.dtype(
    [
        *((name, np.int64) for name in ("start", "end", "issued_at", "metered_seconds")),
        *((name, float) for name in ("value", "mean", "persistence", "output", "available")),
        ("quantiles", float, len(LEVELS)),
    ]
)
"""`output` and `available` are means over the whole block, and grow as its intervals come in."""


class ScheduleBook(Stateful):
    saved = (
        "blocks", "missed", "gates_until", "fixed_until", "newest_kw", "costs", "missed_gates",
        "last_missed_gate",
    )  # fmt: skip

    def __init__(self, site_id: str, schedule: ScheduleSettings, site: ForecastSettings) -> None:
        self.site_id, self.schedule, self.step_seconds = site_id, schedule, site.step_seconds
        self.calendar = schedule.calendar(site.timezone)
        self.blocks = np.empty(0, _OPEN_BLOCK)
        """Those that are fixed and have not ended."""
        self.missed: Indices = np.empty((0, 2), dtype=np.int64)
        """The start and end of each period without a schedule that has not ended."""
        self.gates_until = NEVER
        """Every gate before this time is dealt with."""
        self.fixed_until = NEVER
        """No block before this time can be fixed again, whatever becomes of the settings."""
        self.newest_kw = 0.0
        self.costs = RollingSums(len(Costs._fields))
        self.missed_gates = 0
        self.last_missed_gate = NEVER

    def take(self, forecast: Forecast, open_from: float = NEVER) -> News | None:
        """Fix the blocks that are due. A gate before `open_from` has shut, and counts as missed.

        A forecast that it has had before, or an older one, changes nothing.
        """
        now, until = forecast.issued_at, forecast.issued_at + self.step_seconds
        if until <= self.gates_until:
            return None
        self._meter(forecast)
        due = self._due(now if self.gates_until == NEVER else self.gates_until, until)
        self.gates_until = until
        if not due:
            return None
        self.fixed_until = due[-1].end
        proposed = {(b.start, b.end): b for b in forecast.blocks if b.schedule == self.schedule.id}
        missed = [s for s in due if s.gate < open_from or (s.start, s.end) not in proposed]
        in_time = sorted(set(due) - set(missed))
        if fixed := [proposed[slot.start, slot.end] for slot in in_time]:
            self._open(fixed)
            self._withdraw_misses_from(in_time[0])
        missed = [slot for slot in missed if slot.gate > self.last_missed_gate]  # not yet reported
        if not (fixed or missed):
            return None
        self._miss(missed, now)
        return News(tuple(fixed), tuple(missed), self._message(forecast, has_fixed=bool(fixed)))

    def shut(self, before: int) -> News | None:
        """Report the gates that have passed with no forecast at all, as when the feed is dead.

        It bars no block from being fixed, since the clock that says so may be wrong.
        """
        if self.gates_until == NEVER:
            return None
        missed = self._due(max(self.gates_until, self.last_missed_gate + 1), before)
        if not missed:
            return None
        now = missed[-1].gate - missed[-1].gate % self.step_seconds
        self._miss(missed, now)
        return News((), tuple(missed), self._message(Forecast.stale(now), has_fixed=False))

    def view(self, message: dict[str, Any] | None) -> ScheduleView:
        return ScheduleView(
            self.schedule,
            message,
            rolling=Costs(*self.costs.past_week(self.gates_until - self.step_seconds).tolist()),
            total=Costs(*self.costs.total.tolist()),
            missed_gates=self.missed_gates,
            last_missed_gate=self.last_missed_gate if self.missed_gates else None,
        )

    def _due(self, gates_from: int, gates_before: int) -> list[Slot]:
        slots = self.calendar.slots(gates_from, gates_before)
        return [slot for slot in slots if slot.start >= self.fixed_until]

    def _meter(self, forecast: Forecast) -> None:
        """Count the newest interval toward its blocks, and score those that it completes."""
        now, newest, blocks = forecast.issued_at, forecast.newest, self.blocks
        if newest:
            self.newest_kw = max(newest.value, 0)
        if not len(blocks) or blocks["start"][0] >= now:
            return
        seconds = blocks["end"] - blocks["start"]
        if newest and newest.is_sound:
            since = np.maximum(blocks["start"], now - self.step_seconds)
            overlap = np.maximum(np.minimum(blocks["end"], now) - since, 0)
            blocks["metered_seconds"] += overlap
            blocks["output"] += newest.value * overlap / seconds
            blocks["available"] += newest.available * overlap / seconds
        is_whole = blocks["metered_seconds"] == seconds
        if is_whole.any():
            whole, hours = blocks[is_whole], seconds[is_whole] / HOUR
            filed: Array = np.array([whole["value"], whole["mean"], whole["persistence"]])
            costs = self.schedule.rule.per_hour(whole["output"] - filed, whole["available"]) @ hours
            sums = Costs(len(whole), whole["output"] @ hours, *costs)
            self.costs.add(now, slice(None), np.array(sums))
        self.blocks = blocks[blocks["end"] > now]

    def _open(self, fixed: list[Block]) -> None:
        rows = np.zeros(len(fixed), _OPEN_BLOCK)
        rows["persistence"] = self.newest_kw
        for name in ("start", "end", "issued_at", "value", "mean", "quantiles"):
            rows[name] = [getattr(block, name) for block in fixed]
        self.blocks = np.concatenate([self.blocks, rows])

    def _miss(self, slots: list[Slot], now: int) -> None:
        periods = self.missed[self.missed[:, 1] > now].tolist()
        for slot in slots:
            if periods and periods[-1][1] == slot.start:
                periods[-1][1] = slot.end
            else:
                periods.append([slot.start, slot.end])
            self.missed_gates += slot.gate != self.last_missed_gate
            self.last_missed_gate = slot.gate
        self.missed = np.array(periods, dtype=np.int64).reshape(-1, 2)

    def _withdraw_misses_from(self, slot: Slot) -> None:
        """If any were reported for this gate or a later one, the clock was ahead."""
        if self.last_missed_gate >= slot.gate:
            periods = np.minimum(self.missed, slot.start)
            self.missed = periods[periods[:, 0] < periods[:, 1]]
            self.last_missed_gate = slot.gate - 1

    def _message(self, forecast: Forecast, has_fixed: bool) -> dict[str, Any]:
        rows = self.blocks[self.blocks["end"] > forecast.issued_at]
        if self.schedule.gate:
            rows = rows[rows["issued_at"] == forecast.issued_at]
        plain = rows[["start", "end", "issued_at", "value", "mean"]].tolist()
        return {
            "schema": MESSAGE_SCHEMA,
            "site": self.site_id,
            "schedule": self.schedule.id,
            "issued_at": format_time(forecast.issued_at),
            "interval_seconds": self.schedule.interval_seconds,
            "unit": "kW",
            "status": forecast.status.value if has_fixed else MISSED,
            "reasons": [reason.value for reason in forecast.reasons],
            "missed": [
                {"start": format_time(start), "end": format_time(end)}
                for start, end in self.missed.tolist()
            ],
            "points": [
                Block._make((self.schedule.id, *figures, quantiles)).point()
                for figures, quantiles in zip(plain, rows["quantiles"].tolist(), strict=True)
            ],
        }
