"""From each turbine's values to the farm's, without those that cannot be real."""

from dataclasses import replace

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.diagnosis import interface as diagnosis
from streamcast.engine.diagnosis.shapes import FROZEN_AFTER_SECONDS, FROZEN_AFTER_STEPS
from streamcast.errors import InputError
from streamcast.ingest.files import vocabulary
from streamcast.ingest.files.notes import Notes, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.power import Readings, Side
from streamcast.ingest.plausibility import (
    LEAST_SHARE,
    MOST_SHARE,
    is_lone_register_limit,
    largest_source_kw,
)
from streamcast.ingest.series import Series
from streamcast.ingest.summary import IDLE_SHARE
from streamcast.times import DAY, format_duration, format_time

_RARE_SHARE = 0.01
_ESTABLISHED_SECONDS = DAY // 2
"""A turbine with a shorter run of rows has more likely fallen silent than changed its name."""
_SIZE_TOLERANCE = 1.15
"""By what factor an estimate of the farm may be off, once many rows have shown the sizes."""

_SPIKE_SHARE = 0.05
TINY_PEAK_SHARE = 0.002
"""Of the capacity. Power that never passes it may be in MW."""
_TELLING_INTERVALS = 24
_TELLING_SHARE = 0.1
"""Of the peak. Below it, a farm's own consumption sets its meter apart from its turbines."""
_LOSS_SHARE = 0.04
"""What cables and transformers take, at most, on the way to the meter."""


def number_turbines(files: list[Readings], notes: Notes) -> tuple[list[str], Indices]:
    """The turbines of all files by name, and each reading's place among them, or -1 for none."""
    if len({any(file.turbine_names) for file in files}) > 1:
        raise InputError("some files have a row for each turbine and some do not; give one kind")
    spelled = {name.casefold(): name for file in files for name in file.turbine_names}
    keys = sorted(spelled)
    places = {key: place for place, key in enumerate(keys)}
    turbine = np.concatenate(
        [
            np.array([places[name.casefold()] for name in file.turbine_names])[file.turbine]
            for file in files
        ]
    )
    names = np.array([spelled[key] for key in keys], dtype=object)
    rows = np.bincount(turbine, minlength=len(keys))
    # A total would count the farm twice, and a misspelt name as a turbine that is always silent.
    kept = rows >= _RARE_SHARE * rows.max()
    kept &= [bool(name) and not vocabulary.names_total(name) for name in names]
    if not kept.any():
        kept = rows == rows.max()
    times = np.concatenate([file.times for file in files])
    values = np.concatenate([file.values for file in files])
    if kept.sum() > 2:
        kept &= ~_is_sum_of_others(np.where(kept[turbine], values, 0), turbine, times, len(keys))
    if not kept.all():
        notes.warn(
            f"left out the rows of {listed(list(names[~kept]))}: "
            "that is a total, or has too few rows to be a turbine"
        )
    if files[0].turbines_in_columns:
        empty = kept & ~np.isin(np.arange(len(keys)), turbine[~np.isnan(values)])
        if empty.any() and (kept & ~empty).any():
            notes.warn(
                f"left out of the sum, for having no value at all: {listed(list(names[empty]))}"
            )
            kept &= ~empty
    turbine = np.where(kept, np.cumsum(kept) - 1, -1)[turbine]
    return _with_successors_joined(list(names[kept]), turbine, times, notes)


def _is_sum_of_others(values: Array, turbine: Indices, times: Indices, count: int) -> Mask:
    """For each name. The farm's meter may stand among its turbines, under any name.

    A feeder as large as all the others follows their sum too, but far less closely.
    """
    found = np.zeros(count, bool)
    sums = np.abs(np.bincount(turbine, np.nan_to_num(values), count))
    *_, second, largest = np.argsort(sums)
    if sums[largest] <= max(sums.sum() / 3, _SIZE_TOLERANCE * sums[second]):
        return found
    slots = np.unique(times, return_inverse=True)[1]
    own, others = (
        np.abs(np.bincount(slots, np.where(rows, values, 0)))
        for rows in (turbine == largest, turbine != largest)
    )
    is_telling = ~np.isnan(others) & (own > _TELLING_SHARE * np.fmax.reduce(own))
    own, others = own[is_telling], others[is_telling]
    # Counters, and feeders at full power, keep a steady ratio too.
    varies = 4 * np.count_nonzero(np.diff(own) < 0) > max(len(own), _TELLING_INTERVALS)
    found[largest] = varies and np.isclose(own, others, rtol=_LOSS_SHARE).mean() > 0.9
    return found


