"""A site's grid: takes readings into their intervals, closes those in order, and repairs them.

It is told when to close. Deciding that is the pace's job.
"""

import json
from collections.abc import Mapping, Sequence
from math import isnan
from typing import NamedTuple, Self
from zlib import crc32

from streamcast.engine.events import Interval
from streamcast.ingest.alignment.assembly import Assembly, Memory
from streamcast.ingest.alignment.bucket import Bucket, Lane
from streamcast.ingest.alignment.counts import check_count, intervals_ended_by
from streamcast.ingest.alignment.shelf import Shelf
from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.counter import Count
from streamcast.ingest.readings import Changes, Flaw, RejectedError
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.summary import IDLE_SHARE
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
        self._turbines = [source for source in sources if source.is_main]
        self._states = [source for source in sources if source.is_state and source.hold_seconds]
        self.end = 0
        """Where the first open interval starts. Zero until the timeline has begun."""
        self.silent_seconds = 0
        self._imported_until = 0
        if _KEY in state:
            saved, frozen = Position.load(state[_KEY]), self._assembly.frozen
            self.end, self.silent_seconds, self._imported_until = saved[:3]
            if len(saved.repeats) == len(frozen.repeats):
                frozen.previous_kw, frozen.repeats = saved.previous_kw, saved.repeats
        self._shelf = Shelf(settings.kept_readings, state, self.end)
        self._changed = False

    @property
    def is_over_budget(self) -> bool:
        return self._shelf.over_budget

    @property
    def resting(self) -> Source | None:
        """A source that was found to be sent on change."""
        silence = self._assembly.silence
        return silence.resting if silence else None

    def begin(self, second: int) -> None:
        self._move_states(second - second % self._step)

    def follow(self, history_end: int) -> None:
        """Go on after history that came from elsewhere, which late readings must not replace."""
        history_end -= history_end % self._step
        if history_end > self.end:
            if not self.end:
                self.begin(history_end)
            else:
                self._skip_to(history_end)
            self._shelf.drop_before(history_end)
        elif history_end < self._imported_until:  # That history has been deleted.
            self._move_states(history_end)
        else:
            return
        self.silent_seconds, self._imported_until = 0, history_end

    def open_buckets(self) -> list[Bucket]:
        return [bucket for start, bucket in self._shelf.buckets.items() if start >= self.end]

    def unsettled_buckets(self) -> list[Bucket]:
        """Each held source's newest reading is in one of these."""
        return [*map(self._shelf.bucket, self._shelf.outdated), *self.open_buckets()]

    def is_final(self, second: int) -> bool:
        return second < self.end and self._why_final(second - second % self._step) is not None

    def put(self, source: Source, second: int, value: float) -> bool:
        """Says whether the reading was news."""
        start = second - second % self._step
        if start < self.end:
            return self._put_late(source, start, second, value)
        if source.is_counter:
            self._end_spans(source, second, value)
        return self._shelf.put(start, source.number, second, value, closed=False)

    def put_refused(self, source: Source, second: int, value: float) -> None:
        if not self.is_final(second):
            start = second - second % self._step
            self._shelf.put(start, Lane.REFUSED + source.number, second, value, start < self.end)

    def put_pulse(self, second: int) -> None:
        start = second - second % self._step
        if start >= self.end and self._assembly.silence and self._turbines[0].is_sampled:
            self._shelf.put(start, Lane.PULSE, start - 1, 1.0, closed=False)

    def check_count(self, source: Source, second: int, kwh: float) -> None:
        check_count(self._shelf, source, Count(second, kwh), self._step)

    def close(self, limit: float, unheard_until: float = 0) -> list[Interval]:
        """The intervals that end by `limit`, after any repairs of earlier ones."""
        step, intervals = self._step, []
        if self.end + step <= limit or self._shelf.over_budget:
            intervals += self.repairs()
        while self.end + step <= limit:
            intervals.append(self._close_next(unheard=self.end + step <= unheard_until))
            if limit - self.end > self._window:
                self._skip_long_gap(int(limit - limit % step) - step)
        if self._shelf.over_budget:
            self._shelf.forget_excess()
        return intervals

    def take_changes(self) -> Changes:
        changes = self._shelf.take_changes()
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

    def _put_late(self, source: Source, start: int, second: int, value: float) -> bool:
        # A gateway may stamp a turbine that stands still with the time at which it stopped.
        is_idle = source.is_sampled and source.is_main and value <= IDLE_SHARE * source.share_kw
        if is_idle and self._assembly.silence:
            lane = Lane.LAST + source.number
            if (last := self._shelf.bucket(self.end).newest(lane)) is None:
                self._shelf.put(self.end, lane, self.end - 1, value, closed=False)
            if self._why_final(start) and (last is None or last[1] == value):
                return False
        if why := self._why_final(start):
            if not (source.is_state and source.hold_seconds):
                raise RejectedError(Flaw.TOO_LATE, f"the reading of {format_time(second)} {why}")
            # However long ago a state was set, it stands until it changes.
            start = self.end
        if source.is_counter:
            self._end_spans(source, second, value)
        return self._shelf.put(start, source.number, second, value, closed=start < self.end)

    def _end_spans(self, source: Source, second: int, kwh: float) -> None:
        for start in intervals_ended_by(self._shelf, source, second, self._step):
            if start >= self.end or (start in self._shelf.buckets and not self.is_final(start)):
                self._shelf.put(start, source.number, second, kwh, closed=start < self.end)

    def _move_states(self, end: int) -> None:
        """Starts anew at `end`, which may be earlier or zero, with only the states that stand."""
        buckets = sorted(self.open_buckets(), key=lambda bucket: bucket.start)
        standing = {
            source.number: newest
            for bucket in buckets
            for source in self._states
            if (newest := bucket.newest(source.number))
        }
        for start in [start for start in self._shelf.buckets if start >= min(end, self.end)]:
            self._shelf.drop(start)
        self.end, self._changed = end, True
        for number, (second, value) in standing.items():
            self._shelf.put(end, number, min(second, end - 1) if end else second, value, False)

    def _why_final(self, start: int) -> str | None:
        if start < self.end - self._window:
            newest = format_time(self.end)
            return f"is older than the site's window, counted back from {newest}. Import it instead"
        if start < self._imported_until:
            return "is for an interval that is already in the site's history, which stays as it is"
        if self._shelf.is_forgotten(start):
            return "is too late: its interval's other readings are not kept. Raise kept_readings"
        return None

    def _close_next(self, unheard: bool) -> Interval:
        bucket = self._shelf.bucket(self.end)
        bucket.notes.unheard = unheard
        interval, memory = self._assembly.assemble(bucket, is_new=True)
        self._shelf.told(bucket, _checksum(interval))
        self.end += self._step
        self.silent_seconds = self.silent_seconds + self._step if isnan(interval.value) else 0
        self._changed = True
        self._carry(bucket, memory)
        self._shelf.drop(bucket.start - self._window)
        return interval

    def repairs(self) -> list[Interval]:
        """Gathered until the next forecast needs them, so that a burst costs one for each step."""
        repairs = []
        while self._shelf.outdated:
            bucket = self._shelf.bucket(min(self._shelf.outdated))
            interval, memory = self._assembly.assemble(bucket, is_new=False)
            if (checksum := _checksum(interval)) != bucket.notes.told:
                repairs.append(interval)
            self._shelf.told(bucket, checksum)
            self._carry(bucket, memory)
        return repairs

    def _carry(self, bucket: Bucket, memory: Memory) -> None:
        following = bucket.start + self._step
        is_kept = following in self._shelf.buckets and not self._shelf.is_forgotten(following)
        for lane, value in memory if is_kept or following >= self.end else ():
            self._shelf.put(following, lane, following - 1, value, following < self.end)
        for source, second, value in self._assembly.still_standing(bucket, following):
            if not self._shelf.is_forgotten(following):
                self._shelf.put(following, source.number, second, value, following < self.end)
            elif source.hold_seconds:
                self._shelf.put(self.end, source.number, second, value, closed=False)

    def _skip_long_gap(self, last_start: int) -> None:
        ahead = [bucket.start for bucket in self.open_buckets() if bucket.start > self.end]
        target = min([last_start, *ahead])
        if target - self.end > self._window:
            self._skip_to(target)
            self._shelf.drop_before(target - self._window)

    def _skip_to(self, target: int) -> None:
        """Only states, such as the available capacity, stand past the gap."""
        bucket = self._shelf.bucket(self.end)
        for source, second, value in self._assembly.still_standing(bucket, target):
            if source.is_state:
                self._shelf.put(target, source.number, second, value, closed=False)
        for source in self._turbines:
            if last := bucket.newest(lane := Lane.LAST + source.number):
                self._shelf.put(target, lane, *last, closed=False)
        self._shelf.drop(self.end)
        self.end, self._changed = target, True


def _checksum(interval: Interval) -> int:
    return crc32(repr(interval).encode())
