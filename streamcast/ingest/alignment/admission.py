"""Decides which of a site's readings are believed, and at which second each one counts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from math import isnan

from streamcast.ingest.alignment.clocks import GatewayClock
from streamcast.ingest.alignment.closing import WallCloser
from streamcast.ingest.alignment.placement import Placement
from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.alignment.timeline import too_late
from streamcast.ingest.alignment.waiting import BackwardJump, ForwardJump, Waiting
from streamcast.ingest.readings import Current, Flaw, Notice, Reading, RejectedError, Retained
from streamcast.ingest.settings import FeedSettings
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.times import format_time

QUEUED_WITHIN_SECONDS = 0.5
"""A queue is handed over faster than any gateway samples."""


class Admission(ABC):
    def __init__(
        self, settings: FeedSettings, placement: Placement, state: Mapping[str, bytes]
    ) -> None:
        self._placement, self._findings = placement, placement.findings
        self._sources, self._timeline = placement.sources, placement.timeline
        self._max_jump = settings.max_jump_seconds
        self._backward = BackwardJump(settings, state.get("backward"))
        self.saved_parts = placement.saved_parts | {"backward": self._backward}
        self.clock = GatewayClock(settings.step_seconds, settings.grace, settings.max_skew_seconds)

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
                if not self._is_leap(second, arrival):
                    self._placement.put_refused(reading, second)

    def settle(self, now: float) -> None:
        """Lets corrections count that nothing has followed."""
        if self._backward.is_watching:
            self._put_corrections(self._backward.take_settled(now))

    @abstractmethod
    def _second(self, reading: Reading, kind: Source, arrival: float) -> int: ...

    def _is_leap(self, second: int, arrival: float) -> bool:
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
        second = self._second(reading, kind, arrival)
        if not (self._timeline.end or moves_time):
            self._placement.early.add(reading, second)
        elif self._is_leap(second, arrival):
            self._doubt(reading, second, moves_time, arrival)
        else:
            self._put(reading, second, self._placement.newest_second)
            if moves_time:
                self._forward.clear()
                self.settle(second)

    def add_notice(self, notice: Notice) -> None:
        self._placement.put_notice(notice, self._placement.newest_second + 1)

    def _second(self, reading: Reading, kind: Source, arrival: float) -> int:
        if reading.time is None and not (kind.is_main and not isnan(reading.value)):
            return self._placement.newest_second + isnan(reading.value)
        return kind.second_of(reading, arrival)

    def _is_leap(self, second: int, arrival: float) -> bool:
        return second > (self._placement.newest_second or arrival) + self._max_jump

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
        is_wrong = kind.is_main and self.clock.observe(reading, kind, kind.reach(second), now)
        if kind.hold_seconds and self._sources.knows(reading):
            # A held value has changed, but a wrong stamp may keep the new one from its place.
            source = self._sources.place(reading, min(second, int(now)))
            is_behind = second < holds.newest_second(source) or self.clock.has_stopped
            is_hidden = is_wrong and is_behind and not isinstance(reading, Current)
            if is_hidden or second > now + self._max_skew:
                holds.end(source, int(now))


def ahead(stamp: float, of_what: str) -> RejectedError:
    return RejectedError(Flaw.FUTURE, f"the stamp {format_time(stamp)} is ahead of {of_what}")