def _with_successors_joined(
    names: list[str], turbine: Indices, times: Indices, notes: Notes
) -> tuple[list[str], Indices]:
    """As live, a new name takes the place of one that has ended. Apart, each would be estimated."""
    firsts, lasts = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    named, at = turbine[turbine >= 0], times[turbine >= 0].astype(float)
    np.minimum.at(firsts, named, at)
    np.maximum.at(lasts, named, at)
    place, ends = np.arange(len(names)), np.full(len(names), np.inf)
    for one in np.argsort(firsts, kind="stable"):
        if len(vacant := np.flatnonzero(ends <= firsts[one])):
            place[one] = vacant[0]
            ends[place[one]] = lasts[one]
        elif lasts[one] - firsts[one] >= _ESTABLISHED_SECONDS:
            ends[one] = lasts[one]
    originals, places = np.unique(place, return_inverse=True)
    if len(successors := np.flatnonzero(place != np.arange(len(names)))):
        new, old = names[successors[0]], names[place[successors[0]]]
        notes.warn(
            f"{len(names)} names are read as {counted(len(originals), 'turbine')}, since some "
            f"begin only once others have ended, as {quoted(new, whole=True)} does after "
            f"{quoted(old, whole=True)}"
        )
    return [names[one] for one in originals], np.where(turbine >= 0, places[turbine], -1)


def from_turbines(
    series: Series, files: list[Readings], names: list[str], options: ReadOptions, notes: Notes
) -> Series:
    """From a series whose values have a column for each turbine."""
    each = as_read = series.values
    is_power, in_columns = options.quantity == "power", files[0].turbines_in_columns
    if is_power:
        registers = {kw: sent for file in files for kw, sent in file.register_limits.items()}
        each = without_register_limits(each, registers, options.capacity_kw, notes)
    if is_power and options.capacity_kw:
        each = without_spikes(each, options.capacity_kw, notes)
    refused = np.where(np.isnan(each), as_read, np.nan)
    if is_power and len(names) > 1:
        each = _without_unsound_estimates(each, in_columns, options.capacity_kw, notes)
    farm, reporting = _combine(each, is_power, options.min_reporting, notes, options.capacity_kw)
    if np.isnan(farm).all():
        raise InputError("no interval has a usable value; check the columns and --min-reporting")
    series = replace(series, values=farm, refused=None if np.isnan(refused).all() else refused)
    if len(names) == 1:
        return series
    notes.tell(f"{len(names)} turbines {'summed' if is_power else 'averaged'}: {listed(names)}")
    if not in_columns:
        _warn_of_latecomers(each, names, series.start, series.step_seconds, notes)
    return replace(series, turbines=each, reporting=reporting)


def side_of_farm(side: Side, each: Array, is_shared: bool) -> Array:
    """From shape (intervals, turbines). If `is_shared`, each turbine bears the farm's value."""
    farm: Array
    if side.holds == "flag":
        farm = np.fmax.reduce(each, axis=1)
    elif side.holds == "capacity" and not is_shared:
        # As live, a turbine that names no capacity stands at its full one.
        full = np.where(np.isnan(each), np.fmax.reduce(each, axis=0), each)
        farm = np.where(np.isnan(each).all(axis=1), np.nan, np.nansum(full, axis=1))
    else:
        farm = _mean_of_reporting(each)
    return farm


