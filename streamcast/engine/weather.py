"""The best forecast for each moment from each weather source, by the runs that have arrived."""

from collections.abc import Iterable, Sequence
from copy import copy
from zlib import crc32

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import WeatherRun
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import SourceSnapshot
from streamcast.models.interface import MOST_SOURCES, Variable
from streamcast.models.weather.view import WeatherView
from streamcast.stateful import NamedSources, Stateful
from streamcast.times import DAY, HOUR

ROWS = 1 + len(Variable)
VALID_AT, VALUES = 0, slice(1, None)
ISSUED_AT = 1 + Variable.ISSUED_AT


def points_of(run: WeatherRun) -> Array:
    """Those that have a wind speed."""
    points = np.full((ROWS, len(run.valid_at)), np.nan)
    points[VALID_AT], values = run.valid_at, points[VALUES]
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
    return points[:, np.isfinite(wind_ms)]


def side_by_side(parts: Sequence[Array]) -> Array:
    """One array for a checkpoint, under a row that says whose each point is."""
    owned = [np.vstack([np.full(part.shape[1], place), part]) for place, part in enumerate(parts)]
    return np.hstack([np.empty((1 + ROWS, 0)), *owned])


def taken_apart(owned: Array, count: int) -> list[Array]:
    return np.split(owned[1:], np.searchsorted(owned[0], np.arange(1, count)), axis=1)[:count]


LONGEST_SPACING_SECONDS = 12 * HOUR
"""Points further apart than this have a gap between them, not a line."""
KEPT_PAST_SECONDS = DAY
KEPT_AHEAD_SECONDS = 16 * DAY
OLD_AFTER_SECONDS = 36 * HOUR
"""Every weather model runs at least daily, so a run of this age has missed its successor."""
EARLIER_RUNS_FADE_SECONDS = 15 * HOUR
REMEMBERED_RUNS = 16 * MOST_SOURCES


def _is_beyond(valid_at: Array, times: Array) -> Mask:
    """Whether each time lies outside the points, or in a gap between them."""
    edges = np.concatenate([[-np.inf], valid_at, [np.inf]])
    before, after = np.searchsorted(valid_at, times, "right"), np.searchsorted(valid_at, times) + 1
    return np.asarray(edges[after] - edges[before] > LONGEST_SPACING_SECONDS)


class WeatherTimeline(Stateful):
    """One source."""

    saved = ("points", "last_issued_at")

    def __init__(self) -> None:
        self.points: Array = np.empty((ROWS, 0))
        """The valid time and then each Variable, in order of valid time."""
        self.last_issued_at = 0

    @property
    def valid_at(self) -> Array:
        return np.asarray(self.points[VALID_AT])

    @property
    def issued_at(self) -> int:
        """Of the newest run that still has a point here, or else of the last that came."""
        return int(self.points[ISSUED_AT].max()) if self.points.size else self.last_issued_at

    def receive(self, run: WeatherRun, now: int | None) -> None:
        if (points := points_of(run)).size:
            self.merge(points, now)

    def merge(self, new: Array, now: int | None) -> None:
        """Wherever a run reaches, it replaces earlier runs, and gives way to later ones."""
        issued_at = self.last_issued_at = int(new[ISSUED_AT, 0])
        now, new = issued_at if now is None else now, new.copy()
        if self.points.size:
            said_before = self._said_before(issued_at, new[VALID_AT])
            new[VALUES][Variable.REVISION_MS] = new[VALUES][Variable.WIND_MS] - said_before
        valid_at, new_at = self.points[VALID_AT], new[VALID_AT]
        # A run cannot be newer than its arrival, or a bad stamp would block all runs after it.
        is_later = np.minimum(self.points[ISSUED_AT], now) > issued_at
        kept = self.points[:, is_later | _is_beyond(new_at, valid_at)]
        if is_later.any():
            new = new[:, _is_beyond(valid_at[is_later], new_at)]
        merged = np.hstack([kept, new])
        # `now` may lag by weeks, as after an import, so it cannot say what lies too far ahead.
        is_near = merged[VALID_AT] - merged[ISSUED_AT] <= KEPT_AHEAD_SECONDS
        merged = merged[:, is_near & (merged[VALID_AT] >= now - KEPT_PAST_SECONDS)]
        self.points = merged[:, np.argsort(merged[VALID_AT])]

    def cap_issue_times(self, now: int) -> None:
        np.minimum(self.points[ISSUED_AT], now, out=self.points[ISSUED_AT])

    def sample(self, times: Array) -> Array:
        """Shape (variables, times); NaN wherever no run reaches."""
        valid_at, values = self.points[VALID_AT], self.points[VALUES]
        if not len(valid_at):
            return np.full((len(Variable), len(times)), np.nan)
        place = np.interp(times, valid_at, np.arange(len(valid_at)))
        before, after = place.astype(int), np.ceil(place).astype(int)
        share = np.where(_is_beyond(valid_at, times), np.nan, place - before)
        first = values[:, before]
        return first + (values[:, after] - first) * share

    def wind_ms(self, times: Array) -> Array:
        return np.asarray(self.sample(times)[Variable.WIND_MS])

    def _said_before(self, issued_at: int, times: Array) -> Array:
        """The earlier runs' mean wind, fading with age. Sending a run again changes nothing."""
        values = self.points[VALUES]
        ages = np.maximum(issued_at - values[Variable.ISSUED_AT], 0)
        kept = np.exp(-ages / EARLIER_RUNS_FADE_SECONDS)
        mean = values[Variable.WIND_MS] - kept * np.nan_to_num(values[Variable.REVISION_MS])
        return np.asarray(np.interp(times, self.valid_at, mean, left=np.nan, right=np.nan))


