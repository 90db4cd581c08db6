"""The two clocks that may be wrong: this computer's, and the gateway's."""

from dataclasses import dataclass
from math import inf

from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.readings import Reading
from streamcast.times import HOUR, MINUTE, format_duration

FORWARD_JUMP_SECONDS = 15 * MINUTE
BACKWARD_JUMP_SECONDS = MINUTE
BELIEVED_AFTER_SECONDS = 15 * MINUTE
BACKLOG_PAUSE_SECONDS = 10

TELLING_READINGS = 3
TELLING_SECONDS = 5
JITTER_SECONDS = 2
DRIFT_SHARE = 0.3
"""A backlog catches up faster than this, and an unchanged stamp falls behind faster."""
MAX_WATCHED = 1000


class WallClock:
    """After a jump, time runs on as before until readings side with the new time or it persists."""

    def __init__(self, earliest_seconds: float, latest_seconds: float) -> None:
        """A prompt reading arrives at most so early, and at most so late."""
        self._early, self._late = earliest_seconds, latest_seconds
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


@dataclass(slots=True)
class _Stamp:
    """One turbine's readings in a row that bore the same stamp."""

    began_at: float
    latest: Reading
    changes: int = 0


@dataclass(slots=True)
class _Run:
    """One turbine's readings in a row that were off by the same amount."""

    began_at: float
    first_offset_seconds: float
    kind: Source
    latest_at: float = 0
    offset_seconds: float = 0
    readings: int = 0
    has_stopped: bool = False

    def is_kept_to(self, offset_seconds: float, now: float) -> bool:
        leeway_seconds = JITTER_SECONDS + DRIFT_SHARE * (now - self.began_at)
        return abs(offset_seconds - self.first_offset_seconds) <= leeway_seconds


class GatewayClock:
    def __init__(self, step_seconds: int, grace_seconds: int, max_skew_seconds: int) -> None:
        self._step, self._grace, self._max_skew = step_seconds, grace_seconds, max_skew_seconds
        self._stamps: dict[tuple[int, str], _Stamp] = {}
        self._runs: dict[tuple[int, str], _Run] = {}
        self._wrong: _Run | None = None
        self._wrong_key = (0, "")
        self._latest_offset: float | None = None

    @property
    def offset_seconds(self) -> float | None:
        """How far the stamps are ahead of their arrival. None until there has been one."""
        return self._wrong.offset_seconds if self._wrong else self._latest_offset

    @property
    def has_stopped(self) -> bool:
        return self._wrong is not None and self._wrong.has_stopped

    @property
    def problem(self) -> str:
        if (run := self._wrong) is None:
            return ""
        if run.has_stopped:
            return (
                "the values change, but their stamp stays the same. Check the gateway's clock, "
                "and that the input's time key names the time of the reading"
            )
        off_by, kind = format_duration(_rounded(abs(run.offset_seconds))), run.kind
        check = "Check the gateway's clock, this computer's clock and the site's timezone"
        if run.offset_seconds < 0:
            return (
                f"readings arrive {off_by} old, and intervals wait only {self._grace}s for them. "
                f"{check}. If the feed is always this late, raise grace"
            )
        if run.offset_seconds <= kind.period_seconds + self._grace and _may_be_stamped_end(kind):
            return (
                f"averages arrive {off_by} before their period is over. If each is of the period "
                'that has just ended, set stamped = "end". Otherwise check the gateway\'s clock'
            )
        return f"readings are stamped {off_by} ahead of the clock, and are refused. {check}"

    def observe(self, reading: Reading, kind: Source, reach: int, now: float) -> bool:
        """Takes a turbine's newest reading in a message. Says whether its clock is wrong."""
        offset = reach - now
        if -self._grace - 1 <= offset and (offset <= 0 or offset <= self._most_ahead(kind)):
            self._latest_offset = offset
            if self._runs:
                self._put_right((reading.input, reading.name), now)
            return False
        run = self._runs.get(key := (reading.input, reading.name))
        if run is None or not run.is_kept_to(offset, now):
            if len(self._runs) >= MAX_WATCHED:
                self._runs.clear()
                self._stamps.clear()
            run = self._runs[key] = _Run(now, offset, kind)
        run.readings, run.latest_at, run.offset_seconds = run.readings + 1, now, offset
        run.has_stopped = self._stands_still(key, reading, now)
        is_steady = run.readings >= TELLING_READINGS and now - run.began_at >= TELLING_SECONDS
        if not (is_steady or run.has_stopped):
            return False
        self._wrong, self._wrong_key = run, key
        return True

    def _stands_still(self, key: tuple[int, str], reading: Reading, now: float) -> bool:
        """A stamp may be as coarse as the step, and a value may be corrected once or twice."""
        stamp = self._stamps.get(key)
        if stamp is None or stamp.latest.time != reading.time:
            stamp = self._stamps[key] = _Stamp(now, reading)
        stamp.changes += abs(reading.value - stamp.latest.value) > 0  # NaN is no change.
        stamp.latest = reading
        return stamp.changes >= TELLING_READINGS and now - stamp.began_at > self._step

    def _most_ahead(self, kind: Source) -> float:
        period = kind.period_seconds
        return period / 2 if _may_be_stamped_end(kind) else self._max_skew + period

    def _put_right(self, key: tuple[int, str], now: float) -> None:
        self._runs.pop(key, None)
        self._stamps.pop(key, None)
        if self._wrong and (key == self._wrong_key or now - self._wrong.latest_at > HOUR):
            self._wrong = None


def _may_be_stamped_end(kind: Source) -> bool:
    return bool(kind.period_seconds) and not (kind.stamped_end or kind.hold_seconds)


def _rounded(seconds: float) -> int:
    return round(seconds) if seconds < 120 else 60 * round(seconds / 60)
