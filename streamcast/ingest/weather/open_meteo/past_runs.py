"""Past runs from the Single Runs API, dated as a daemon would have had them, and their file."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from dataclasses import replace
from itertools import zip_longest
from math import isnan, nan
from pathlib import Path

from tenacity import retry, retry_if_exception_type, retry_if_not_exception_type, stop_after_attempt

from streamcast.engine.events import WeatherRun
from streamcast.errors import InputError, OperationError
from streamcast.ingest.weather.open_meteo.service import (
    NoDataError,
    Query,
    RateLimit,
    RequestRefusedError,
    ServiceError,
    fetch,
)
from streamcast.ingest.weather.points import RUN_VARIABLES, Points
from streamcast.times import HOUR, MINUTE, format_duration, format_time, parse_time

RUN_SPACING_SECONDS = 6 * HOUR
_DELAY_HOURS = {"ecmwf_ifs025": 8, "ecmwf_ifs": 7, "gfs": 7, "ukmo": 7, "jma": 7, "icon": 6}
"""By the start of a model's name: from a run's start until it is served."""
_LONGEST_DELAY_HOURS = 9
"""For any other model. Too long a delay is safe; too short flatters a backtest."""
_REPLICATION_SECONDS = 10 * MINUTE
"""Until all of the service's servers have a run."""
HINDCASTS = range(parse_time("2024-03-14T00:00Z"), parse_time("2024-11-12T06:00Z"))
"""The archive's ecmwf_ifs is of a version that nobody could have had before the end of this."""
ATTEMPTS = 4
LONGEST_WAIT_SECONDS = HOUR + MINUTE

_COLUMNS = ("issued_at", "valid_at", "source", *RUN_VARIABLES)
HEADER = ",".join(_COLUMNS).encode() + b"\n"


def issue_time(query: Query) -> int:
    """When a daemon that polls would surely have had the run."""
    known = (hours for name, hours in _DELAY_HOURS.items() if query.model.startswith(name))
    served_at = (query.run_start or 0) + next(known, _LONGEST_DELAY_HOURS) * HOUR
    return served_at + _REPLICATION_SECONDS + max(query.settings.every_seconds, HOUR)


def is_hindcast(query: Query) -> bool:
    return query.model == "ecmwf_ifs" and query.run_start in HINDCASTS