class WeatherSources(NamedSources):
    """A timeline for each source. When there are too many, the one longest silent makes room."""

    saved = (
        "revision", "capped", "reaches_until", "checksums",
        "saved_names", "saved_points", "saved_issue_times",
    )  # fmt: skip

    def __init__(self) -> None:
        self.names: list[str] = []
        self.timelines: list[WeatherTimeline] = []
        self.revision = self.capped = 0
        self.reaches_until = 0
        """The last moment that any run is for."""
        self.checksums: Indices = np.empty(0, np.int64)

    def receive(self, run: WeatherRun, now: int | None) -> None:
        """`now` is the latest issue time."""
        points = points_of(run)
        if points.size and not self._is_repeat(source := run.source.lower(), points):
            self._merge(source, points, now)

    def advance(self, end: int) -> None:
        if self.capped != self.revision:
            self.capped = self.revision
            for timeline in self.timelines:
                timeline.cap_issue_times(end)

    def as_arrived(self, waiting: Iterable[WeatherRun], now: int | None) -> "WeatherSources":
        """A copy to show, which has each source's newest run even if that still waits."""
        shown = WeatherSources()
        shown.names, shown.timelines = [*self.names], [*map(copy, self.timelines)]
        for run in {run.source: run for run in waiting}.values():
            shown.receive(run, now)
        return shown

    def _is_repeat(self, source: str, points: Array) -> bool:
        """A run may be imported twice, or imported and also sent. It must count once."""
        checksum = crc32(source.encode() + np.fmax(points, -np.inf).tobytes())
        if checksum in self.checksums:
            return True
        self.checksums = np.append(self.checksums, checksum)[-REMEMBERED_RUNS:]
        return False

    def _merge(self, source: str, points: Array, now: int | None) -> None:
        self.revision += 1
        if source not in self.names:
            place = len(self.names)
            if place == MOST_SOURCES:
                place = int(np.argmin([timeline.issued_at for timeline in self.timelines]))
            self.names[place : place + 1] = [source]
            self.timelines[place : place + 1] = [WeatherTimeline()]
        self.timelines[self.names.index(source)].merge(points, now)
        ends = (int(each.valid_at[-1]) for each in self.timelines if each.points.size)
        self.reaches_until = max(ends, default=self.reaches_until)

    def sample(self, times: Array) -> Array:
        return np.stack([timeline.sample(times) for timeline in self.timelines], axis=1)

    def issue_times(self, names: Sequence[str], now: int) -> tuple[tuple[str, int], ...]:
        """Each source with the time of its newest run."""
        times = (self.timelines[self.names.index(name)].issued_at for name in names)
        return tuple([(name, min(time, now)) for name, time in zip(names, times, strict=True)])

    @property
    def saved_points(self) -> Array:
        return side_by_side([timeline.points for timeline in self.timelines])

    @saved_points.setter
    def saved_points(self, owned: Array) -> None:
        self.timelines = [WeatherTimeline() for _ in self.names]
        for timeline, points in zip(
            self.timelines, taken_apart(owned, len(self.names)), strict=True
        ):
            timeline.points = points

    @property
    def saved_issue_times(self) -> Indices:
        return np.array([timeline.last_issued_at for timeline in self.timelines], np.int64)

    @saved_issue_times.setter
    def saved_issue_times(self, times: Indices) -> None:
        for timeline, time in zip(self.timelines, times.tolist(), strict=True):
            timeline.last_issued_at = time


SHOWN_POINTS = 150


def source_snapshots(
    sources: WeatherSources,
    view: WeatherView,
    now: int | None,
    settings: ForecastSettings,
) -> tuple[SourceSnapshot, ...]:
    snapshots, used = [], view.sources_used
    for name, timeline in zip(sources.names, sources.timelines, strict=True):
        present = timeline.issued_at if now is None else now
        valid_at = timeline.valid_at
        ahead = valid_at - present
        valid_at = valid_at[(ahead >= -KEPT_PAST_SECONDS) & (ahead <= settings.horizon_seconds)]
        valid_at = valid_at[:: 1 + len(valid_at) // SHOWN_POINTS]
        curve_wind_ms, power = view.skill.curve(name)
        snapshots.append(
            SourceSnapshot(
                name=name,
                issued_at=timeline.issued_at,
                is_used=name in used,
                valid_at=valid_at,
                wind_ms=timeline.wind_ms(valid_at),
                curve_wind_ms=curve_wind_ms,
                curve_power=power * settings.capacity,
                problem=view.skill.problem(name, present),
            )
        )
    return tuple(snapshots)
