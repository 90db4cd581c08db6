"""When a site's intervals close: as its readings complete them, or as the wall clock passes."""

from collections.abc import Sequence
from enum import Enum, auto
from math import inf, isnan

from streamcast.engine.events import Interval
from streamcast.ingest.alignment.buckets import Lane
from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.settings import FeedSettings
from streamcast.times import MINUTE

EXTRAS_WAIT_SECONDS = 2
FORWARD_JUMP_SECONDS = 15 * MINUTE
BACKWARD_JUMP_SECONDS = MINUTE
BELIEVED_AFTER_SECONDS = 15 * MINUTE
BACKLOG_PAUSE_SECONDS = 10


class Progress:
    def __init__(self, sources: Sequence[Source], timeline: Timeline) -> None:
        self._timeline = timeline
        self._main = {source.number: 0 for source in sources if source.is_main}
        # What is sent on change may rightly say nothing, so it is not waited for.
        self._extras = {s.number: 0 for s in sources if not (s.is_main or s.hold_seconds)}
        self.newest = 0
        """The latest stamp of the site's quantity."""
        self.furthest = 0
        """The latest reach of the site's quantity."""
        for bucket in timeline.open_buckets():
            for source in sources:
                for second, value in bucket.readings(source.number):
                    self.note(source, second, value)
                for second, value in bucket.readings(Lane.REFUSED + source.number):
                    self.note_refused(source, second, value)

    @property
    def main_reach(self) -> int:
        return min(self._main.values(), default=0)

    @property
    def extras_reach(self) -> float:
        return min(self._extras.values(), default=inf)

    def note_refused(self, source: Source, second: int, value: float) -> None:
        """A lone one completes nothing, since the good reading may be about to come."""
        if self._timeline.was_refused_before(source, second):
            self.note(source, second, value)

    def note(self, source: Source, second: int, value: float) -> None:
        reaches = self._main if source.is_main else self._extras
        if source.number not in reaches or isnan(value):
            return
        if (reach := source.reach(second)) > reaches[source.number]:
            reaches[source.number] = reach
        if source.is_main and second > self.newest:
            self.newest = second
        if source.is_main and reach > self.furthest:
            self.furthest = reach


class WallClock:
    """After a jump, time runs on as before until readings side with the new time or it persists."""

    def __init__(self, settings: FeedSettings) -> None:
        # A prompt reading arrives at most so early, and at most so late.
        self._early, self._late = settings.max_skew_seconds, settings.step_seconds + settings.grace
        self._wall: float | None = None
        self.now = 0.0
        self._offset = 0.0
        self._doubted_since = 0.0
        self._backlog_at = -inf

    @property
    def awaits_backlog(self) -> bool:
        return 0 <= self.now - self._backlog_at < BACKLOG_PAUSE_SECONDS

    def observe(self, wall: float) -> None:
        elapsed = 0.0 if self._wall is None else wall - self._wall
        self._wall = wall
        if not -BACKWARD_JUMP_SECONDS <= elapsed <= FORWARD_JUMP_SECONDS:
            self._offset += elapsed
            self._doubted_since = wall - self._offset
        self.now = wall - self._offset
        if self._offset and (
            abs(self._offset) < BACKWARD_JUMP_SECONDS
            or self.now - self._doubted_since > BELIEVED_AFTER_SECONDS + self._late
        ):
            self._believe()

    def compare(self, stamp: float) -> None:
        """A gateway's stamp is a second opinion on the time."""
        if not self._offset:
            return
        if self.is_prompt(stamp):
            self._doubted_since = self.now
        elif self.is_prompt(stamp - self._offset):
            self._believe()
            self.expect_backlog()

    def is_prompt(self, stamp: float) -> bool:
        return -self._early <= self.now - stamp <= self._late

    def expect_backlog(self) -> None:
        self._backlog_at = self.now

    def _believe(self) -> None:
        self.now, self._offset = self._wall or 0.0, 0.0


class State(Enum):
    """Under the wall clock. Readings close intervals in every state; time only in LIVE."""

    LIVE = auto()
    AWAY = auto()
    """Not connected, so the broker may be queueing readings."""
    CATCHING_UP = auto()
    """Old readings are arriving, and more may follow."""
    LEFT_BEHIND = auto()
    """Stale, and far behind the clock, which may be wrong. It waits for a reading."""


class LinkSign(Enum):
    NOT_LISTENING = auto()
    LISTENING = auto()
    OLD_READING = auto()
    NO_BACKLOG = auto()
    """No old reading has come for some seconds."""
    FAR_BEHIND = auto()
    NEAR_THE_CLOCK = auto()


