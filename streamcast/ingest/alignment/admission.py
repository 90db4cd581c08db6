"""Decides which of a site's readings are believed, and at which second each one counts."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from math import isnan
from typing import NamedTuple

from streamcast.ingest.alignment.closing import WallCloser
from streamcast.ingest.alignment.findings import JITTER_SECONDS, TELLING_SECONDS, GatewayClock
from streamcast.ingest.alignment.placement import Placement
from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.alignment.timeline import too_late
from streamcast.ingest.readings import Current, Flaw, Notice, Reading, RejectedError, Retained
from streamcast.ingest.settings import FeedSettings
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.times import format_time

QUEUED_WITHIN_SECONDS = 0.5
"""A queue is handed over faster than any gateway samples."""
CONFIRMING_STAMPS = 3
MAX_WAITING = 5000
JITTER_SHARE = 0.05
RECENT_REPEATS = 100
"""Among so many of a source's readings, one that is delivered again is recognised."""


class ForwardJump:
    """Under the event clock, readings far ahead wait here until they prove to be a real gap.

    A wrong stamp is followed by ordinary readings; after a gap, the stamps go on rising.
    """

    def __init__(self, max_jump_seconds: int, saved: bytes | None) -> None:
        self._max_jump = max_jump_seconds
        self._rising: list[int] = []
        self._waiting: dict[tuple[int, str, int], float] = {}
        if saved:
            self._rising, rows = json.loads(saved)
            self._waiting = {tuple(key): value for key, value in rows}
        self.changed = False

    def add(self, reading: Reading, second: int, moves_time: bool) -> bool:
        """Says whether the leap is now confirmed."""
        if len(self._waiting) >= MAX_WAITING:
            del self._waiting[next(iter(self._waiting))]
        self._waiting[reading.input, reading.name, second] = reading.value
        self.changed = True
        if not moves_time:
            return False
        # A stamp that the next one falls far short of was wrong after all.
        rising = [at for at in self._rising[-MAX_WAITING:] if at <= second + self._max_jump]
        self._rising = rising
        if rising and second <= rising[-1]:
            return False
        rising.append(second)
        return len(rising) >= CONFIRMING_STAMPS and second - rising[-2] <= self._max_jump

    def release(self) -> tuple[int, list[tuple[Reading, int]]]:
        """Where the readings resume, and all that have waited, oldest first."""
        resume_at = self._rising[0]
        waiting = sorted(self._waiting.items(), key=lambda row: row[0][2])
        self.clear()
        return resume_at, [(Reading(*key, value), key[2]) for key, value in waiting]

    def clear(self) -> None:
        if self._waiting:
            self._rising, self._waiting, self.changed = [], {}, True

    def save(self) -> bytes:
        self.changed = False
        return json.dumps([self._rising, list(self._waiting.items())]).encode()


class Waiting(NamedTuple):
    reading: Reading
    second: int
    came_at: float


