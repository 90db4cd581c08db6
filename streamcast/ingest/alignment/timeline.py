"""A site's grid: takes readings into their intervals, closes those in order, and repairs them.

It is told when to close; see closing.py.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import floor, isnan
from typing import NamedTuple, Protocol, Self, cast
from zlib import crc32

from streamcast.engine.event_codec import decode_event, encode_event
from streamcast.engine.events import Interval, OutagePlan
from streamcast.ingest.alignment.assembly import Assembly, Memory
from streamcast.ingest.alignment.buckets import Bucket, Buckets, Lane
from streamcast.ingest.alignment.findings import Findings
from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.counter import Count, energy_between
from streamcast.ingest.readings import Changes, Flaw, RejectedError
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.summary import IDLE_SHARE
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.times import DAY, format_time

SURPLUS_LIFE_STEPS = 2.5

_KEY = "timeline"


class History(Protocol):
    """Each gives None where there is no such thing."""

    def newest_end(self) -> int | None: ...

    def newest_value_end(self) -> int | None: ...

    def newest_issue(self) -> int | None: ...

    def newest_run(self) -> int | None: ...

    def newest_plan(self) -> OutagePlan | None: ...

    def interval_at(self, start: int) -> Interval | None: ...

    def revision(self) -> tuple[int, str]: ...


class NoHistory:
    def revision(self) -> tuple[int, str]:
        return 0, ""

    def _nothing(self, start: int = 0) -> None:
        return None

    newest_end = newest_value_end = newest_issue = newest_run = newest_plan = _nothing
    interval_at = _nothing


class Position(NamedTuple):
    """What a timeline saves beside its buckets."""

    end: int
    silent_seconds: int
    imported_until: int
    previous_kw: list[float]
    repeats: list[int]
    energies: Sequence[float] = ()
    revision: int = 0

    @classmethod
    def load(cls, saved: bytes) -> Self:
        return cls(*json.loads(saved))

    def save(self) -> bytes:
        return json.dumps(self).encode()


class Timeline:
    def __init__(
        self,
        settings: FeedSettings,
        sources: Sequence[Source],
        state: Mapping[str, bytes],
        history: History,
        findings: Findings,
    ) -> None:
        self._step = settings.step_seconds
        self._window = settings.window_seconds - settings.window_seconds % self._step
        self._history = history
        self._unsaved: dict[int, Interval] = {}
        """Those that the history has yet to get."""
        self._assembly = Assembly(settings, sources, findings)
        self._turbines = [source for source in sources if source.is_main]
        self._states = [source for source in sources if source.is_state and source.hold_seconds]
        saved = Position.load(state[_KEY]) if _KEY in state else Position(0, 0, 0, [], [])
        self.end = saved.end
        """Where the first open interval starts. Zero until the timeline has begun."""
        self.silent_seconds, self._imported_until = saved.silent_seconds, saved.imported_until
        if len(saved.repeats) == len((frozen := self._assembly.frozen).repeats):
            frozen.previous_kw, frozen.repeats = saved.previous_kw, saved.repeats
        if len(saved.energies) == len((shares := self._assembly.shares).energies):
            shares.energies = list(saved.energies)
        self.buckets = Buckets(settings.kept_readings, state, self.end)
        self.buckets.drop_before(self.end - LATEST_OUTCOME_SECONDS)
        self._revision = history.revision()[0]
        self._changed = self._revision != saved.revision
        if self._changed:
            self._drop_closed()
        if sources:
            self._follow(history.newest_end() or 0)

    @property
    def heard_until(self) -> int:
        """The start of the newest closed interval, if it came live and has a value. Else zero."""
        is_alive = self.end > self._imported_until and not self.silent_seconds
        return self.end - self._step if is_alive else 0

    def begin(self, second: int) -> None:
        self._move_states(second - second % self._step)

    def _follow(self, history_end: int) -> None:
        """Go on after history that came from elsewhere, which late readings must not replace."""
        history_end -= history_end % self._step
        if history_end > self.end:
            if not self.end:
                self.begin(history_end)
            else:
                self._skip_to(history_end)
            self.buckets.drop_before(history_end)
        elif history_end < self._imported_until:  # That history has been deleted.
            self._move_states(history_end)
        else:
            return
        self.silent_seconds, self._imported_until = 0, history_end

    def open_buckets(self) -> list[Bucket]:
        return [bucket for start, bucket in self.buckets.by_start.items() if start >= self.end]

    def unsettled_buckets(self) -> list[Bucket]:
        """Each held source's newest reading is in one of these."""
        return [*map(self.buckets.bucket, self.buckets.outdated), *self.open_buckets()]

    def is_kept(self, second: int) -> bool:
        """Whether its interval is open, or still has its readings."""
        return second >= self.end or second - second % self._step in self.buckets.by_start

    def put(self, source: Source, second: int, value: float) -> bool:
        """Says whether the reading was news. Raises RejectedError if it is too late."""
        start = second - second % self._step
        if start < self.end and not self._make_room_for_late(source, second, value):
            return False
        if source.is_counter:
            self._end_spans(source, second, value)
        return self.buckets.put(start, source.number, second, value, closed=start < self.end)

    def put_standing(self, source: Source, second: int, value: float) -> None:
        """A held value from before the open interval, which counts unless a newer one stands."""
        self.buckets.put(self.end, source.number, second, value, closed=False)

    def changes(self, source: Source, second: int, value: float, is_strict: bool) -> bool:
        """Whether the reading would change what its source has already said of that time.

        A further reading in its newest interval only goes on, unless the test `is_strict`.
        """
        start = second - second % self._step
        bucket = self.buckets.by_start.get(start)
        own = [] if bucket is None else bucket.readings(source.number)
        if same := [said for at, said in own if at == second]:
            return same[0] != value
        if start >= self.end or source.is_state or isnan(value):
            return False
        times = [at for at, _ in own if start <= at < start + self._step]
        if not times:
            is_whole = bucket is not None and bucket.notes.stored is None
            return not is_whole and self._changes_stored(source, start, value)
        if is_strict and (period := source.period_seconds):
            return any(at // period == second // period for at in times)
        following = self.buckets.by_start.get(start + self._step)
        newest = following.newest(source.number) if following else None
        return max(times[-1], newest[0] if newest else 0) > second

    def put_refused(self, source: Source, second: int, value: float) -> None:
        self._put_if_kept(Lane.REFUSED + source.number, second, value)

    def was_refused_before(self, source: Source, second: int) -> bool:
        """Whether a power of its own was out of range earlier in this interval, or in the last."""
        earlier = self._just_before(Lane.REFUSED + source.number, second)
        return any(not isnan(power_kw) for _, power_kw in earlier)

    def put_surplus(self, second: int, is_again: bool) -> None:
        """A name beyond the input's count has spoken. It casts doubt on the next steps too."""
        first = second - second % self._step
        for start in range(first, int(first + SURPLUS_LIFE_STEPS * self._step), self._step):
            self._put_if_kept(Lane.SURPLUS, start + is_again, float(is_again))

    def put_pulse(self, second: int) -> None:
        start = second - second % self._step
        if start >= self.end and self._assembly.silence and self._turbines[0].is_sampled:
            self.buckets.put(start, Lane.PULSE, start - 1, 1.0, closed=False)

    def check_count(self, source: Source, count: Count) -> None:
        """Raises if the energy up to this reading is not known. It still starts the next span."""
        earlier = next(self._just_before(source.number, count.second), None)
        if earlier is None or isnan(earlier[1] + count.kwh):
            return
        if isnan(energy_between(Count(*earlier), count, source.most_kw)):
            raise RejectedError(
                Flaw.IMPLAUSIBLE,
                f"the counter went from {earlier[1]:.10g} to {count.kwh:.10g} kWh in "
                f"{count.second - earlier[0]}s, so that time's energy is not known. That is usual "
                "at a reset. If it keeps happening, check unit and capacity_kw, and that the input "
                "is a running total",
            )

    def close(self, limit: float, unheard_until: float = 0) -> list[Interval]:
        """The intervals that end by `limit`, after any repairs of earlier ones."""
        step, intervals = self._step, []
        if self.end + step <= limit or self.buckets.over_budget:
            intervals += self.repairs()
        while self.end + step <= limit:
            intervals.append(self._close_next(unheard=self.end + step <= unheard_until))
            if limit - self.end > self._window:
                self._skip_long_gap(int(limit - limit % step) - step)
        if self.buckets.over_budget:
            self.buckets.drop_excess()
        return intervals

    def take_changes(self) -> Changes:
        changes = self.buckets.take_changes()
        self._unsaved.clear()
        if self._changed:
            frozen = self._assembly.frozen
            changes[_KEY] = Position(
                self.end,
                self.silent_seconds,
                self._imported_until,
                frozen.previous_kw,
                frozen.repeats,
                self._assembly.shares.energies,
                self._revision,
            ).save()
            self._changed = False
        return changes

    def _make_room_for_late(self, source: Source, second: int, value: float) -> bool:
        """Reopens its interval if need be. False if the reading has been dealt with."""
        is_known = self._note_standstill(source, value)
        if self.is_kept(second):
            return True
        start = second - second % self._step
        if start < self.end - LATEST_OUTCOME_SECONDS:
            error = too_late(second)
        elif start < self._imported_until and not isnan(self._stored(start).value):
            why = f"the interval of {format_time(second)} was imported, and stays as it is"
            error = RejectedError(Flaw.TOO_LATE, why)
        else:
            self._reopen(start)
            return True
        if is_known or (source.is_state and source.hold_seconds):
            return False
        raise error

    def _note_standstill(self, source: Source, value: float) -> bool:
        """A gateway may stamp a turbine that stands still with the time at which it stopped."""
        is_idle = source.is_sampled and source.is_main and value <= IDLE_SHARE * source.share_kw
        if not (is_idle and self._assembly.silence):
            return False
        lane = Lane.LAST + source.number
        if (last := self.buckets.bucket(self.end).newest(lane)) is None:
            self.buckets.put(self.end, lane, self.end - 1, value, closed=False)
        return last is None or last[1] == value

    def _stored(self, start: int) -> Interval:
        stored = self._unsaved.get(start) or self._history.interval_at(start)
        return replace(stored, known_at=None) if stored else Interval(start)

    def _changes_stored(self, source: Source, start: int, value: float) -> bool:
        if not source.is_main or source.is_sampled or start < self._imported_until:
            return False
        stored = self._stored(start)
        is_whole = not isnan(stored.value) and stored.reporting == 1
        return is_whole and value not in (stored.value, *stored.turbines)

    def _reopen(self, start: int) -> None:
        stored = self._stored(start)
        self.buckets.reopen(start, encode_event(stored), _checksum(stored))

    def _drop_closed(self) -> None:
        """The history was changed, and their readings must not bring back what was deleted."""
        for start, bucket in [*self.buckets.by_start.items()]:
            is_owed = bucket.notes.outdated and self._history.interval_at(start)
            if start < self.end and not is_owed:
                self.buckets.drop(start)

    def _put_if_kept(self, lane: int, second: int, value: float) -> None:
        if self.end and self.is_kept(second):
            start = second - second % self._step
            self.buckets.put(start, lane, second, value, closed=start < self.end)

    def _just_before(self, lane: int, second: int) -> Iterator[tuple[int, float]]:
        """The newest reading before `second` in its own interval, and in the one before."""
        start = second - second % self._step
        for bucket in map(self.buckets.by_start.get, (start, start - self._step)):
            if bucket and (earlier := bucket.before(lane, second)):
                yield earlier

    def _end_spans(self, source: Source, second: int, kwh: float) -> None:
        """The intervals just before a count need it, unless an earlier one follows their end."""
        step = self._step
        for end in range(second - second % step, floor(second - SAMPLE_LIFE_STEPS * step), -step):
            bucket = self.buckets.by_start.get(end - step)
            earlier = bucket.before(source.number, second) if bucket else None
            if (earlier is None or earlier[0] < end) and self.is_kept(end - step):
                self.buckets.put(end - step, source.number, second, kwh, end - step < self.end)

    def _move_states(self, end: int) -> None:
        """Starts anew at `end`, which may be earlier or zero, with only the states that stand."""
        buckets = sorted(self.open_buckets(), key=lambda bucket: bucket.start)
        standing = {
            source.number: newest
            for bucket in buckets
            for source in self._states
            if (newest := bucket.newest(source.number))
        }
        for start in [start for start in self.buckets.by_start if start >= min(end, self.end)]:
            self.buckets.drop(start)
        self.end, self._changed = end, True
        for number, (second, value) in standing.items():
            self.buckets.put(end, number, min(second, end - 1) if end else second, value, False)

    def _close_next(self, unheard: bool) -> Interval:
        bucket = self.buckets.bucket(self.end)
        bucket.notes.unheard = unheard
        interval, memory = self._assembly.assemble(bucket, is_new=True)
        self.buckets.told(bucket, _checksum(interval))
        self.end += self._step
        self.silent_seconds = self.silent_seconds + self._step if isnan(interval.value) else 0
        self._changed = True
        self._unsaved[bucket.start] = interval
        self._carry(bucket, memory)
        self.buckets.drop(bucket.start - self._window)
        return interval

    def repairs(self) -> list[Interval]:
        """They gather until a forecast needs them, so that a burst costs one for each step."""
        repairs, buckets = [], self.buckets
        reopened = (start for start in buckets.outdated if buckets.by_start[start].notes.stored)
        reopened_until = max(reopened, default=0)
        while buckets.outdated:
            bucket = buckets.bucket(min(buckets.outdated))
            memory: Memory = []
            if bucket.notes.stored:
                stored = decode_event("interval", bucket.notes.stored)
                interval = self._assembly.complete(bucket, cast(Interval, stored))
            else:
                interval, memory = self._assembly.assemble(bucket, is_new=False)
            if (checksum := _checksum(interval)) != bucket.notes.told:
                repairs.append(interval)
                self._unsaved[bucket.start] = interval
            buckets.told(bucket, checksum)
            self._carry(bucket, memory, reopened_until)
        return repairs

    def _carry(self, bucket: Bucket, memory: Memory, reopened_until: int = 0) -> None:
        following = bucket.start + self._step
        standing = [*self._assembly.still_standing(bucket, following)]
        is_between_late_readings = standing and following < reopened_until
        is_absent = is_between_late_readings and not self.is_kept(following)
        if is_absent and isnan(self._stored(following).value):
            self._reopen(following)
        if self.is_kept(following):
            lanes = [(lane, following - 1, value) for lane, value in memory]
            lanes += [(source.number, second, value) for source, second, value in standing]
            for lane, second, value in lanes:
                self.buckets.put(following, lane, second, value, following < self.end)
        elif not bucket.notes.stored:
            for source, second, value in standing:
                if source.hold_seconds:
                    self.put_standing(source, second, value)

    def _skip_long_gap(self, last_start: int) -> None:
        ahead = [bucket.start for bucket in self.open_buckets() if bucket.start > self.end]
        target = min([last_start, *ahead])
        if target - self.end > self._window:
            self._skip_to(target)
            self.buckets.drop_before(target - self._window)

    def _skip_to(self, target: int) -> None:
        """Only states, such as the available capacity, stand past the gap."""
        bucket = self.buckets.bucket(self.end)
        for source, second, value in self._assembly.still_standing(bucket, target):
            if source.is_state:
                self.buckets.put(target, source.number, second, value, closed=False)
        for source in self._turbines:
            if last := bucket.newest(lane := Lane.LAST + source.number):
                self.buckets.put(target, lane, *last, closed=False)
        self.buckets.drop(self.end)
        self.end, self._changed = target, True


def too_late(second: int) -> RejectedError:
    return RejectedError(
        Flaw.TOO_LATE,
        f"the reading of {format_time(second)} is over {LATEST_OUTCOME_SECONDS // DAY} days late. "
        'Import it instead, or to replay old readings set clock = "event"',
    )


def _checksum(interval: Interval) -> int:
    return crc32(repr(interval).encode())
