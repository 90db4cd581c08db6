"""From the readings of one or more files to a series on a regular grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import grid, plausibility, repeats, turbines
from streamcast.ingest.files.notes import Notes, counted, listed
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.readings import Readings, read_file
from streamcast.ingest.series import Series
from streamcast.times import HOUR, format_duration, format_time


def read_history(paths: Sequence[Path], options: ReadOptions) -> Series:
    """The files as one history. No value is ever filled in from another interval."""
    notes = Notes()
    files = [_read_named(path, options, notes, alone=len(paths) == 1) for path in paths]
    try:
        return _assemble(files, options, notes)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}" if len(paths) == 1 else str(error)) from None


def _read_named(path: Path, options: ReadOptions, notes: Notes, alone: bool) -> Readings:
    own = Notes()
    try:
        readings = read_file(path, options, own)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for line in own.lines:
        if line.startswith("warning") and not alone:
            notes.tell(f"{line} (in {path})")
        elif line not in notes.lines:
            notes.tell(line)
    return readings


def _assemble(files: list[Readings], options: ReadOptions, notes: Notes) -> Series:
    if not any(np.isfinite(file.values[:, 0]).any() for file in files):
        raise InputError("every value is missing; check --power-column")
    names, turbine = turbines.number_turbines(files, notes)
    times = np.concatenate([file.times for file in files])
    kept = (turbine >= 0) & ~grid.find_strays(times, notes)
    spacing = _common_spacing(files, times[kept], turbine[kept], notes)
    step = spacing.step_seconds
    starts, on_grid = spacing.snap(np.concatenate([_starts(file, spacing) for file in files]))
    if (off_grid := kept & ~on_grid).any():
        notes.warn(
            f"left out {counted(off_grid.sum(), 'row')} between the steps of "
            f"{format_duration(step)}, the first at {format_time(times[off_grid][0])}"
        )
    kept &= on_grid
    values = np.concatenate([_as_power(file, step, notes) for file in files])
    start = int(starts[kept].min())
    cube = _fill(starts[kept], turbine[kept], values[kept], len(names), spacing, notes)

    each, is_power = cube[0], options.quantity == "power"
    if is_power and options.capacity_kw:
        each = plausibility.without_spikes(each, options.capacity_kw, notes)
    farm, reporting = turbines.combine(each, is_power, options.min_reporting, notes)
    if np.isnan(farm).all():
        raise InputError("no interval has a usable value; check the columns and --min-reporting")
    plausibility.warn_of_sign(farm, notes)
    by_turbine = len(names) > 1
    if by_turbine:
        notes.tell(f"{len(names)} turbines {'summed' if is_power else 'averaged'}: {listed(names)}")
        turbines.warn_of_latecomers(each, names, start, step, notes)
    notes.tell(
        f"{counted(len(farm), 'interval')} of {format_duration(step)} from {format_time(start)} "
        f"to {format_time(start + step * len(farm))}, {np.isnan(farm).sum():,} missing"
    )
    return Series(
        start,
        step,
        farm,
        wind_ms=turbines.mean_of_reporting(cube[1]) if options.wind_column else None,
        weather_ms=turbines.mean_of_reporting(cube[2]) if options.weather_column else None,
        turbines=each if by_turbine else None,
        reporting=reporting if by_turbine else None,
        notes=tuple(notes.lines),
    )


def _common_spacing(
    files: list[Readings], times: Indices, turbine: Indices, notes: Notes
) -> grid.Spacing:
    spacing = grid.find_spacing(times, turbine)
    if spacing.regular:
        grid.refuse_changed_step(times, spacing.step_seconds)
        if spacing.phase_seconds:
            notes.warn(
                f"the intervals start {format_duration(spacing.phase_seconds)} after whole steps "
                "of UTC; for forecasts, each counts as the step that it starts in, so every time "
                "in a forecast, its issue time too, reads that much earlier than it is"
            )
        return spacing
    grid.refuse_changed_step(times, int(np.median(grid.gaps_between(times, turbine))))
    if any(file.is_energy for file in files):
        raise InputError("the times are not evenly spaced, so energy cannot be turned into power")
    notes.warn(
        "the times are not evenly spaced: the rows are taken as spot samples, "
        f"and averaged over each {format_duration(spacing.step_seconds)}"
    )
    return spacing


def _starts(file: Readings, spacing: grid.Spacing) -> Indices:
    if not file.stamped_end:
        return file.times
    return file.times - (spacing.step_seconds if spacing.regular else 1)


def _as_power(file: Readings, step_seconds: int, notes: Notes) -> Array:
    if not file.is_energy:
        return file.values
    plausibility.warn_of_counter(file.values[file.turbine == 0, 0], notes)
    return file.values * (HOUR / step_seconds, 1, 1)


def _fill(
    starts: Indices,
    turbine: Indices,
    values: Array,
    width: int,
    spacing: grid.Spacing,
    notes: Notes,
) -> list[Array]:
    """For each column of `values`, an array of shape (intervals, turbines)."""
    step = spacing.step_seconds
    size = grid.count_intervals(starts, step, width) * width
    slots = (starts - starts.min()) // step * width + turbine
    if not spacing.regular:
        return [repeats.averaged(slots, column, size).reshape(-1, width) for column in values.T]
    filled, conflicts = zip(
        *(repeats.agreed(slots, column, size) for column in values.T), strict=True
    )
    _report_repeats(slots, starts, conflicts[0], notes)
    if others := np.count_nonzero((conflicts[1] | conflicts[2]) & ~conflicts[0]):
        notes.warn(f"{counted(others, 'conflicting repeat')} of a wind speed read as missing")
    return [column.reshape(-1, width) for column in filled]


def _report_repeats(slots: Indices, starts: Indices, conflicts: Mask, notes: Notes) -> None:
    rows = np.bincount(slots, minlength=len(conflicts))
    if count := np.count_nonzero(conflicts):
        first = format_time(starts[conflicts[slots]].min())
        if 2 * count > np.count_nonzero(rows):
            raise InputError(
                f"most times have several different values, as {first} does; give "
                "--turbine-column if each turbine has its rows, --file-per-turbine if it has its "
                "file, or --time-column DATE,TIME if the time of day has its own column"
            )
        notes.warn(
            f"{counted(count, 'conflicting repeat')} read as missing: "
            f"the same time stands again with another value, first at {first}"
        )
    if copies := int((rows[~conflicts & (rows > 1)] - 1).sum()):
        notes.tell(f"repeats: {counted(copies, 'row')} with nothing new left out")
