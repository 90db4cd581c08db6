"""A file's history as the Intervals that a live feed of the same readings would give."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import isfinite

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Interval
from streamcast.errors import InputError
from streamcast.ingest.frozen import FrozenTurbines
from streamcast.ingest.plausibility import is_plausible_power, is_plausible_wind
from streamcast.ingest.series import Series
from streamcast.ingest.summary import MIN_REPORTING, Farm, Track, mean
from streamcast.times import format_duration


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
    return _intervals(series, step_seconds, capacity_kw, min_reporting)


def _intervals(
    series: Series, step: int, capacity_kw: float | None, min_reporting: float
) -> Iterator[Interval]:
    columns = [series.values] if series.turbines is None else list(series.turbines.T)
    count = len(columns)
    is_usable: Callable[[float], bool] = isfinite
    if capacity_kw:
        # A file does not say how large each turbine or feeder is.
        is_usable = partial(is_plausible_power, capacity_kw=capacity_kw)
    farm = Farm(step, step > series.step_seconds, (1.0,) * count, min_reporting)
    frozen = FrozenTurbines([capacity_kw / count] * count, step) if capacity_kw else None
    power = [_tracks(series, column, step, is_usable) for column in columns]
    wind = _tracks(series, series.wind_ms, step, is_plausible_wind)
    shares = _tracks(series, series.reporting if count == 1 else None, step, isfinite)
    start = series.start - series.start % step
    for wind_track, share_track, *turbines in zip(wind, shares, *power, strict=True):
        if frozen and count > 1:
            for turbine in frozen.update([mean(track) for track in turbines]):
                turbines[turbine] = ()
        interval = farm.summarise(start, turbines, [wind_track])
        if share_track and turbines[0]:
            interval = replace(interval, reporting=interval.reporting * mean(share_track))
        yield interval
        start += step


def _tracks(
    series: Series, column: Array | None, step: int, is_usable: Callable[[float], bool]
) -> Iterator[Track]:
    """The column's track in each step."""
    period = series.step_seconds
    rows, slots = len(series.values), step // period
    before = series.start % step // period if rows else 0
    values = np.full(rows, np.nan) if column is None else column
    padded = np.pad(values, (before, -(before + rows) % slots), constant_values=np.nan)
    for row in padded.reshape(-1, slots):
        yield [
            (slot * period, (slot + 1) * period, value)
            for slot, value in enumerate(row.tolist())
            if is_usable(value)
        ]
