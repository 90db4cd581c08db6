"""A site's grid: takes readings into their intervals, closes those in order, and repairs them.

It is told when to close. Deciding that is the aligner's job.
"""

import json
from collections.abc import Mapping, Sequence
from math import isnan
from typing import NamedTuple, Self
from zlib import crc32

from streamcast.engine.events import Interval
from streamcast.ingest.alignment.assembly import Assembly
from streamcast.ingest.alignment.bucket import Bucket
from streamcast.ingest.alignment.ledger import Ledger
from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.readings import Changes, Reason, RejectedError
from streamcast.ingest.settings import FeedSettings
from streamcast.times import format_time

_KEY = "timeline"


class Position(NamedTuple):
    """What a timeline saves beside its buckets."""

    end: int
    silent_seconds: int
    imported_until: int
    previous_kw: list[float]
    repeats: list[int]

    @classmethod
    def load(cls, saved: bytes) -> Self:
        return cls(*json.loads(saved))

    def save(self) -> bytes:
        return json.dumps(self).encode()


class Timeline:
    def __init__(
        self, settings: FeedSettings, sources: Sequence[Source], state: Mapping[str, bytes]
    ) -> None:
        self._step = settings.step_seconds
        self._window = settings.grid.window_steps * self._step
        self._assembly = Assembly(settings, sources)
        self.end = 0
        """Where the first open interval starts. Zero until the timeline has begun."""
        self.silent_seconds = 0
        self._imported_until = 0
        if _KEY in state:
            saved, frozen = Position.load(state[_KEY]), self._assembly.frozen
            self.end, self.silent_seconds, self._imported_until = saved[:3]
            if len(saved.repeats) == len(frozen.repeats):
                frozen.previous_kw, frozen.repeats = saved.previous_kw, saved.repeats
        self._ledger = Ledger(settings.kept_readings, state, self.end)
        self._changed = False

    def begin(self, second: int) -> None:
        self.end = second - second % self._step
        self._changed = True

    def follow(self, history_end: int) -> None:
        """Go on after history that came from elsewhere, which late readings must not replace."""
        history_end -= history_end % self._step
        if history_end > self.end:
            self._skip_to(history_end)
            self._ledger.drop_before(history_end)
            self.silent_seconds, self._imported_until = 0, history_end

    def open_buckets(self) -> list[Bucket]:
        return [bucket for start, bucket in self._ledger.buckets.items() if start >= self.end]

    def put(self, source: Source, second: int, value: float) -> bool:
        """Says whether the reading was news."""
        start = second - second % self._step
        if start < self.end and (why := self._why_final(start)):
            if not (source.is_state and source.hold_seconds):
                stamp = format_time(second)
                raise RejectedError(Reason.TOO_LATE, f"the reading of {stamp} {why}")
            # However long ago a state was set, it stands until it changes.
            start = self.end
        return self._ledger.put(start, source.number, second, value, closed=start < self.end)

    def close(self, limit: float, unheard_until: float = 0) -> list[Interval]:
        """The intervals that end by `limit`, after any repairs of earlier ones."""
        step, intervals = self._step, []
        if self.end + step <= limit or self._ledger.over_budget:
            intervals += self._repairs()
        while self.end + step <= limit:
            intervals.append(self._close_next(unheard=self.end + step <= unheard_until))
            if limit - self.end > self._window:
                self._skip_long_gap(int(limit - limit % step) - step)
        if self._ledger.over_budget:
            self._ledger.forget_excess()
        return intervals

    def take_changes(self) -> Changes:
        changes = self._ledger.take_changes()
        if self._changed:
            frozen = self._assembly.frozen
            changes[_KEY] = Position(
                self.end,
                self.silent_seconds,
                self._imported_until,
                frozen.previous_kw,
                frozen.repeats,
            ).save()
            self._changed = False
        return changes

    def _why_final(self, start: int) -> str | None:
        if start < self.end - self._window:
            return f"is more than a window before the site's time, {format_time(self.end)}"
        if start < self._imported_until:
            return "is for an interval that the site's history already had"
        if self._ledger.is_forgotten(start):
            return "is for an interval whose other readings are gone; kept_readings keeps more"
        return None

    def _close_next(self, unheard: bool) -> Interval:
        bucket = self._ledger.bucket(self.end)
        bucket.notes.unheard = unheard
        interval = self._assembly.interval(bucket, is_new=True)
        self._ledger.told(bucket, _checksum(interval))
        self.end += self._step
        self.silent_seconds = self.silent_seconds + self._step if isnan(interval.value) else 0
        self._changed = True
        self._carry(bucket)
        self._ledger.drop(bucket.start - self._window)
        return interval

    def _repairs(self) -> list[Interval]:
        """Gathered until the next forecast needs them, so that a burst costs one for each step."""
        repairs = []
        while self._ledger.outdated:
            bucket = self._ledger.bucket(min(self._ledger.outdated))
            interval = self._assembly.interval(bucket, is_new=False)
            if (checksum := _checksum(interval)) != bucket.notes.told:
                repairs.append(interval)
            self._ledger.told(bucket, checksum)
            self._carry(bucket)
        return repairs

    def _carry(self, bucket: Bucket) -> None:
        following = bucket.start + self._step
        for source, second, value in self._assembly.still_standing(bucket, following):
            if not self._ledger.is_forgotten(following):
                self._ledger.put(following, source.number, second, value, following < self.end)
            elif source.hold_seconds:
                self._ledger.put(self.end, source.number, second, value, closed=False)

    def _skip_long_gap(self, last_start: int) -> None:
        ahead = [bucket.start for bucket in self.open_buckets() if bucket.start > self.end]
        target = min([last_start, *ahead])
        if target - self.end > self._window:
            self._skip_to(target)
            self._ledger.drop_before(target - self._window)

    def _skip_to(self, target: int) -> None:
        """Only states, such as the available capacity, are believed to outlast the gap."""
        bucket = self._ledger.bucket(self.end)
        for source, second, value in self._assembly.still_standing(bucket, target):
            if source.is_state:
                self._ledger.put(target, source.number, second, value, closed=False)
        self._ledger.drop(self.end)
        self.begin(target)


def _checksum(interval: Interval) -> int:
    return crc32(repr(interval).encode())
