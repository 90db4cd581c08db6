"""From the readings of one or more files to a series on a regular grid."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import energy, grid, plausibility, repeats, sides, turbines, vocabulary
from streamcast.ingest.files.gathering import read_all
from streamcast.ingest.files.notes import Notes, counted, listed
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.readings import Readings
from streamcast.ingest.series import Series
from streamcast.times import HOUR, format_duration, format_time


def read_history(paths: Sequence[Path], options: ReadOptions) -> Series:
    """The files as one history. No value is ever filled in from another interval."""
    notes = Notes()
    files = read_all(paths, options, notes)
    try:
        return _assemble(files, options, notes)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}" if len(paths) == 1 else str(error)) from None


def _assemble(files: list[Readings], options: ReadOptions, notes: Notes) -> Series:
    if not any(np.isfinite(file.values).any() for file in files):
        raise InputError("every value is missing; check --power-column")
    names, turbine = turbines.number_turbines(files, notes)
    times = np.concatenate([file.times for file in files])
    kept = (turbine >= 0) & ~grid.find_strays(times, notes)
    spacing = _common_spacing(times[kept], turbine[kept], notes)
    step = spacing.step_seconds
    starts, on_grid = spacing.snap(np.concatenate([_starts(file, spacing) for file in files]))
    if (off_grid := kept & ~on_grid).any():
        notes.warn(
            f"left out {counted(off_grid.sum(), 'row')} between the steps of "
            f"{format_duration(step)}, the first at {format_time(times[off_grid][0])}"
        )
    kept &= on_grid
    values, kept = _as_quantity(files, np.where(kept, turbine, -1), spacing, options, notes)
    start = int(starts[kept].min())
    found = list(dict.fromkeys(side for file in files for side in file.sides))
    columns = np.column_stack([values, *(_side_of_all(files, side) for side in found)])
    each, *others = repeats.filled(
        starts[kept], turbine[kept], columns[kept], len(names), spacing, files[0].condition, notes
    )
    beside = {
        side: sides.of_farm(side, other, side in files[0].farm_sides)
        for side, other in zip(found, others, strict=True)
    }
    series = replace(
        _of_farm(Series(start, step, each), files, names, options, notes),
        wind_ms=beside.get(sides.WIND),
        weather_ms=beside.get(sides.WEATHER),
        available_kw=beside.get(sides.AVAILABLE),
        curtailed=beside.get(sides.CURTAILED),
        further={side.role: beside[side] for side in found if side.holds == "number"},
    )
    plausibility.check_farm(series, options, notes)
    farm = series.values
    notes.tell(
        f"{counted(len(farm), 'interval')} of {format_duration(step)} from {format_time(start)} "
        f"to {format_time(start + step * len(farm))}, {np.isnan(farm).sum():,} missing"
    )
    return replace(series, notes=tuple(notes.lines))


def _of_farm(
    series: Series, files: list[Readings], names: list[str], options: ReadOptions, notes: Notes
) -> Series:
    """From a series whose values have a column for each turbine."""
    each = as_read = series.values
    is_power, in_columns = options.quantity == "power", files[0].turbines_in_columns
    if is_power:
        limits = {kw: sent for file in files for kw, sent in file.register_limits.items()}
        each = plausibility.without_register_limits(each, limits, options.capacity_kw, notes)
    if is_power and options.capacity_kw:
        each = plausibility.without_spikes(each, options.capacity_kw, notes)
    refused = np.where(np.isnan(each), as_read, np.nan)
    if is_power and len(names) > 1:
        each = turbines.without_unsound_estimates(each, in_columns, options.capacity_kw, notes)
    farm, reporting = turbines.combine(
        each, is_power, options.min_reporting, notes, options.capacity_kw
    )
    if np.isnan(farm).all():
        raise InputError("no interval has a usable value; check the columns and --min-reporting")
    series = replace(series, values=farm, refused=None if np.isnan(refused).all() else refused)
    if len(names) == 1:
        return series
    notes.tell(f"{len(names)} turbines {'summed' if is_power else 'averaged'}: {listed(names)}")
    if not in_columns:
        turbines.warn_of_latecomers(each, names, series.start, series.step_seconds, notes)
    return replace(series, turbines=each, reporting=reporting)


def _side_of_all(files: list[Readings], side: sides.Side) -> Array:
    return np.concatenate(
        [file.sides.get(side, np.full(len(file.times), np.nan)) for file in files]
    )


def _common_spacing(times: Indices, turbine: Indices, notes: Notes) -> grid.Spacing:
    spacing = grid.find_spacing(times, turbine)
    if spacing.regular:
        grid.refuse_changed_step(times, spacing.step_seconds)
        if spacing.phase_seconds:
            notes.warn(
                f"the intervals start {format_duration(spacing.phase_seconds)} after whole steps "
                "of UTC, so they cannot be forecast at their own step; check --timezone, "
                "or export at a shorter step"
            )
        return spacing
    grid.refuse_changed_step(times, int(np.median(grid.gaps_between(times, turbine))))
    notes.warn(
        "the times are not evenly spaced: the rows are taken as spot samples, "
        f"and averaged over each {format_duration(spacing.step_seconds)}"
    )
    return spacing


def _starts(file: Readings, spacing: grid.Spacing) -> Indices:
    if not file.stamped_end:
        return file.times
    return file.times - (spacing.step_seconds if spacing.regular else 1)


def _as_quantity(
    files: list[Readings],
    turbine: Indices,
    spacing: grid.Spacing,
    options: ReadOptions,
    notes: Notes,
) -> tuple[Array, Mask]:
    """Each row's kW or m/s, and the rows that name an interval. `turbine` is -1 for no row."""

    def for_rows(of_files: list[bool]) -> Mask:
        return np.repeat(of_files, [len(file.times) for file in files])

    step, kept = spacing.step_seconds, turbine >= 0
    values = np.concatenate([file.values[:, 0] for file in files])
    values[for_rows([file.is_share for file in files])] /= turbine.max() + 1
    is_energy = for_rows([file.is_energy for file in files]) & kept
    if not is_energy.any():
        return values, kept
    if not spacing.regular:
        raise InputError("the times are not evenly spaced, so energy cannot be turned into power")
    times = np.concatenate([file.times for file in files])
    groups = [np.flatnonzero(is_energy & (turbine == one)) for one in np.unique(turbine[is_energy])]
    readings = [energy.in_order(times[rows], values[rows])[1] for rows in groups]
    label = next(file.label for file in files if file.is_energy)
    if not energy.is_counter(readings, step, vocabulary.names_counter(label), options, notes):
        notes.tell(f"power: {label} for each interval")
        return np.where(is_energy, values * (HOUR / step), values), kept
    notes.tell(f"power: the rise from each time to the next of the counter {label}")
    ends = for_rows([file.stamped_end for file in files])
    for rows in groups:
        own = times[rows]
        values[rows] = energy.counted_power(
            own, values[rows], ends[rows], step, options.capacity_kw, notes
        )
        # A counter has one reading more than it has intervals.
        kept[rows] = own != np.where(ends[rows], own.min(), own.max())
    return values, kept