class BackwardJump:
    """Tells corrections of closed intervals from a gateway whose clock was set back.

    After a correction, readings go on where they were. After a jump, they cover the time up to the
    present again, in order, and under the wall clock they keep their distance from it.
    """

    def __init__(self, settings: FeedSettings, saved: bytes | None) -> None:
        self._step = settings.step_seconds
        self._settled_seconds = 2 * self._step + settings.grace
        rows, jumped = json.loads(saved) if saved else ([], [])
        self._waiting = {
            number: [Waiting(Reading(*reading), *times) for reading, *times in held]
            for number, held in rows
        }
        """By source."""
        self._jumped: dict[int, int] = dict(jumped)
        """By source: the second that it went back to."""
        self.is_watching = bool(rows or jumped)
        self.changed = False

    def watches(self, source: Source) -> bool:
        return source.number in self._waiting or source.number in self._jumped

    def hold(self, source: Source, new: Waiting, end: int) -> bool:
        """Says whether the source has jumped. `end` is that of the closed intervals."""
        if source.number in self._jumped:
            return True
        waiting = self._waiting.setdefault(source.number, [])
        if any(each.reading == new.reading for each in waiting[-RECENT_REPEATS:]):
            return False
        waiting.append(new)
        self.is_watching = self.changed = True
        if self.keeps_distance(source, new.second, new.came_at):
            return True
        return new.second >= end - self._step and self._steps_in_order(waiting) >= CONFIRMING_STAMPS

    def keeps_distance(self, source: Source, second: int, now: float) -> bool:
        """Whether a later reading is just as far behind the clock as the first that waits."""
        if (waiting := self._waiting.get(source.number)) is None:
            return False
        elapsed, advance = now - waiting[0].came_at, second - waiting[0].second
        leeway_seconds = JITTER_SECONDS + JITTER_SHARE * elapsed
        return elapsed >= TELLING_SECONDS and abs(elapsed - advance) <= leeway_seconds

    def confirm(self, source: Source) -> int:
        """It has jumped, so what waits is not to count. Gives the second that it went back to."""
        if dropped := self._take([source.number]):
            self._jumped[source.number], self.is_watching = dropped[0].second, True
        return self._jumped[source.number]

    def release(self, source: Source) -> list[Waiting]:
        """The source is in the present, so what it sent for the past were corrections."""
        self.changed |= self._jumped.pop(source.number, None) is not None
        return self._take([source.number])

    def take_settled(self, now: float) -> list[Waiting]:
        """A gateway whose clock had jumped would have gone on sending."""
        since = now - self._settled_seconds
        return self._take([n for n, held in self._waiting.items() if held[-1].came_at < since])

    def take_overflow(self) -> list[Waiting]:
        """So many at once are a burst of late data."""
        is_full = sum(map(len, self._waiting.values())) > MAX_WAITING
        return self._take([*self._waiting] if is_full else [])

    def save(self) -> bytes:
        self.changed = False
        return json.dumps([[*self._waiting.items()], [*self._jumped.items()]]).encode()

    def _take(self, numbers: list[int]) -> list[Waiting]:
        taken = [each for number in numbers for each in self._waiting.pop(number, ())]
        self.changed |= bool(taken)
        self.is_watching = bool(self._waiting or self._jumped)
        return taken

    def _steps_in_order(self, waiting: list[Waiting]) -> int:
        """How many steps the newest readings span without a gap or a turn."""
        first = last = waiting[-1].second
        for _, second, _ in reversed(waiting[:-1]):
            if not 0 < first - second <= SAMPLE_LIFE_STEPS * self._step:
                break
            first = second
        return (last - first) // self._step + 1


