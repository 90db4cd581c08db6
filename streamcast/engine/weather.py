"""The best forecast for each moment from each weather source, by the runs that have arrived."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array
from streamcast.engine.events import WeatherRun
from streamcast.models.runs import MOST_SOURCES, Variable
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LONGEST_SPACING_SECONDS = 12 * HOUR
"""Points further apart than this have a gap between them, not a line."""
KEPT_PAST_SECONDS = DAY
KEPT_AHEAD_SECONDS = 16 * DAY
OLD_AFTER_SECONDS = 36 * HOUR
"""Every weather model runs at least daily, so a run of this age has missed its successor."""
EARLIER_RUNS_FADE_SECONDS = 15 * HOUR

_VALID_AT, _VALUES = 0, slice(1, None)
_ISSUED_AT = 1 + Variable.ISSUED_AT


class WeatherTimeline(Stateful):
    """One source."""

    saved = ("points",)

    def __init__(self) -> None:
        self.points: Array = np.empty((1 + len(Variable), 0))
        """The valid time and then each Variable, in order of valid time."""

    @property
    def valid_at(self) -> Array:
        return np.asarray(self.points[_VALID_AT])

    @property
    def issued_at(self) -> int:
        """Of the newest run that still has a point here."""
        return int(self.points[_ISSUED_AT].max(initial=0))

    def receive(self, run: WeatherRun, now: int | None) -> None:
        """Within the span of a run it replaces earlier runs, and gives way to later ones."""
        now = run.issued_at if now is None else now
        new = self._points_of(run)
        if not new.size:
            return
        valid_at, new_at = self.points[_VALID_AT], new[_VALID_AT]
        # A run cannot be newer than its arrival, or a bad stamp would block all runs after it.
        is_later = np.minimum(self.points[_ISSUED_AT], now) > run.issued_at
        kept = self.points[:, is_later | (valid_at < new_at[0]) | (valid_at > new_at[-1])]
        if is_later.any():
            later = valid_at[is_later]
            new = new[:, (new_at < later[0]) | (new_at > later[-1])]
        merged = np.hstack([kept, new])
        # `now` may lag by weeks, as after an import, so it cannot say what lies too far ahead.
        is_near = merged[_VALID_AT] - merged[_ISSUED_AT] <= KEPT_AHEAD_SECONDS
        merged = merged[:, is_near & (merged[_VALID_AT] >= now - KEPT_PAST_SECONDS)]
        self.points = merged[:, np.argsort(merged[_VALID_AT])]

    def cap_issue_times(self, now: int) -> None:
        np.minimum(self.points[_ISSUED_AT], now, out=self.points[_ISSUED_AT])

    def sample(self, times: Array) -> Array:
        """Shape (variables, times); NaN wherever no run reaches."""
        valid_at, values = self.points[_VALID_AT], self.points[_VALUES]
        if not len(valid_at):
            return np.full((len(Variable), len(times)), np.nan)
        place = np.interp(times, valid_at, np.arange(len(valid_at)))
        before, after = place.astype(int), np.ceil(place).astype(int)
        has_gap = valid_at[after] - valid_at[before] > LONGEST_SPACING_SECONDS
        is_beyond = has_gap | (times < valid_at[0]) | (times > valid_at[-1])
        first = values[:, before]
        return first + (values[:, after] - first) * np.where(is_beyond, np.nan, place - before)

    def wind_ms(self, times: Array) -> Array:
        return np.asarray(self.sample(times)[Variable.WIND_MS])

    def _points_of(self, run: WeatherRun) -> Array:
        points = np.full((len(self.points), len(run.valid_at)), np.nan)
        points[_VALID_AT], values = run.valid_at, points[_VALUES]
        values[Variable.ISSUED_AT] = run.issued_at
        for variable, given in (
            (Variable.WIND_MS, run.wind_ms),
            (Variable.WIND_10M_MS, run.wind_10m_ms),
            (Variable.GUST_MS, run.gust_ms),
            (Variable.TEMPERATURE_C, run.temperature_c),
            (Variable.PRESSURE_HPA, run.pressure_hpa),
        ):
            values[variable] = given or np.nan
        wind_ms = values[Variable.WIND_MS]
        if run.direction_deg:
            angle = np.radians(run.direction_deg)
            values[Variable.FROM_EAST_MS] = wind_ms * np.sin(angle)
            values[Variable.FROM_NORTH_MS] = wind_ms * np.cos(angle)
        if self.points.size:
            values[Variable.REVISION_MS] = wind_ms - self._said_before(run)
        return points[:, np.isfinite(wind_ms)]

    def _said_before(self, run: WeatherRun) -> Array:
        """The earlier runs' mean wind, fading with age. Sending a run again changes nothing."""
        values = self.points[_VALUES]
        ages = np.maximum(run.issued_at - values[Variable.ISSUED_AT], 0)
        kept = np.exp(-ages / EARLIER_RUNS_FADE_SECONDS)
        mean = values[Variable.WIND_MS] - kept * np.nan_to_num(values[Variable.REVISION_MS])
        return np.asarray(np.interp(run.valid_at, self.valid_at, mean, left=np.nan, right=np.nan))


class WeatherSources(Stateful):
    """A timeline for each source. When there are too many, the one longest silent makes room."""

    saved = ("received", "capped", "saved_names", "saved_points")

    def __init__(self) -> None:
        self.names: list[str] = []
        self.timelines: list[WeatherTimeline] = []
        self.received = self.capped = 0

    def receive(self, run: WeatherRun, now: int | None) -> None:
        self.received += 1
        if run.source not in self.names:
            place = len(self.names)
            if place == MOST_SOURCES:
                place = int(np.argmin([timeline.issued_at for timeline in self.timelines]))
            self.names[place : place + 1] = [run.source]
            self.timelines[place : place + 1] = [WeatherTimeline()]
        self.timelines[self.names.index(run.source)].receive(run, now)

    def advance(self, now: int) -> None:
        """An interval has ended at `now`, so no run that came before it was issued later."""
        if self.capped != self.received:
            self.capped = self.received
            for timeline in self.timelines:
                timeline.cap_issue_times(now)

    def sample(self, times: Array) -> Array:
        return np.stack([timeline.sample(times) for timeline in self.timelines], axis=1)

    def issue_times(self, names: Sequence[str], now: int) -> tuple[tuple[str, int], ...]:
        """Each source with the time of its newest run."""
        times = (self.timelines[self.names.index(name)].issued_at for name in names)
        return tuple([(name, min(time, now)) for name, time in zip(names, times, strict=True)])

    @property
    def saved_names(self) -> NDArray[np.str_]:
        return np.array(self.names, dtype=str)

    @saved_names.setter
    def saved_names(self, names: NDArray[np.str_]) -> None:
        self.names = names.tolist()

    @property
    def saved_points(self) -> Array:
        """All timelines side by side, under a row that says whose each point is."""
        owned = [
            np.vstack([np.full(timeline.points.shape[1], place), timeline.points])
            for place, timeline in enumerate(self.timelines)
        ]
        return np.hstack([np.empty((2 + len(Variable), 0)), *owned])

    @saved_points.setter
    def saved_points(self, owned: Array) -> None:
        self.timelines = [WeatherTimeline() for _ in self.names]
        for place, timeline in enumerate(self.timelines):
            timeline.points = owned[1:, owned[0] == place]
