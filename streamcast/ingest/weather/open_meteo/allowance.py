"""When a server may be asked next: within its limits, and less often while it fails."""

from collections import deque
from math import inf

from streamcast.ingest.weather.open_meteo.service import RequestRefusedError, ServiceError
from streamcast.times import DAY, HOUR, MINUTE

FIRST_RETRY_SECONDS = 2
LONGEST_RETRY_SECONDS = HOUR
_SHARES_OF_A_DAY = {MINUTE: 0.05, HOUR: 0.45, DAY: 0.95}
"""A little under the free service's 600 calls a minute, 5,000 an hour and 10,000 a day."""


def retry_seconds(failures_in_a_row: int) -> float:
    return float(min(FIRST_RETRY_SECONDS << min(failures_in_a_row - 1, 20), LONGEST_RETRY_SECONDS))


class Allowance:
    """Times are of a clock that is never set back."""

    def __init__(self, calls_per_day: int) -> None:
        self.calls_per_day = calls_per_day
        self.failures_in_a_row = 0
        self._paused_until = -inf
        self._called_at: deque[float] = deque()

    def free_at(self, calls: int) -> float:
        """The earliest time for a request that counts as this many calls."""
        earliest = self._paused_until
        for span, share in _SHARES_OF_A_DAY.items():
            others = max(int(share * self.calls_per_day) - calls, 0)
            if len(self._called_at) > others:
                earliest = max(earliest, self._called_at[-others - 1] + span)
        return earliest

    def record(self, calls: int, now: float, error: ServiceError | None = None) -> None:
        self._called_at.extend([now] * calls)
        while self._called_at[0] < now - DAY:
            self._called_at.popleft()
        if error is None or isinstance(error, RequestRefusedError):
            self.failures_in_a_row = 0
        else:
            self.failures_in_a_row += 1
            pause = max(error.wait_seconds, retry_seconds(self.failures_in_a_row))
            self._paused_until = now + pause
