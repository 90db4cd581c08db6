"""Under the event clock, a weather run that is sent ahead of the readings waits for its time."""

from bisect import insort
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from streamcast.engine.events import Event, Interval, WeatherRun
from streamcast.ingest.readings import Flaw, RejectedError
from streamcast.times import format_time

MOST_WAITING_POINTS = 50_000


class EarlyRuns:
    def __init__(self, saved: Iterable[list[Any]] = ()) -> None:
        self._waiting = [WeatherRun(*map(_as_saved, row)) for row in saved]
        self.changed = False

    def hold(self, run: WeatherRun) -> None:
        if sum(len(other.valid_at) for other in self._waiting) > MOST_WAITING_POINTS:
            raise RejectedError(
                Flaw.FUTURE,
                f"the run issued at {format_time(run.issued_at)} is ahead of the readings, and too "
                "many runs are waiting already; send runs and readings in order of time",
            )
        insort(self._waiting, run, key=lambda run: run.issued_at)
        self.changed = True

    def among(self, events: list[Event], step_seconds: int) -> list[Event]:
        """As in a backtest: each run just before the first interval that ends at or after it."""
        if not self._waiting:
            return events
        merged: list[Event] = []
        for event in events:
            end = event.start + step_seconds if isinstance(event, Interval) else 0
            while self._waiting and self._waiting[0].issued_at <= end:
                merged.append(self._waiting.pop(0))
                self.changed = True
            merged.append(event)
        return merged

    def save(self) -> list[tuple[Any, ...]]:
        self.changed = False
        return [tuple(getattr(run, field.name) for field in fields(run)) for run in self._waiting]


def _as_saved(value: Any) -> Any:
    """JSON gives a tuple back as a list."""
    return tuple(value) if isinstance(value, list) else value