class Admission(ABC):
    def __init__(
        self, settings: FeedSettings, placement: Placement, state: Mapping[str, bytes]
    ) -> None:
        self._placement, self._findings = placement, placement.findings
        self._sources, self._timeline = placement.sources, placement.timeline
        self._max_jump = settings.max_jump_seconds
        self._backward = BackwardJump(settings, state.get("backward"))
        self.saved_parts = placement.saved_parts | {"backward": self._backward}
        self.clock = GatewayClock(settings)

    @abstractmethod
    def add(self, reading: Reading, arrival: float, is_newest: bool) -> None:
        """`is_newest` of its turbine's readings in the message. Raises RejectedError."""

    @abstractmethod
    def add_notice(self, notice: Notice) -> None: ...

    def add_refused(self, reading: Reading, arrival: float) -> None:
        """One that is out of range moves time, so that the engine learns what is wrong."""
        kind, has_value = self._sources.kind_of(reading), not isnan(reading.value)
        ends_a_rest = kind.is_sampled and self._timeline.end and self._sources.knows(reading)
        if kind.is_main and (has_value or ends_a_rest):
            with suppress(RejectedError):  # it has been counted
                second = self._second(reading, kind, arrival)
                if not self._is_leap(second, self._placement.newest_second or arrival):
                    self._placement.put_refused(reading, second)

    def settle(self, now: float) -> None:
        """Lets corrections count that nothing has followed."""
        if self._backward.is_watching:
            self._put_corrections(self._backward.take_settled(now))

    @abstractmethod
    def _second(self, reading: Reading, kind: Source, arrival: float) -> int: ...

    def _is_leap(self, second: int, present: float) -> bool:
        return False

    def _put(self, reading: Reading, second: int, now: float) -> None:
        """A reading that would change a closed interval waits until it is known to be meant."""
        timeline, backward = self._timeline, self._backward
        is_suspect = second < timeline.end or backward.is_watching or type(reading) is Retained
        if not (is_suspect and reading.time and self._sources.knows(reading)):
            self._placement.put(reading, second)
            return
        source, is_closed = self._sources.place(reading, second), second < timeline.end
        is_change = type(reading) in (Reading, Retained) and timeline.changes(
            source, second, reading.value, is_strict=backward.watches(source)
        )
        is_gone = not (timeline.is_kept(second) or source.hold_seconds)
        if type(reading) is Retained and (is_change or is_gone):
            return  # It is older than whatever has corrected it, or has had it forgotten.
        if is_change and is_closed and not source.is_state:
            self._hold_correction(source, reading, second, now)
        elif self._placement.put(reading, second):
            if not is_closed:
                self._put_corrections(backward.release(source))
            elif backward.keeps_distance(source, second, now):
                self._findings.note_jump_back(backward.confirm(source))

    def _hold_correction(self, source: Source, reading: Reading, second: int, now: float) -> None:
        if self._backward.hold(source, Waiting(reading, second, now), self._timeline.end):
            self._findings.note_jump_back(self._backward.confirm(source))
            raise RejectedError(
                Flaw.BAD_TIME,
                f"the stamps have gone back to {format_time(second)}, whose interval is complete "
                "and stays as it is. Check the gateway's clock",
            )
        self._put_corrections(self._backward.take_overflow())

    def _put_corrections(self, corrections: list[Waiting]) -> None:
        for reading, second, _ in corrections:
            with suppress(RejectedError):  # it was counted when it came
                self._placement.put(reading, second)
        exact = (at for each, at, _ in corrections if not self._sources.kind_of(each).is_sampled)
        self._findings.note_corrections([*exact])


class EventAdmission(Admission):
    """Time follows the readings, so one that leaps ahead must be confirmed by others."""

    def __init__(
        self, settings: FeedSettings, placement: Placement, state: Mapping[str, bytes]
    ) -> None:
        super().__init__(settings, placement, state)
        self._forward = ForwardJump(self._max_jump, state.get("quarantine"))
        self.saved_parts["quarantine"] = self._forward

    def add(self, reading: Reading, arrival: float, is_newest: bool) -> None:
        kind = self._sources.kind_of(reading)
        moves_time = kind.is_main and not isnan(reading.value)
        second, newest = self._second(reading, kind, arrival), self._placement.newest_second
        if not (self._timeline.end or moves_time):
            self._placement.early.add(reading, second)
        elif self._is_leap(second, newest or arrival):
            self._doubt(reading, second, moves_time, arrival)
        else:
            self._put(reading, second, newest)
            if moves_time:
                self._forward.clear()
                self.settle(second)

    def add_notice(self, notice: Notice) -> None:
        self._placement.put_notice(notice, self._placement.newest_second + 1)

    def _second(self, reading: Reading, kind: Source, arrival: float) -> int:
        if reading.time is None and not (kind.is_main and not isnan(reading.value)):
            return self._placement.newest_second + isnan(reading.value)
        return kind.second_of(reading, arrival)

    def _is_leap(self, second: int, present: float) -> bool:
        return second > present + self._max_jump

    def _doubt(self, reading: Reading, second: int, moves_time: bool, arrival: float) -> None:
        if 0 < self._timeline.end <= arrival and second > arrival + self._max_jump:
            raise ahead(second, "both the other readings and the clock")
        if not self._forward.add(reading, second, moves_time):
            raise ahead(second, "the other readings, so it waits until later ones confirm its time")
        resume_at, waiting = self._forward.release()
        for earlier, at in waiting:
            if at <= second and (self._timeline.end or at >= resume_at):
                with suppress(RejectedError):  # it was counted when it was held back
                    self._placement.put(earlier, at)