def queries_left(
    models: Sequence[Query], period: range, stored: Set[tuple[str, int]], now: float
) -> list[Query]:
    """For the runs that start in `period`, but for those `stored` as (source, issue time).

    A run that an earlier download has passed over is likely not in the archive. It comes last, so
    that it cannot use up the day's calls before any new run is reached.
    """
    first = -(-period.start // RUN_SPACING_SECONDS) * RUN_SPACING_SECONDS
    starts = range(first, min(period.stop, int(now)), RUN_SPACING_SECONDS)
    runs = [(start, replace(model, run_start=start)) for start in starts for model in models]
    reached = {start for start, run in runs if (run.model, issue_time(run)) in stored}
    passed = range(min(reached, default=0), max(reached, default=0))
    return [
        run
        for _, run in sorted(runs, key=lambda each: each[0] in passed)
        if (run.model, issue_time(run)) not in stored and issue_time(run) <= now
    ]


def is_dated_alike(models: Sequence[Query], stored: Set[tuple[str, int]]) -> bool:
    """Whether the stored runs have the issue times that these would get."""
    delays = {model.model: issue_time(model) for model in models}
    return not any((at - delays.get(source, at)) % RUN_SPACING_SECONDS for source, at in stored)


def download(
    queries: list[Query], tell_of_wait: Callable[[str], object]
) -> Iterator[list[WeatherRun]]:
    """For each query its runs: none where the archive lacks them. Raises OperationError."""
    limit = RateLimit(min((query.settings.daily_calls for query in queries), default=0))
    for query in queries:
        yield _runs(query, limit, tell_of_wait)


def _runs(
    query: Query, limit: RateLimit, tell_of_wait: Callable[[str], object]
) -> list[WeatherRun]:
    why = "the limit of calls is reached"

    @retry(
        retry=retry_if_exception_type(ServiceError)
        & retry_if_not_exception_type(RequestRefusedError),
        stop=stop_after_attempt(ATTEMPTS),
        reraise=True,
    )
    def attempt() -> dict[str, Points]:
        nonlocal why
        _wait(limit.free_at(query.calls) - time.monotonic(), why, tell_of_wait)
        try:
            found = fetch(query)
        except NoDataError:
            found = {}
        except ServiceError as error:
            limit.record(query.calls, time.monotonic(), error)
            why = str(error)
            raise
        limit.record(query.calls, time.monotonic())
        return found

    return [points.as_run(source, issue_time(query)) for source, points in attempt().items()]


def _wait(seconds: float, why: str, tell_of_wait: Callable[[str], object]) -> None:
    if seconds > LONGEST_WAIT_SECONDS:
        hours = format_duration(-int(-seconds // HOUR) * HOUR)
        raise OperationError(f"{why}. The next call can be made in about {hours}")
    if seconds > 1:
        tell_of_wait(f"waiting {format_duration(round(seconds))}: {why}")
    time.sleep(max(seconds, 0))


class RunFile:
    """Its sources' names must need no quoting."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.stored: set[tuple[str, int]] = set()
        """The source and the issue time of each run in the file."""
        if path.exists() and path.stat().st_size:
            self._take_stock()

    def append(self, runs: Iterable[WeatherRun]) -> None:
        """All of them, or on an error none."""
        runs = list(runs)
        if not (rows := "".join(row for run in runs for row in _rows(run)).encode()):
            return
        size = self._path.stat().st_size if self._path.exists() else 0
        try:
            with self._path.open("ab") as file:
                file.write(rows if size else HEADER + rows)
        except BaseException:
            if self._path.exists():
                os.truncate(self._path, size)
            raise
        self.stored |= {(run.source, run.issued_at) for run in runs}

    def _take_stock(self) -> None:
        """A torn last line shows that the rows of the newest issue time may not all be there."""
        runs: dict[tuple[bytes, bytes], int] = {}
        with self._path.open("rb") as file:
            if not HEADER.startswith(header := file.readline()):
                raise self._not_ours(line=1)
            if header != HEADER:
                os.truncate(self._path, 0)
            size = newest_from = len(HEADER)
            newest = b""
            for number, line in enumerate(file, start=2):
                if not line.endswith(b"\n"):
                    os.truncate(self._path, newest_from)
                    runs = {run: offset for run, offset in runs.items() if offset < newest_from}
                    break
                if line.count(b",") != len(_COLUMNS) - 1:
                    raise self._not_ours(number)
                issued_at, _, source, _ = line.split(b",", 3)
                if issued_at != newest:
                    newest, newest_from = issued_at, size
                runs.setdefault((source, issued_at), size)
                size += len(line)
        try:
            self.stored = {(source.decode(), parse_time(at.decode())) for source, at in runs}
        except ValueError:
            raise self._not_ours(line=None) from None

    def _not_ours(self, line: int | None) -> InputError:
        where = f"line {line}" if line else "an issue time"
        return InputError(
            f"{self._path} exists, and {where} is not as this command writes it; "
            "give another name, or delete the file to start again"
        )


def _rows(run: WeatherRun) -> Iterator[str]:
    issued_at = format_time(run.issued_at)
    columns = (getattr(run, name) for name in RUN_VARIABLES)
    for valid_at, *values in zip_longest(run.valid_at, *columns, fillvalue=nan):
        cells = ("" if isnan(value) else f"{value:.6g}" for value in values)
        yield f"{issued_at},{format_time(valid_at)},{run.source},{','.join(cells)}\n"
