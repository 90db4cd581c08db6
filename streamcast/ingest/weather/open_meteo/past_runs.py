"""Past runs from the Single Runs API, each with the time at which it could first be had."""

import time
from collections.abc import Callable, Iterator, Set
from itertools import count

from streamcast.engine.events import WeatherRun
from streamcast.errors import OperationError
from streamcast.ingest.weather.open_meteo.allowance import Allowance
from streamcast.ingest.weather.open_meteo.query import Query
from streamcast.ingest.weather.open_meteo.service import (
    NoDataError,
    RequestRefusedError,
    ServiceError,
    fetch,
)
from streamcast.ingest.weather.settings import OpenMeteoSettings
from streamcast.times import HOUR, MINUTE, format_duration

RUN_SPACING_SECONDS = 6 * HOUR
USUAL_DELAY_SECONDS = 6 * HOUR
"""From a model's start until its run is served. Too long a delay is safe; too short flatters."""
_DELAY_SECONDS = {"ecmwf_ifs": 7 * HOUR, "ecmwf_ifs025": 8 * HOUR}
ATTEMPTS = 4
LONGEST_WAIT_SECONDS = HOUR + MINUTE


def issue_time(model: str, run_start: int) -> int:
    return run_start + _DELAY_SECONDS.get(model, USUAL_DELAY_SECONDS)


def queries_left(
    settings: OpenMeteoSettings,
    variable: str | None,
    period: range,
    stored: Set[tuple[str, int]],
    now: float,
) -> list[Query]:
    """For the runs that start in `period`, but for those `stored` as (source, issue time).

    A run that an earlier download has passed over is likely not in the archive. It comes last, so
    that it cannot use up the day's calls before any new run is reached.
    """
    first = -(-period.start // RUN_SPACING_SECONDS) * RUN_SPACING_SECONDS
    starts = range(first, min(period.stop, int(now)), RUN_SPACING_SECONDS)
    runs = [(start, model) for start in starts for model in settings.models]
    done = {(start, model) for start, model in runs if (model, issue_time(model, start)) in stored}
    reached = {start for start, _ in done}
    passed = range(min(reached, default=0), max(reached, default=0))
    return [
        Query(settings, model, variable, start)
        for start, model in sorted(runs, key=lambda run: run[0] in passed)
        if (start, model) not in done and issue_time(model, start) <= now
    ]


def download(
    queries: list[Query], tell_of_wait: Callable[[str], object]
) -> Iterator[list[WeatherRun]]:
    """For each query its runs: none where the archive lacks them. Raises OperationError."""
    allowance = Allowance(min((query.settings.daily_calls for query in queries), default=0))
    for query in queries:
        yield _runs(query, allowance, tell_of_wait)


def _runs(
    query: Query, allowance: Allowance, tell_of_wait: Callable[[str], object]
) -> list[WeatherRun]:
    calls, why = len(query.places), "the limit of calls is reached"
    issued_at = issue_time(query.model, query.run_start or 0)
    for attempt in count(1):
        _wait(allowance.free_at(calls) - time.monotonic(), why, tell_of_wait)
        try:
            found = fetch(query)
        except NoDataError:
            found = {}
        except ServiceError as error:
            if isinstance(error, RequestRefusedError) or attempt == ATTEMPTS:
                raise
            allowance.record(calls, time.monotonic(), error)
            why = str(error)
            continue
        break
    allowance.record(calls, time.monotonic())
    return [points.as_run(source, issued_at) for source, points in found.items()]


def _wait(seconds: float, why: str, tell_of_wait: Callable[[str], object]) -> None:
    if seconds > LONGEST_WAIT_SECONDS:
        hours = format_duration(-int(-seconds // HOUR) * HOUR)
        raise OperationError(f"{why}. The next call can be made in about {hours}")
    if seconds > 1:
        tell_of_wait(f"waiting {format_duration(round(seconds))}: {why}")
    time.sleep(max(seconds, 0))