def _warn_of_latecomers(
    turbines: Array, names: list[str], start: int, step_seconds: int, notes: Notes
) -> None:
    """A file cannot tell a turbine that was silent from one that was not yet built."""
    waits = np.isfinite(turbines).argmax(axis=0) * step_seconds
    if late := [name for name, wait in zip(names, waits, strict=True) if wait >= waits.min() + DAY]:
        notes.warn(
            f"{listed(late)}: no value at first, and estimated from the other turbines; if the "
            f"farm grew, use only the history from {format_time(start + int(waits.max()))} on"
        )


def _mean_of_reporting(turbines: Array) -> Array:
    count = np.count_nonzero(~np.isnan(turbines), axis=1)
    mean: Array = np.nansum(turbines, axis=1) / np.where(count, count, np.nan)
    return mean


def _without_unsound_estimates(
    turbines_kw: Array, in_columns: bool, capacity_kw: float | None, notes: Notes
) -> Array:
    """Blanks the intervals whose silent parts are not of the size of those that report.

    A part's size is the most that it has given beside all the others. Only earlier rows count,
    so later ones change no value.
    """
    known = ~np.isnan(turbines_kw)
    seen = np.logical_or.accumulate(known, axis=0)
    is_whole = (known == seen).all(axis=1) & known.any(axis=1)
    sizes = np.fmax.accumulate(np.where(is_whole[:, None], turbines_kw.clip(min=0), np.nan), axis=0)
    standing = ~np.isnan(_with_idle_held(turbines_kw, capacity_kw))
    assumed = _mean_of_reporting(np.where(standing, sizes, np.nan))
    actual = _mean_of_reporting(sizes)
    tolerance = _SIZE_TOLERANCE + 1 / np.maximum(np.cumsum(is_whole), 1)
    unsound = (assumed > tolerance * actual) | (actual > tolerance * assumed)
    if in_columns:  # Such a column may be a turbine, or all the farms at sea.
        unsound |= ~seen.all(axis=1)
    if count := np.count_nonzero(unsound & known.any(axis=1)):
        notes.warn(
            f"{counted(count, 'interval')} read as missing: a part of the sum is silent, and is "
            "too unlike the others in size to be estimated from them"
        )
    return np.where(unsound[:, None], np.nan, turbines_kw)


def _with_idle_held(turbines_kw: Array, capacity_kw: float | None) -> Array:
    """As live, a silent turbine that was last seen idle counts as idle still."""
    rows, count = turbines_kw.shape
    newest = np.where(np.isnan(turbines_kw), 0, np.arange(rows)[:, None])
    last_kw = np.take_along_axis(turbines_kw, np.maximum.accumulate(newest, axis=0), axis=0)
    size_kw = capacity_kw / count if capacity_kw else np.fmax.accumulate(turbines_kw, axis=0)
    return np.where(last_kw <= np.fmax(IDLE_SHARE * size_kw, 0), last_kw, turbines_kw)


def _combine(
    turbines: Array, summed: bool, least: float, notes: Notes, capacity_kw: float | None
) -> tuple[Array, Array]:
    """The farm's values, and the share that reported. A silent turbine does as the others do."""
    reporting = standing = (~np.isnan(turbines)).mean(axis=1)
    values = _mean_of_reporting(turbines)
    if summed:
        held_kw = _with_idle_held(turbines, capacity_kw)
        standing = np.where(reporting > 0, (~np.isnan(held_kw)).mean(axis=1), 0)
        values = np.nansum(held_kw, axis=1) / np.where(standing > 0, standing, np.nan)
    enough = standing >= least
    if partial := np.count_nonzero(enough & (reporting < 1)):
        notes.warn(
            f"in {counted(partial, 'interval')}, silent turbines are estimated from the rest"
        )
    if too_few := np.count_nonzero(~enough & (reporting > 0)):
        notes.warn(
            f"{counted(too_few, 'interval')} read as missing: "
            f"fewer than {least:.0%} of the turbines reported (see --min-reporting)"
        )
    return np.where(enough, values, np.nan), reporting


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


def check(series: Series, options: ReadOptions, notes: Notes) -> None:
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
    may_freeze = values > diagnosis.IDLE_SHARE * (capacity_kw or np.nanmax(np.abs(values)))
    may_freeze &= values < diagnosis.FULL_POWER_SHARE * ceiling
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
