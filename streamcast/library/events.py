"""The events of a Forecaster: those that wait for their time, and those that it has learned."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from hashlib import sha256
from operator import attrgetter

from streamcast.engine.event_codec import OUTAGES, decode_event, encode_event, kind_of
from streamcast.engine.events import Event, OutagePlan, WeatherRun
from streamcast.times import DAY

RETENTION_SECONDS = 400 * DAY
"""As long as a daemon keeps its history by default."""

AT_ONCE = 0
"""The issue time of a run or plan that came without one."""

_ISSUED_AT = attrgetter("issued_at")

Line = tuple[int, str, str]
"""An event's time, its kind, and its body as the daemon's journal has it."""


def _line(time: int, event: Event) -> Line:
    return time, kind_of(event, "interval"), encode_event(event)


class EventLog:
    """What a new engine must be given to become the present one."""

    def __init__(self, lines: Iterable[Line] = ()) -> None:
        self.lines = deque(lines)

    def append(self, time: int, event: Event) -> None:
        self.lines.append(_line(time, event))
        standing_plan = None
        while self.lines[0][0] < time - RETENTION_SECONDS:
            _, kind, body = self.lines.popleft()
            standing_plan = body if kind == OUTAGES else standing_plan
        if standing_plan:
            self.lines.appendleft((self.lines[0][0], OUTAGES, standing_plan))

    def __iter__(self) -> Iterator[Event]:
        return (decode_event(kind, body) for _, kind, body in self.lines)


class Waiting:
    """Weather runs and outage plans, until a forecast is issued at or after their time."""

    def __init__(self, lines: Iterable[Line] = (), seen: Iterable[str] = ()) -> None:
        events = (decode_event(kind, body) for _, kind, body in lines)
        self._events = [event for event in events if isinstance(event, WeatherRun | OutagePlan)]
        self.seen = set(seen)
        """A digest of each run so far. The engine would take a repeat for an unchanged forecast."""

    @property
    def lines(self) -> list[Line]:
        return [_line(event.issued_at, event) for event in self._events]

    def is_new(self, run: WeatherRun) -> bool:
        """True once for each run."""
        digest = sha256(encode_event(run).encode()).hexdigest()[:16]
        is_new = digest not in self.seen
        self.seen.add(digest)
        return is_new

    def add_runs(self, runs: Iterable[WeatherRun]) -> None:
        self._events = sorted([*self._events, *runs], key=_ISSUED_AT)

    def replace_plans(self, plans: Iterable[OutagePlan]) -> None:
        runs = (event for event in self._events if isinstance(event, WeatherRun))
        self._events = sorted([*runs, *plans], key=_ISSUED_AT)

    def release(self, issued_at: int) -> list[WeatherRun | OutagePlan]:
        count = bisect_right(self._events, issued_at, key=_ISSUED_AT)
        due, self._events[:count] = self._events[:count], []
        return due
