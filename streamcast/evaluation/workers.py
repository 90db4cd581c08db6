"""Runs backtests side by side in other processes, and adds up their progress."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from multiprocessing.sharedctypes import Synchronized
from typing import Self, TypeVar

from streamcast.errors import OperationError

Progress = Callable[[int], object]
Result = TypeVar("Result")
Task = Callable[[Progress], Result]
"""Must be picklable, as a `partial` of a module's function is."""

POLL_SECONDS = 0.2
_steps_done: "Synchronized[int]"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """With one job, tasks run in this process. No worker outlives the `with` block, or a kill."""

    shares_disk = True

    def __init__(self, jobs: int = 1, progress: Progress | None = None) -> None:
        self._progress = progress or (lambda _: None)
        self._pool: ProcessPoolExecutor | None = None
        if jobs > 1:
            # Forking would copy the locks of BLAS's and the progress bar's threads.
            context = multiprocessing.get_context("spawn")
            self._steps_done, self._steps_told = context.Value("q"), 0
            watched, self._lifeline = context.Pipe(duplex=False)
            self._pool = ProcessPoolExecutor(
                jobs, context, _start_worker, (self._steps_done, watched)
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._lifeline.close()
            self._pool.shutdown(cancel_futures=True)

    def run(self, tasks: Iterable[Task[Result]]) -> list[Result]:
        """The results in order. The first failure is raised at once."""
        results = dict(self.as_completed(tasks))
        return [results[place] for place in range(len(results))]

    def as_completed(self, tasks: Iterable[Task[Result]]) -> Iterator[tuple[int, Result]]:
        """Each result, with the place of its task."""
        if self._pool is None:
            yield from enumerate(task(self._progress) for task in tasks)
            return
        try:
            places = {self._pool.submit(task, _count_steps): n for n, task in enumerate(tasks)}
            while places:
                finished, _ = wait(places, POLL_SECONDS, FIRST_COMPLETED)
                # Without the lock, which a killed worker may have left held.
                steps = self._steps_done.get_obj().value
                self._progress(steps - self._steps_told)
                self._steps_told = steps
                yield from ((places.pop(future), future.result()) for future in finished)
        except BrokenProcessPool:
            raise OperationError(
                "a worker process died, perhaps for lack of memory; try fewer --jobs"
            ) from None


def _start_worker(steps_done: "Synchronized[int]", lifeline: Connection) -> None:
    global _steps_done
    _steps_done = steps_done
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_exit_when_closed, args=(lifeline,), daemon=True).start()


def _exit_when_closed(lifeline: Connection) -> None:
    lifeline.poll(None)
    os._exit(0)


def _count_steps(steps: int) -> None:
    with _steps_done.get_lock():
        _steps_done.value += steps
