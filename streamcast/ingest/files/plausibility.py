"""Checks that values can be what they are taken for."""

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.diagnosis.interface import FULL_POWER_SHARE, IDLE_SHARE
from streamcast.engine.diagnosis.shapes import FROZEN_AFTER_SECONDS, FROZEN_AFTER_STEPS
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, counted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.plausibility import (
    LEAST_SHARE,
    MOST_SHARE,
    is_lone_register_limit,
    largest_source_kw,
)
from streamcast.ingest.series import Series
from streamcast.times import format_duration, format_time

_SPIKE_SHARE = 0.05
TINY_PEAK_SHARE = 0.002
"""Of the capacity. Power that never passes it may be in MW."""
_TELLING_INTERVALS = 24


def without_spikes(turbines_kw: Array, capacity_kw: float, notes: Notes) -> Array:
    """A few values far past capacity are faults. Many mean a wrong unit, column or capacity."""
    least_kw, most_kw = LEAST_SHARE * capacity_kw, MOST_SHARE * capacity_kw
    spikes = (turbines_kw < least_kw) | (turbines_kw > most_kw)
    plausible_kw = np.where(spikes, np.nan, turbines_kw)
    farm_kw = np.nansum(turbines_kw, axis=1)[~np.isnan(turbines_kw).all(axis=1)]
    if not len(farm_kw):
        return turbines_kw
    mismatch = (
        f"the values are from {farm_kw.min():,.10g} to {farm_kw.max():,.10g} kW, and the capacity "
        f"is {capacity_kw:,.10g} kW; check it, and --unit, --power-column and --flip-sign"
        + ("; shares of the capacity need --unit pu or %" if farm_kw.max() <= 110 else "")
    )
    beyond = np.count_nonzero((farm_kw < least_kw) | (farm_kw > most_kw))
    # A calm is as small as megawatts taken for kilowatts, but hovers at or below zero.
    tiny = farm_kw.max() < TINY_PEAK_SHARE * capacity_kw and np.median(farm_kw) > 0
    if tiny or beyond > max(2, _SPIKE_SHARE * len(farm_kw)):
        raise InputError(mismatch)
    if spikes.any():
        notes.warn(f"{counted(spikes.sum(), 'value')} read as missing: impossible at this capacity")
    return plausible_kw


def without_register_limits(
    turbines_kw: Array, limits: dict[float, float], capacity_kw: float | None, notes: Notes
) -> Array:
    """`limits` has each power that may be a register's limit, and how it stood in the file.

    The value that follows is not asked: a backtest would then use it before it had arrived.
    """
    if not (hits := np.isin(turbines_kw, list(limits))).any():
        return turbines_kw
    if capacity_kw:
        size_kw = largest_source_kw(capacity_kw / turbines_kw.shape[1], capacity_kw)
    else:
        # With nothing to measure a leap by, only a value beyond all others is refused.
        size_kw = np.fmax.reduce(np.where(hits, 0, turbines_kw), axis=None)
        limits = {kw: sent for kw, sent in limits.items() if abs(kw) > size_kw}
    kept_kw = turbines_kw.copy()
    for column in kept_kw.T:
        known = np.flatnonzero(~np.isnan(column))
        for place in np.flatnonzero(np.isin(column[known], list(limits))).tolist():
            kw = float(column[known[place]])
            if not place or not np.isnan(column[known[place - 1]]):
                previous_kw = float(column[known[place - 1]]) if place else np.nan
            if is_lone_register_limit(limits[kw], kw, previous_kw, size_kw):
                column[known[place]] = np.nan
    if (refused := hits & np.isnan(kept_kw)).any():
        notes.warn(
            f"{counted(refused.sum(), 'value')} such as {limits[turbines_kw[refused][0]]:.10g} "
            "read as missing: that is the limit of a register, and far from the value before"
        )
    return kept_kw


def check_farm(series: Series, options: ReadOptions, notes: Notes) -> None:
    _warn_of_sign(series.values, notes)
    _warn_of_frozen(series, options.capacity_kw if options.quantity == "power" else None, notes)
    if options.quantity == "power":
        _warn_of_counter(series.values, notes)
    if series.available_kw is not None:
        _check_available(series.available_kw, series.values, options.capacity_kw)


def _warn_of_sign(farm_kw: Array, notes: Notes) -> None:
    known = farm_kw[~np.isnan(farm_kw)]
    if len(known) >= _TELLING_INTERVALS and known.min() < -10 * known.max():
        notes.warn("the power is mostly negative; if that is production, give --flip-sign")


def _warn_of_counter(farm_kw: Array, notes: Notes) -> None:
    known = farm_kw[~np.isnan(farm_kw)]
    changes = np.diff(known)
    only_rises = (
        np.count_nonzero(changes > 0) >= _TELLING_INTERVALS and (changes >= 0).mean() > 0.99
    )
    if only_rises and 2 * known.min() > known.max():
        notes.warn("the power only rises, as a meter's total does; if it is one, give --unit kWh")


def _warn_of_frozen(series: Series, capacity_kw: float | None, notes: Notes) -> None:
    """A standstill, full power and a known limit are rightly flat."""
    values, step = series.values, series.step_seconds
    ceiling = np.full(len(values), capacity_kw or np.inf)
    if series.available_kw is not None:
        ceiling = np.fmin(ceiling, series.available_kw)
    may_freeze = values > IDLE_SHARE * (capacity_kw or np.nanmax(np.abs(values)))
    may_freeze &= values < FULL_POWER_SHARE * ceiling
    if series.curtailed is not None:
        may_freeze &= ~(series.curtailed > 0)
    # Rounding hides the noise of a counter's differences.
    firsts = np.flatnonzero(np.diff(np.where(may_freeze, values.round(6), np.nan), prepend=np.nan))
    lengths = np.diff(firsts, append=len(values))
    is_frozen = lengths >= max(FROZEN_AFTER_STEPS, FROZEN_AFTER_SECONDS // step)
    if spans := np.count_nonzero(is_frozen):
        first, length = firsts[lengths.argmax()], int(lengths.max())
        start = series.start + int(first) * step
        others = f", as in {counted(spans - 1, 'shorter span')}" if spans > 1 else ""
        notes.warn(
            f"the value stands at exactly {values[first]:.10g} for {format_duration(length * step)}"
            f", from {format_time(start)} to {format_time(start + length * step)}{others}; "
            "unless the farm was at a limit, the feed was frozen, and those values are not real"
        )


def _check_available(available_kw: Array, farm_kw: Array, capacity_kw: float | None) -> None:
    """A wrong unit here would cap every forecast."""
    known = ~np.isnan(available_kw + farm_kw) & (farm_kw > 0)
    is_too_small = farm_kw[known] > MOST_SHARE * available_kw[known]
    is_too_large = available_kw[known] > MOST_SHARE * (capacity_kw or np.inf)
    if 2 * np.count_nonzero(is_too_small | is_too_large) > np.count_nonzero(known):
        raise InputError(
            f"the available capacity is mostly about {np.median(available_kw[known]):,.10g} kW, "
            f"while the power reaches {farm_kw[known].max():,.10g} kW; check --available-column, "
            "and put its unit, such as MW or %, in the column's name"
        )
