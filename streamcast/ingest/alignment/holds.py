"""Ends held values, and keeps a sender's values and their ends in their order of arrival."""

import json
from collections.abc import Sequence
from math import isnan, nan
from typing import NamedTuple

from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.readings import Flaw, HoldVerdict, RejectedError


class _Suspended(NamedTuple):
    """A value that stops counting at `second`, unless its sender is heard again."""

    second: int
    value: float
    can_be_proven: bool


class Holds:
    def __init__(
        self, timeline: Timeline, sources: Sequence[Source], step: int, saved: bytes | None
    ) -> None:
        self._timeline = timeline
        self._bridge_seconds = SAMPLE_LIFE_STEPS * step
        self._suspended = {n: _Suspended(*row) for n, row in json.loads(saved)} if saved else {}
        self._newest: dict[int, tuple[int, float]] = {}
        for bucket in timeline.unsettled_buckets():
            for source in sources:
                if source.hold_seconds and (newest := bucket.newest(source.number)):
                    self.note(source, *newest)
        self.changed = False

    @property
    def is_any_overdue(self) -> bool:
        """An interval has closed without a value that is suspended."""
        return any(each.second < self._timeline.end for each in self._suspended.values())

    def newest_second(self, source: Source) -> int:
        return self._newest.get(source.number, (0, nan))[0]

    def note(self, source: Source, second: int, value: float) -> None:
        if second >= self.newest_second(source):
            self._newest[source.number] = second, value

    def renew(self, source: Source, second: int, value: float) -> None:
        """Before a present value is put. A short suspension is bridged, as between two samples."""
        suspended = self._lift(source)
        if suspended and second - suspended.second <= self._bridge_seconds and not isnan(value):
            self._put(source, suspended.second, suspended.value)

    def keep_present(self, source: Source, second: int) -> None:
        """Before a historical value is put at `second`, so that it ends at the open interval."""
        if second < self.newest_second(source):
            return
        if second >= self._timeline.end:
            explanation = "a value is marked as historical, but is stamped in the present interval"
            raise RejectedError(Flaw.BAD_TIME, explanation)
        self._put(source, self._timeline.end, self._value(source))

    def end(self, source: Source, second: int) -> None:
        """From `second` on, or from just after the source's newest reading if that is later."""
        self._lift(source)
        newest_second, value = self._newest.get(source.number, (0, nan))
        if not isnan(value):
            self._put(source, max(second, self._timeline.end, newest_second + 1), nan)

    def judge(self, source: Source, verdict: HoldVerdict, second: int) -> None:
        """Only a death has a known time. A flag or a limit outlasts anything less."""
        suspended, value = self._suspended.get(source.number), self._value(source)
        if verdict is HoldVerdict.DEAD:
            self.end(source, second)
        elif source.is_state:
            return
        elif verdict is HoldVerdict.PROVEN:
            if suspended and suspended.can_be_proven:
                self._lift(source)
                self._resume(source, suspended, second)
        elif not isnan(value):
            self.end(source, 0)
            self._suspend(
                source,
                _Suspended(self.newest_second(source), value, verdict is HoldVerdict.UNPROVEN),
            )
        elif suspended and verdict is HoldVerdict.OUTDATED:
            self._suspend(source, suspended._replace(can_be_proven=False))

    def save(self) -> bytes:
        self.changed = False
        return json.dumps(list(self._suspended.items())).encode()

    def _resume(self, source: Source, suspended: _Suspended, second: int) -> None:
        """A value is not carried through intervals that nobody heard, so it is also put anew."""
        self._put(source, suspended.second, suspended.value)
        if second - suspended.second > self._bridge_seconds:
            self._put(source, max(self._timeline.end, second), suspended.value)

    def _value(self, source: Source) -> float:
        second, value = self._newest.get(source.number, (0, nan))
        return value if second + source.hold_seconds > self._timeline.end else nan

    def _suspend(self, source: Source, suspended: _Suspended) -> None:
        self._suspended[source.number], self.changed = suspended, True

    def _lift(self, source: Source) -> _Suspended | None:
        self.changed |= source.number in self._suspended
        return self._suspended.pop(source.number, None)

    def _put(self, source: Source, second: int, value: float) -> None:
        if self._timeline.is_kept(second):
            self._timeline.put(source, second, value)
            self.note(source, second, value)
