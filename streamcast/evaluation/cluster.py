"""Workers on a Dask cluster. They need the same streamcast, and no shared disk."""

import logging
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from queue import Empty, SimpleQueue
from secrets import token_hex
from typing import Any

from streamcast.errors import InputError, OperationError
from streamcast.evaluation.runner import one_blas_thread
from streamcast.evaluation.workers import POLL_SECONDS, Progress, Result, Task, Workers

try:
    import distributed
except ImportError:
    raise InputError('--scheduler needs Dask; run: pip install "streamcast[dask]"') from None

_CONNECT_SECONDS = 10
_WAIT_FOR_A_WORKER_SECONDS = 120
_REPORT_SECONDS = 1
_TASKS_FOR_A_THREAD = 2
"""Sent ahead, so that no worker idles. The others are not yet read, and take no memory."""


def _functions_by_value() -> tuple[Callable[[], str], Callable[[str, bytes, str], bytes]]:
    """Inner functions are pickled whole, so these two run where streamcast is absent or differs."""

    def installed() -> str:
        from hashlib import sha256
        from pathlib import Path

        try:
            import streamcast
        except ImportError:
            return "no streamcast"
        sources = sorted(Path(streamcast.__path__[0]).rglob("*.py"))
        code = b"".join(path.read_bytes().replace(b"\r", b"") for path in sources)
        return f"streamcast {streamcast.__version__} (code {sha256(code).hexdigest()[:8]})"

    def run(wanted: str, task: bytes, topic: str) -> bytes:
        if (found := installed()) != wanted:
            raise ImportError(found)
        from streamcast.evaluation.cluster import run_task

        return run_task(task, topic)

    return installed, run


_installed, _run_if_same = _functions_by_value()


def run_task(task: bytes, topic: str) -> bytes:
    """On a worker. Both ways are bytes, so the scheduler needs no streamcast."""
    worker, steps, told_at = distributed.get_worker(), 0, time.monotonic()
    key = worker.get_current_task()

    def progress(more: int) -> None:
        nonlocal steps, told_at
        steps += more
        if time.monotonic() > told_at + _REPORT_SECONDS:
            worker.log_event(topic, (key, steps))
            told_at = time.monotonic()

    with one_blas_thread():
        result = pickle.loads(task)(progress)
    return pickle.dumps((result, steps))


class Cluster(Workers):
    """A task whose worker dies is run again on another."""

    shares_disk = False

    def __init__(self, address: str, progress: Progress | None = None) -> None:
        super().__init__(1, progress)
        self._address, self._wanted = address, _installed()
        self._topic, self._reports = f"streamcast-{token_hex(8)}", SimpleQueue[tuple[str, int]]()
        self._steps: dict[str, int] = {}
        """How far each task that is out has come."""
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # Its errors are raised too.
        try:
            self._client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS)
        except ValueError as error:
            raise InputError(
                f"--scheduler takes an address like tcp://HOST:8786: {error}"
            ) from None
        except (OSError, RuntimeError):
            raise OperationError(
                f"cannot reach a Dask scheduler at {address}. Start one with `dask scheduler`, "
                "and give the address that it prints"
            ) from None
        self._client.subscribe_topic(self._topic, lambda event: self._reports.put(event[1]))

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._client.close()

    def as_completed(self, tasks: Iterable[Task[Result]]) -> Iterator[tuple[int, Result]]:
        try:
            yield from self._as_completed(enumerate(tasks))
        except distributed.KilledWorker:
            raise OperationError(
                "a backtest ended several Dask workers in a row, perhaps for lack of memory; "
                "give them a higher --memory-limit"
            ) from None
        except (distributed.CancelledError, distributed.comm.CommClosedError):
            raise self._lost() from None

    def _as_completed(
        self, tasks: Iterator[tuple[int, Task[Result]]]
    ) -> Iterator[tuple[int, Result]]:
        for worker, found in self._client.run(_installed).items():
            self._check_version(f"the Dask worker {worker}", found)
        places: dict[Any, int] = {}
        had_workers_at = time.monotonic()
        while True:
            if threads := self._threads():
                had_workers_at = time.monotonic()
            elif time.monotonic() > had_workers_at + _WAIT_FOR_A_WORKER_SECONDS:
                raise OperationError(
                    f"the Dask scheduler has no workers; start some: dask worker {self._address}"
                )
            room = max(_TASKS_FOR_A_THREAD * threads, 1) - len(places)
            places |= {self._submit(task): place for place, task in islice(tasks, max(room, 0))}
            if not places:
                return
            with suppress(TimeoutError):
                distributed.wait([*places], POLL_SECONDS, "FIRST_COMPLETED")
            with suppress(Empty):
                while True:
                    self._count(*self._reports.get_nowait())
            for future in [future for future in places if future.done()]:
                yield places.pop(future), self._collect(future)

    def _threads(self) -> int:
        if self._client.status != "running":
            raise self._lost()
        return sum(self._client.nthreads().values())

    def _submit(self, task: Task[Any]) -> Any:
        key = f"backtest-{token_hex(8)}"
        self._steps[key] = 0
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            arguments = self._wanted, pickle.dumps(task), self._topic
            return self._client.submit(_run_if_same, *arguments, key=key)

    def _collect(self, future: Any) -> Any:
        try:
            result, steps = pickle.loads(future.result())
        except ImportError as error:
            self._check_version("a Dask worker", str(error))
            raise
        self._count(future.key, steps)
        del self._steps[future.key]
        future.release()
        return result

    def _count(self, key: str, steps: int) -> None:
        if steps > self._steps.get(key, steps):
            self._progress(steps - self._steps[key])
            self._steps[key] = steps

    def _check_version(self, worker: str, found: str) -> None:
        if found != self._wanted:
            raise OperationError(
                f"{worker} has {found}, but this is {self._wanted}. "
                "Install the same version on every worker, and restart them"
            ) from None

    def _lost(self) -> OperationError:
        return OperationError(f"lost the Dask scheduler at {self._address}")