NEXT_STATE = {  # Any other sign leaves the state as it is.
    State.LIVE: {
        LinkSign.NOT_LISTENING: State.AWAY,
        LinkSign.OLD_READING: State.CATCHING_UP,
        LinkSign.FAR_BEHIND: State.LEFT_BEHIND,
    },
    State.AWAY: {LinkSign.LISTENING: State.CATCHING_UP},
    State.CATCHING_UP: {LinkSign.NOT_LISTENING: State.AWAY, LinkSign.NO_BACKLOG: State.LIVE},
    State.LEFT_BEHIND: {
        LinkSign.NOT_LISTENING: State.AWAY,
        LinkSign.OLD_READING: State.CATCHING_UP,
        LinkSign.NEAR_THE_CLOCK: State.LIVE,
    },
}


class Closer:
    """Of the event clock, under which only readings move time."""

    def __init__(self, settings: FeedSettings, timeline: Timeline, progress: Progress) -> None:
        self._step, self._grace = settings.step_seconds, settings.grace
        self._timeline, self._progress = timeline, progress

    def observe(self, time: float) -> None:
        """Takes what this computer's clock says."""

    def after_readings(self, is_any_unstamped: bool) -> list[Interval]:
        return self._timeline.close(self._limit(inf)) if self._may_close() else []

    def _may_close(self) -> bool:
        """A quick test, which most samples fail."""
        timeline = self._timeline
        return (
            0 < timeline.end <= self._progress.furthest - self._step or timeline.buckets.over_budget
        )

    def _limit(self, now: float) -> float:
        progress, main_reach = self._progress, self._progress.main_reach
        return max(
            min(main_reach, progress.extras_reach),
            main_reach - self._step,
            min(progress.newest, now) - self._grace,
        )


class WallCloser(Closer):
    def __init__(
        self, settings: FeedSettings, timeline: Timeline, progress: Progress, wall: WallClock
    ) -> None:
        super().__init__(settings, timeline, progress)
        self.wall = wall
        self.state = State.AWAY if timeline.end else State.LIVE
        self._has_inputs = bool(settings.inputs)
        self._reads_broker = bool(settings.inputs or settings.document_topics)
        self._patience = settings.stale_after_seconds
        self._close_due = inf
        """When to close what the main inputs have completed, without waiting for anything more."""
        self._missed_until = 0.0
        """The end of the latest absence that took in a whole interval."""

    @property
    def is_away(self) -> bool:
        return self.state is State.AWAY

    @property
    def awaits_messages(self) -> bool:
        """An interval's last readings, or what the broker may have queued, such as outages."""
        end = self._timeline.end
        is_closing = self.state is State.LIVE and 0 < end <= self.wall.now - self._step
        is_expecting = self.state in (State.AWAY, State.CATCHING_UP)
        return (self._has_inputs and is_closing) or (self._reads_broker and is_expecting)

    def observe(self, time: float) -> None:
        self.wall.observe(time)
        if self.state is State.AWAY and 0 < self._timeline.end <= self.wall.now - 2 * self._step:
            self._missed_until = self.wall.now

    def after_readings(self, is_any_unstamped: bool) -> list[Interval]:
        wall, timeline, progress = self.wall, self._timeline, self._progress
        if is_any_unstamped and self.state is State.AWAY:
            # It may be the oldest of a queue, all stamped now. The newest should count.
            self._close_due = wall.now + EXTRAS_WAIT_SECONDS
            return []
        if not self._may_close():
            self._close_due = inf
            return []
        unheard_until = 0.0
        if wall.is_prompt(progress.newest):
            # Overdue intervals that no backlog has filled went by while the daemon was away.
            unheard_until = max(wall.now - self._step - self._grace, self._missed_until)
        closed = timeline.close(self._limit(wall.now), unheard_until)
        is_complete = progress.main_reach >= timeline.end + self._step
        self._close_due = (
            min(self._close_due, wall.now + EXTRAS_WAIT_SECONDS) if is_complete else inf
        )
        return closed

    def tick(self, now: float, listening: bool) -> list[Interval]:
        wall, timeline, step = self.wall, self._timeline, self._step
        self.observe(now)
        self._take(LinkSign.LISTENING if listening else LinkSign.NOT_LISTENING)
        self._take(LinkSign.OLD_READING if wall.awaits_backlog else LinkSign.NO_BACKLOG)
        closed: list[Interval] = []
        if wall.now >= self._close_due and timeline.end:
            self._close_due = inf
            closed += timeline.close(self._progress.main_reach, self._missed_until)
        while self._has_inputs and timeline.end and timeline.end + step + self._grace <= wall.now:
            self._take(LinkSign.FAR_BEHIND if self._is_far_behind() else LinkSign.NEAR_THE_CLOCK)
            if self.state is not State.LIVE:
                break
            unheard_until = self._missed_until if wall.is_prompt(timeline.end + step) else inf
            closed += timeline.close(timeline.end + step, unheard_until)
        return closed

    def _take(self, sign: LinkSign) -> None:
        self.state = NEXT_STATE[self.state].get(sign, self.state)

    def _is_far_behind(self) -> bool:
        timeline, patience = self._timeline, self._patience
        is_stale = timeline.silent_seconds > patience
        return is_stale and self.wall.now - timeline.end > patience + 2 * self._step + self._grace
