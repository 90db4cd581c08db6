"""The wall clock, taken with care: it may jump, and a backlog may be on its way."""

from math import inf

from streamcast.times import MINUTE

FORWARD_JUMP_SECONDS = 15 * MINUTE
BACKWARD_JUMP_SECONDS = MINUTE
BELIEVED_AFTER_SECONDS = 15 * MINUTE
BACKLOG_PAUSE_SECONDS = 10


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
