"""A history on a regular grid, and the Intervals that a live feed of it would give."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from math import isfinite, nan

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.events import Interval
from streamcast.errors import InputError
from streamcast.ingest.plausibility import (
    LEAST_SHARE,
    MOST_SHARE,
    NO_VALUE_CODES,
    is_plausible_power,
    is_plausible_wind,
)
from streamcast.ingest.summary import (
    MIN_REPORTING,
    FrozenTurbines,
    Summariser,
    Track,
    TurbineShares,
    idle_gaps,
    mean,
)
from streamcast.times import format_duration

FILED_COLUMN = "schedule_kw"
"""In a history, what the farm really filed."""

_NEGLIGIBLE_SHIFT = 0.05
"""Of a step."""


@dataclass(frozen=True, slots=True)
class Series:
    """Every array has one row for each interval, with NaN where a value is missing."""

    start: int
    step_seconds: int
    values: Array
    """Power in kW, or wind speed in m/s where that is the quantity."""
    wind_ms: Array | None = None
    weather_ms: Array | None = None
    turbines: Array | None = None
    """Shape (intervals, turbines), where the file has a row for each turbine."""
    reporting: Array | None = None
    """The share of turbines that reported. Below 1, the value includes an estimate of the rest."""
    notes: tuple[str, ...] = ()
    """How the file was understood, and any warnings, for the user to read."""
    available_kw: Array | None = None
    """The capacity in service."""
    curtailed: Array | None = None
    """Above 0 while the farm is held back."""
    further: Mapping[str, Array] = field(default_factory=dict)
    """Other columns that were asked for, by the name that they were asked for."""
    refused: Array | None = None
    """Shape (intervals, turbines or 1): values that were left out as impossible."""
    counted: bool = False
    """The power is the rise of an energy counter."""

    @property
    def starts(self) -> Indices:
        return self.start + self.step_seconds * np.arange(len(self.values), dtype=np.int64)


def intervals(
    series: Series,
    step_seconds: int,
    capacity_kw: float | None = None,
    min_reporting: float = MIN_REPORTING,
) -> Iterator[Interval]:
    """One Interval for each step that the series touches, empty ones included.

    Given the capacity, implausible power and frozen turbines are left out, as they are live.
    """
    period = series.step_seconds
    if step_seconds % period:
        raise InputError(
            f"the data has a value every {format_duration(period)}, "
            f"so the step must be a multiple of that, not {format_duration(step_seconds)}"
        )
    phase = series.start % period
    if phase > _NEGLIGIBLE_SHIFT * step_seconds:
        raise InputError(
            f"the data's intervals start {format_duration(phase)} after whole steps of UTC, as "
            "hourly data does in a zone like +05:30. Forecasts are for whole steps, so each value "
            "would be given the wrong time. Export the data at a step that divides "
            f"{format_duration(phase)}, or check the zone of its times"
        )
    return _intervals(series, step_seconds, capacity_kw, min_reporting)


def _intervals(
    series: Series, step: int, capacity_kw: float | None, min_reporting: float
) -> Iterator[Interval]:
    wind = _tracks(series, series.wind_ms, step, is_plausible_wind)
    shares = _tracks(series, series.reporting if series.turbines is None else None, step)
    available = _tracks(series, _standing(series.available_kw), step)
    flags = _tracks(series, _standing(series.curtailed), step)
    turbines = _Turbines(series, step, capacity_kw, min_reporting)
    start = series.start - series.start % step
    for wind_track, share, in_service, flag in zip(wind, shares, available, flags, strict=True):
        curtailed = any(value for _, _, value in flag)
        interval = turbines.next_interval(start, wind_track, curtailed)
        if share and isfinite(interval.value):
            interval = replace(interval, reporting=interval.reporting * mean(share))
        if in_service or curtailed:
            newest_kw = max(0.0, in_service[-1][2]) if in_service else nan
            interval = replace(interval, curtailed=curtailed, available=newest_kw)
        yield replace(interval, counted=True) if series.counted else interval
        start += step


class _Turbines:
    """The turbines' values, step by step. A series of the whole farm is one turbine."""

    def __init__(
        self, series: Series, step: int, capacity_kw: float | None, min_reporting: float
    ) -> None:
        values = series.values[:, None] if series.turbines is None else series.turbines
        count = values.shape[1]
        is_usable: Callable[[float], bool] = isfinite
        refused = np.full_like(values, nan) if series.refused is None else series.refused
        if capacity_kw:
            # A file does not say how large each turbine or feeder is.
            is_usable = partial(is_plausible_power, capacity_kw=capacity_kw)
            is_beyond = (values < LEAST_SHARE * capacity_kw) | (values > MOST_SHARE * capacity_kw)
            refused = np.where(is_beyond & ~np.isin(values, [*NO_VALUE_CODES]), values, refused)
        self._step, self._size_kw = step, (capacity_kw or 0) / count
        self._usable = [_tracks(series, column, step, is_usable) for column in values.T]
        self._refused = [
            _tracks(series, column if np.isfinite(column).any() else None, step)
            for column in refused.T
        ]
        self._summariser = Summariser(
            step, step > series.step_seconds, (1.0,) * count, min_reporting
        )
        self._frozen = FrozenTurbines([self._size_kw] * count, step)
        self._shares = TurbineShares([self._size_kw] * count, step, learns=bool(capacity_kw))
        self._last_kw = [nan] * count

    def next_interval(self, start: int, wind: Track, curtailed: bool) -> Interval:
        tracks = [next(turbine) for turbine in self._usable]
        refused = [next(turbine) for turbine in self._refused]
        assumed = self._mind_silent(tracks, curtailed) if self._size_kw and len(tracks) > 1 else []
        interval = self._summariser.summarise(
            start, tracks, [wind], assumed * any(assumed), self._shares.weights
        )
        if not curtailed:
            self._shares.learn(interval)
        if not any(refused):
            return interval
        pairs = zip(refused, tracks, strict=True)
        powers_kw = [wild[-1][2] if wild else mean(track) for wild, track in pairs]
        return replace(interval, refused=self._summariser.scaled_total(powers_kw))

    def _mind_silent(self, tracks: list[Track], curtailed: bool) -> list[Track]:
        """What idle turbines count as in their gaps. Empties the tracks of frozen ones."""
        pairs = list(zip(tracks, self._last_kw, strict=True))
        assumed = [idle_gaps(track, kw, self._size_kw, self._step) for track, kw in pairs]
        self._last_kw = [track[-1][2] if track else kw for track, kw in pairs]
        means = [mean(track or guess) for track, guess in zip(tracks, assumed, strict=True)]
        for turbine in self._frozen.update(means, curtailed):
            tracks[turbine] = assumed[turbine] = ()
        return assumed


def _standing(states: Array | None) -> Array | None:
    """As live, a state stands until it changes."""
    if states is None:
        return None
    newest_row = np.maximum.accumulate(np.where(np.isnan(states), 0, np.arange(len(states))))
    return states[newest_row]


def _tracks(
    series: Series, column: Array | None, step: int, is_usable: Callable[[float], bool] = isfinite
) -> Iterator[Track]:
    """The column's track in each step."""
    period = series.step_seconds
    rows, slots = len(series.values), step // period
    before = series.start % step // period if rows else 0
    if column is None:
        yield from repeat((), -(-(before + rows) // slots))
        return
    padded = np.pad(column, (before, -(before + rows) % slots), constant_values=np.nan)
    for row in padded.reshape(-1, slots):
        yield [
            (slot * period, (slot + 1) * period, value)
            for slot, value in enumerate(row.tolist())
            if is_usable(value)
        ]
