"""Past weather, and when each part of it reaches the engine."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from heapq import merge
from itertools import pairwise
from operator import attrgetter

import numpy as np

from streamcast.engine.events import DEFAULT_SOURCE, WeatherRun
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.ingest.series import Series
from streamcast.ingest.weather.points import Points
from streamcast.times import DAY, HOUR, format_duration

SAFE_AHEAD_SECONDS = 6 * HOUR
"""Weather models run this often, so even a blend of the newest runs was known about so early."""
LONGEST_HOLD_SECONDS = 6 * HOUR


@dataclass(frozen=True, slots=True)
class WeatherArchive:
    dated: tuple[WeatherRun, ...] = ()
    """In order of issue time."""
    undated: Mapping[str, Points] = field(default_factory=dict)
    """By source, the values that came without an issue time, in order of time."""
    ahead_seconds: int | None = None
    """How long before its time each of those was known, where the user has said."""

    @property
    def sources(self) -> list[str]:
        return sorted({*self.undated, *(run.source for run in self.dated)})

    @property
    def assumptions(self) -> tuple[str, ...]:
        """For every output to show."""
        if not self.undated:
            return ()
        ahead = format_duration(self.ahead_seconds) if self.ahead_seconds else "one horizon"
        return (
            f"The weather has no issue times, so each value is taken as known {ahead} in advance. "
            "If it was not, the scores are too good and the bands too narrow.",
        )

    def known_ahead(self, seconds: int | None) -> "WeatherArchive":
        if seconds == 0:
            raise InputError("--weather-known-ahead must be above 0")
        return replace(self, ahead_seconds=seconds)

    def check_known_ahead(self, horizon_seconds: int) -> None:
        """A blend of fresh runs would flatter long leads, and teach them bands too narrow."""
        if self.undated and not self.ahead_seconds and horizon_seconds > SAFE_AHEAD_SECONDS:
            raise InputError(
                f"the weather {', '.join(map(repr, self.undated))} has no issue times, and the "
                f"horizon is past {format_duration(SAFE_AHEAD_SECONDS)}. Say how long before its "
                "time each value was known, as with --weather-known-ahead 24h, "
                "or give a weather file with a column issued_at"
            )

    def with_column_of(self, series: Series, others: Collection[str] = ()) -> "WeatherArchive":
        """The history's own weather column is one more source, valid in mid-interval.

        Its name gives way to that of a source here, or among `others`.
        """
        if series.weather_ms is None:
            return self
        middles = series.starts + series.step_seconds // 2
        column = Points.from_given(middles, {"wind_ms": series.weather_ms})
        name = DEFAULT_SOURCE
        while name in (*self.sources, *others):
            name += " column"
        return replace(self, undated={name: column[column.has_wind], **self.undated})

    def runs(self, settings: ForecastSettings, since: int) -> Iterator[WeatherRun]:
        """In order of issue time, without those that were over a day before `since`."""
        self.check_known_ahead(settings.horizon_seconds)
        ahead = min(self.ahead_seconds or settings.horizon_seconds, settings.horizon_seconds)
        revealed = (
            _revealed(source, points, settings.step_seconds, ahead)
            for source, points in self.undated.items()
        )
        runs = merge(self.dated, *revealed, key=attrgetter("issued_at"))
        return (run for run in runs if run.valid_at[-1] >= since - DAY)


NO_WEATHER = WeatherArchive()


def _revealed(source: str, points: Points, step: int, ahead: int) -> Iterator[WeatherRun]:
    """At each step, a small run of the points that have come within `ahead` seconds.

    Where points are further apart than steps, the last leads lie beyond the newest one. Its value
    is then held until the next is due, and the next run replaces that stand-in.
    """
    known_at = -((ahead - points.valid_at) // step) * step
    firsts = np.flatnonzero(np.diff(known_at, prepend=-np.inf)).tolist()
    spacings = np.diff(points.valid_at, prepend=points.valid_at[:1] - step)
    for first, end in pairwise([*firsts, len(points)]):
        issued_at, newest = int(known_at[first]), end - 1
        # The shorter of two spacings, so that a gap in the file does not pass for its rhythm.
        spacing = min(*spacings[max(newest - 1, 0) : end].tolist(), LONGEST_HOLD_SECONDS)
        last_middle = issued_at + ahead - step / 2
        rows = np.arange(max(first - 1, 0), end)
        if spacing > step or points.valid_at[newest] < last_middle:
            held = points[np.append(rows, newest)]
            held.valid_at[-1] += spacing
            yield held.as_run(source, issued_at)
        else:
            yield points[rows].as_run(source, issued_at)
