"""When a site's intervals close: as its readings complete them, or as the wall clock passes."""

from enum import Enum, auto
from math import inf

from streamcast.engine.events import Interval
from streamcast.ingest.alignment.progress import Progress
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.alignment.wall_clock import WallClock
from streamcast.ingest.settings import FeedSettings

EXTRAS_WAIT_SECONDS = 2


class State(Enum):
    """Under the wall clock. Readings close intervals in every state; time only in LIVE."""

    LIVE = auto()
    AWAY = auto()
    """Not connected, so the broker may be queueing readings."""
    CATCHING_UP = auto()
    """Old readings are arriving, and more may follow."""
    LEFT_BEHIND = auto()
    """Stale, and far behind the clock, which may be wrong. It waits for a reading."""


class PaceSign(Enum):
    NOT_LISTENING = auto()
    LISTENING = auto()
    OLD_READING = auto()
    NO_BACKLOG = auto()
    """No old reading has come for some seconds."""
    FAR_BEHIND = auto()
    NEAR_THE_CLOCK = auto()


NEXT_STATE = {  # Any other sign leaves the state as it is.
    State.LIVE: {
        PaceSign.NOT_LISTENING: State.AWAY,
        PaceSign.OLD_READING: State.CATCHING_UP,
        PaceSign.FAR_BEHIND: State.LEFT_BEHIND,
    },
    State.AWAY: {PaceSign.LISTENING: State.CATCHING_UP},
    State.CATCHING_UP: {PaceSign.NOT_LISTENING: State.AWAY, PaceSign.NO_BACKLOG: State.LIVE},
    State.LEFT_BEHIND: {
        PaceSign.NOT_LISTENING: State.AWAY,
        PaceSign.OLD_READING: State.CATCHING_UP,
        PaceSign.NEAR_THE_CLOCK: State.LIVE,
    },
}


class Pace:
    """Of the event clock, under which only readings move time."""

    def __init__(self, settings: FeedSettings, timeline: Timeline, progress: Progress) -> None:
        self._step, self._grace = settings.step_seconds, settings.grace
        self._timeline, self._progress = timeline, progress

    def after_readings(self, is_any_unstamped: bool) -> list[Interval]:
        return self._timeline.close(self._limit(inf)) if self._may_close() else []

    def _may_close(self) -> bool:
        """A quick test, which most samples fail."""
        timeline = self._timeline
        return 0 < timeline.end <= self._progress.furthest - self._step or timeline.is_over_budget

    def _limit(self, now: float) -> float:
        progress, main_reach = self._progress, self._progress.main_reach
        return max(
            min(main_reach, progress.extras_reach),
            main_reach - self._step,
            min(progress.newest, now) - self._grace,
        )


class WallPace(Pace):
    def __init__(self, settings: FeedSettings, timeline: Timeline, progress: Progress) -> None:
        super().__init__(settings, timeline, progress)
        self.wall = WallClock(settings.max_skew_seconds, self._step + self._grace)
        self.state = State.AWAY if timeline.end else State.LIVE
        self._patience = settings.stale_after_seconds
        self._close_due = inf
        """When to close what the main inputs have completed, without waiting for anything more."""
        self._missed_until = 0.0
        """The end of the latest absence that took in a whole interval."""

    @property
    def now(self) -> float:
        return self.wall.now

    @property
    def awaits_readings(self) -> bool:
        end = self._timeline.end
        is_closing = self.state is State.LIVE and 0 < end <= self.now - self._step
        return is_closing or self.state in (State.AWAY, State.CATCHING_UP)

    def observe(self, time: float) -> None:
        self.wall.observe(time)
        if self.state is State.AWAY and 0 < self._timeline.end <= self.now - 2 * self._step:
            self._missed_until = self.now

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
        self._take(PaceSign.LISTENING if listening else PaceSign.NOT_LISTENING)
        self._take(PaceSign.OLD_READING if wall.awaits_backlog else PaceSign.NO_BACKLOG)
        closed: list[Interval] = []
        if wall.now >= self._close_due and timeline.end:
            self._close_due = inf
            closed += timeline.close(self._progress.main_reach, self._missed_until)
        while timeline.end and timeline.end + step + self._grace <= wall.now:
            self._take(PaceSign.FAR_BEHIND if self._is_far_behind() else PaceSign.NEAR_THE_CLOCK)
            if self.state is not State.LIVE:
                break
            unheard_until = self._missed_until if wall.is_prompt(timeline.end + step) else inf
            closed += timeline.close(timeline.end + step, unheard_until)
        return closed

    def _take(self, sign: PaceSign) -> None:
        self.state = NEXT_STATE[self.state].get(sign, self.state)

    def _is_far_behind(self) -> bool:
        timeline, patience = self._timeline, self._patience
        is_stale = timeline.silent_seconds > patience
        return is_stale and self.now - timeline.end > patience + 2 * self._step + self._grace
