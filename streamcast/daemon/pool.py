"""A few threads that do the work of all sites. News comes first, and the rest waits for a lull."""

import heapq
import itertools
import logging
import threading
import time
from collections.abc import Iterable
from math import ceil, inf
from typing import NamedTuple, Protocol

log = logging.getLogger(__name__)

THREADS = 8

_WORK_PATIENCE_SECONDS = 0.05
_REST_PATIENCE_SECONDS = 1.0
"""Python runs one thread at a time, so a second turn begins only beside one that takes long."""
_TIMER_SECONDS = 0.25
_FOLLOW_UP_SECONDS = 8
"""The longest that a follow-up gives way to other jobs' work."""


class Job(Protocol):
    """Never runs on two threads at once, and handles its own failures."""

    def work(self) -> None:
        """What somebody is waiting for. Return soon, and call `wake` if there is more."""

    def rest(self) -> None:
        """What can wait until no job has work, such as a refit."""


class _Turn(NamedTuple):
    job: Job
    is_work: bool
    began_at: float


class Pool:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._changed = threading.Condition()
        self._to_work: dict[Job, None] = {}
        self._to_follow_up: dict[Job, float] = {}
        """Each with the time from which it no longer gives way."""
        self._to_rest: dict[Job, None] = {}
        self._timers: list[tuple[float, int, Job, bool]] = []
        self._timer_numbers = itertools.count()
        self._turns: dict[Job, _Turn] = {}
        self._watchers = 0
        self._is_stopping = False

    @property
    def has_work(self) -> bool:
        """Whether a forecast may be on its way. A job that hangs does not count."""
        with self._changed:
            return self._next_in(self._to_work) is not None or self._blocked_seconds(True) > 0

    def wake(self, job: Job, after_seconds: float = 0) -> None:
        self._ask(job, True, after_seconds)

    def wake_to_follow_up(self, job: Job) -> None:
        """For work that nobody waits for just now, such as scoring. All others answer first."""
        with self._changed:
            self._to_follow_up.setdefault(job, time.monotonic() + _FOLLOW_UP_SECONDS)
            self._call_thread()

    def wake_to_rest(self, job: Job, after_seconds: float = 0) -> None:
        self._ask(job, False, after_seconds)

    def run(self) -> None:
        """The loop of each of its threads."""
        while turn := self._take_turn():
            try:
                (turn.job.work if turn.is_work else turn.job.rest)()
            except Exception:
                log.exception("a job failed, which is a bug in streamcast; please report it")
            with self._changed:
                del self._turns[turn.job]

    def stop(self) -> None:
        """No further turn begins."""
        with self._changed:
            self._is_stopping = True
            self._changed.notify_all()

    def is_running(self, job: Job) -> bool:
        return job in self._turns

    def _ask(self, job: Job, is_work: bool, after_seconds: float) -> None:
        with self._changed:
            if after_seconds > 0:
                # Rounded, so that a fleet's timers wake the threads seldom.
                due = ceil((time.monotonic() + after_seconds) / _TIMER_SECONDS) * _TIMER_SECONDS
                heapq.heappush(self._timers, (due, next(self._timer_numbers), job, is_work))
            else:
                (self._to_work if is_work else self._to_rest)[job] = None
            self._call_thread()

    def _call_thread(self) -> None:
        """Unless one at work, or the one that watches it, will come by anyway."""
        if not (self._watchers and self._blocked_seconds(is_work=True) > 0):
            self._changed.notify()

    def _take_turn(self) -> _Turn | None:
        with self._changed:
            while not self._is_stopping:
                now = time.monotonic()
                while self._timers and self._timers[0][0] <= now:
                    *_, due_job, is_work = heapq.heappop(self._timers)
                    (self._to_work if is_work else self._to_rest)[due_job] = None
                self._admit_follow_up(now)
                wait_seconds = self._timers[0][0] - now if self._timers else inf
                for is_work, queue in ((True, self._to_work), (False, self._to_rest)):
                    if (job := self._next_in(queue)) is None:
                        continue
                    if (blocked_seconds := self._blocked_seconds(is_work)) <= 0:
                        del queue[job]
                        if is_work:
                            self._to_follow_up.pop(job, None)
                        self._turns[job] = _Turn(job, is_work, now)
                        if self._to_work or self._to_follow_up or self._to_rest:
                            self._hand_over_watch()
                        return self._turns[job]
                    wait_seconds = min(wait_seconds, blocked_seconds)
                    break
                self._wait(wait_seconds)
            return None

    def _admit_follow_up(self, now: float) -> None:
        job = self._next_in(self._to_follow_up)
        if job and (self._to_follow_up[job] <= now or self._next_in(self._to_work) is None):
            del self._to_follow_up[job]
            self._to_work[job] = None

    def _hand_over_watch(self) -> None:
        """Should this turn take long, another thread must come by for the jobs that wait."""
        if not self._watchers:
            self._changed.notify()

    def _wait(self, seconds: float) -> None:
        is_watching = seconds <= _WORK_PATIENCE_SECONDS
        self._watchers += is_watching
        self._changed.wait(None if seconds == inf else seconds)
        self._watchers -= is_watching

    def _next_in(self, queue: Iterable[Job]) -> Job | None:
        return next((job for job in queue if job not in self._turns), None)

    def _blocked_seconds(self, is_work: bool) -> float:
        """How long the running turns keep a new one from beginning, unless they end sooner."""
        resting = [turn for turn in self._turns.values() if not turn.is_work]
        if not is_work and 2 * len(resting) >= self.threads:
            return _REST_PATIENCE_SECONDS
        free_at = [t.began_at + _WORK_PATIENCE_SECONDS for t in self._turns.values() if t.is_work]
        if not is_work:
            free_at += [turn.began_at + _REST_PATIENCE_SECONDS for turn in resting]
        return max(free_at, default=-inf) - time.monotonic()
