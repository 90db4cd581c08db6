"""Past weather, and when each part of it reaches the engine."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from heapq import merge
from itertools import pairwise
from operator import attrgetter

import numpy as np

from streamcast.engine.events import DEFAULT_SOURCE, Interval, WeatherRun
from streamcast.engine.settings import ForecastSettings
from streamcast.ingest.series import Series
from streamcast.ingest.weather.points import Points
from streamcast.times import DAY, HOUR

WEATHER_ASSUMPTION = (
    "The weather has no issue times, so each value is taken as known one horizon in advance. "
    "If it was not, these scores are too good."
)
LONGEST_HOLD_SECONDS = 6 * HOUR


@dataclass(frozen=True, slots=True)
class WeatherArchive:
    dated: tuple[WeatherRun, ...] = ()
    """In order of issue time."""
    undated: Mapping[str, Points] = field(default_factory=dict)
    """By source, the values that came without an issue time, in order of time."""

    @property
    def sources(self) -> list[str]:
        return sorted({*self.undated, *(run.source for run in self.dated)})

    @property
    def assumptions(self) -> tuple[str, ...]:
        """For every output to show."""
        return (WEATHER_ASSUMPTION,) if self.undated else ()

    def with_column_of(self, series: Series) -> "WeatherArchive":
        """The history's own weather column is one more source, valid in mid-interval."""
        if series.weather_ms is None:
            return self
        middles = series.starts + series.step_seconds // 2
        column = Points.from_given(middles, {"wind_ms": series.weather_ms})
        return replace(self, undated={DEFAULT_SOURCE: column[column.has_wind], **self.undated})

    def runs(self, settings: ForecastSettings, since: int) -> Iterator[WeatherRun]:
        """In order of issue time, without those that were over a day before `since`."""
        revealed = (_revealed(source, points, settings) for source, points in self.undated.items())
        runs = merge(self.dated, *revealed, key=attrgetter("issued_at"))
        return (run for run in runs if run.valid_at[-1] >= since - DAY)


NO_WEATHER = WeatherArchive()


def interleave(
    intervals: Iterable[Interval], runs: Iterator[WeatherRun], step_seconds: int
) -> Iterator[Interval | WeatherRun]:
    """Each run goes just before the first interval that ends at or after its issue time.

    That interval's forecast is the first that may use it. Runs after the last one are left out.
    """
    run = next(runs, None)
    for interval in intervals:
        while run and run.issued_at <= interval.start + step_seconds:
            yield run
            run = next(runs, None)
        yield interval


def _revealed(source: str, points: Points, settings: ForecastSettings) -> Iterator[WeatherRun]:
    """At each step, a small run of the points that have come within one horizon.

    Where points are further apart than steps, the last leads lie beyond the newest one. Its value
    is then held until the next is due, and the next run replaces that stand-in.
    """
    step, horizon = settings.step_seconds, settings.horizon_seconds
    known_at = -((horizon - points.valid_at) // step) * step
    firsts = np.flatnonzero(np.diff(known_at, prepend=-np.inf)).tolist()
    spacings = np.diff(points.valid_at, prepend=points.valid_at[:1] - step)
    for first, end in pairwise([*firsts, len(points)]):
        issued_at, newest = int(known_at[first]), end - 1
        # The shorter of two spacings, so that a gap in the file does not pass for its rhythm.
        spacing = min(*spacings[max(newest - 1, 0) : end].tolist(), LONGEST_HOLD_SECONDS)
        last_middle = issued_at + horizon - step / 2
        rows = np.arange(max(first - 1, 0), end)
        if spacing > step or points.valid_at[newest] < last_middle:
            held = points[np.append(rows, newest)]
            held.valid_at[-1] += spacing
            yield held.as_run(source, issued_at)
        else:
            yield points[rows].as_run(source, issued_at)