class WallAdmission(Admission):
    """Each stamp is held against the clock."""

    def __init__(
        self,
        settings: FeedSettings,
        placement: Placement,
        state: Mapping[str, bytes],
        closer: WallCloser,
    ) -> None:
        super().__init__(settings, placement, state)
        self._closer, self._wall = closer, closer.wall
        self._max_skew, self._window = settings.max_skew_seconds, settings.window_seconds
        self._unstamped: dict[tuple[int, str], tuple[float, int]] = {}
        """While a queue may be arriving: when each source's newest came, and where it counts."""

    def add(self, reading: Reading, arrival: float, is_newest: bool) -> None:
        kind = self._sources.kind_of(reading)
        if is_newest and reading.time is not None and not kind.is_state:
            self._watch_clock(reading, kind)
        second = self._second(reading, kind, arrival)
        if not self._timeline.end:
            if not kind.is_main or isnan(reading.value):
                self._placement.early.add(reading, second)
                return
            if second < self._wall.now - self._window:  # Late data, which is owed no forecasts.
                self._placement.begin(int(self._wall.now))
        if reading.time is None and self._closer.is_away:
            self._put_unstamped(reading, second, arrival)
        else:
            self._put(reading, second, self._wall.now)

    def add_notice(self, notice: Notice) -> None:
        now = self._wall.now
        self._placement.put_notice(notice, int(min(notice.time or now, now)))

    def _second(self, reading: Reading, kind: Source, arrival: float) -> int:
        wall = self._wall
        if reading.time is not None and kind.is_main:
            wall.compare(reading.time)
        second = kind.second_of(reading, wall.now)
        if second > wall.now + self._max_skew:
            raise ahead(second, "the clock")
        if not self._timeline.end and kind.is_main and second < wall.now - LATEST_OUTCOME_SECONDS:
            raise too_late(second)
        return second

    def _put_unstamped(self, reading: Reading, second: int, arrival: float) -> None:
        """Of a queue, only the newest can stand for the present. It takes the others' place."""
        key = reading.input, reading.name
        came_at, counts_at = self._unstamped.get(key, (0, 0))
        was_queued = arrival - came_at < QUEUED_WITHIN_SECONDS
        self._placement.put(reading, counts_at if was_queued else second)
        if self._sources.knows(reading):
            self._unstamped[key] = arrival, counts_at if was_queued else second
        if was_queued:
            self._findings.note_unstamped()
            raise RejectedError(
                Flaw.UNSTAMPED,
                "a reading with no stamp waited at the broker, so its time is not known",
            )

    def _watch_clock(self, reading: Reading, kind: Source) -> None:
        now, holds = self._wall.now, self._placement.holds
        second = kind.second_of(reading, now)
        is_wrong = kind.is_main and self.clock.observe(reading, kind, second, now)
        if kind.hold_seconds and self._sources.knows(reading):
            # A held value has changed, but a wrong stamp may keep the new one from its place.
            source = self._sources.place(reading, min(second, int(now)))
            is_behind = second < holds.newest_second(source) or self.clock.has_stopped
            is_hidden = is_wrong and is_behind and not isinstance(reading, Current)
            if is_hidden or second > now + self._max_skew:
                holds.end(source, int(now))


def ahead(stamp: float, of_what: str) -> RejectedError:
    return RejectedError(Flaw.FUTURE, f"the stamp {format_time(stamp)} is ahead of {of_what}")
