"""From one or more history files to a series on a regular grid."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import lcm
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import energy, farm, grid, power, source, vocabulary
from streamcast.ingest.files.notes import NoTableError, Notes, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.power import Readings, Side
from streamcast.ingest.files.table import table_in
from streamcast.ingest.series import Series
from streamcast.times import HOUR, format_duration, format_time


def read_history(paths: Sequence[Path], options: ReadOptions) -> Series:
    """The files as one history. No value is ever filled in from another interval."""
    notes = Notes()
    files = _read_all(paths, options, notes)
    try:
        return _assemble(files, options, notes)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}" if len(paths) == 1 else str(error)) from None


def _read_all(paths: Sequence[Path], options: ReadOptions, notes: Notes) -> list[Readings]:
    files: list[Readings] = []
    origins: dict[str, list[str]] = {}  # Each note, and the files that gave it.
    rows = 0
    for path in paths:
        try:
            for name, readings, own in _read_path(path, options, notes):
                files.append(readings)
                for line in dict.fromkeys(own.lines):
                    origins.setdefault(line, []).append(name)
                if (rows := rows + len(readings.times)) > source.MAX_CELLS:
                    raise InputError(f"the files are over the limit of {source.MAX_CELLS:,} values")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    for line, names in origins.items():
        others = f" and {counted(len(names) - 1, 'other file')}" if len(names) > 1 else ""
        is_of_one = line.startswith("warning") and len(files) > 1
        notes.tell(f"{line} (in {names[0]}{others})" if is_of_one else line)
    return files


def _read_path(
    path: Path, options: ReadOptions, notes: Notes
) -> Iterator[tuple[str, Readings, Notes]]:
    read: list[str] = []
    passed_over: dict[str, NoTableError] = {}
    for member, content in source.files_in(path, options.member):
        own = Notes()
        if member is None:
            yield str(path), power.read_readings(table_in(content, options, own), str(path)), own
            return
        name = f"{quoted(member, whole=True)} of {path}"
        try:
            yield name, power.read_readings(table_in(content, options, own), name), own
            read.append(member)
        except NoTableError as error:
            passed_over[member] = error.with_traceback(None)
        except InputError as error:
            raise InputError(
                f"{quoted(member)}: {error}. To read only some of the zip's files, give --member"
            ) from None
    if passed_over:
        member, cause = next(iter(passed_over.items()))
        if not read:
            raise InputError(f"{quoted(member)}: {cause}")
        notes.warn(f"left out {listed(list(passed_over))} of {path}; in the first, {cause}")
    notes.tell(f"zip: {counted(len(read), 'file')} read: {listed(read)}")


def _assemble(files: list[Readings], options: ReadOptions, notes: Notes) -> Series:
    if not any(np.isfinite(file.values).any() for file in files):
        raise InputError("every value is missing; check --power-column")
    names, turbine = farm.number_turbines(files, notes)
    times = np.concatenate([file.times for file in files])
    kept = (turbine >= 0) & ~grid.find_strays(times, notes)
    spacing, lengths = _common_spacing(files, times, np.where(kept, turbine, -1), options, notes)
    step = spacing.step_seconds
    is_end = _for_rows(files, [file.stamped_end for file in files])
    starts, on_grid = spacing.snap(times - is_end * (step if spacing.regular else 1))
    if lengths is not None:
        on_grid = step % lengths == 0
    if (off_grid := kept & ~on_grid).any():
        notes.warn(
            f"left out {counted(off_grid.sum(), 'row')} between the steps of "
            f"{format_duration(step)}, the first at {format_time(times[off_grid][0])}"
        )
    if not (kept := kept & on_grid).any():
        raise InputError(f"no row fits a step of {format_duration(step)}; check --file-step")
    if lengths is None and spacing.regular:
        lengths = np.broadcast_to(step, len(times))
    turbine = np.where(kept, turbine, -1)
    values, kept, is_counter = _as_quantity(files, turbine, lengths, options, notes)
    start = int(starts[kept].min())
    found = list(dict.fromkeys(side for file in files for side in file.sides))
    columns = np.column_stack([values, *(_side_of_all(files, side) for side in found)])
    each, *others = grid.filled(
        starts[kept], turbine[kept], columns[kept], len(names), spacing, files[0].condition, notes
    )
    beside = {
        side: farm.side_of_farm(side, other, side in files[0].farm_sides)
        for side, other in zip(found, others, strict=True)
    }
    series = replace(
        farm.from_turbines(Series(start, step, each), files, names, options, notes),
        wind_ms=beside.get(power.WIND),
        weather_ms=beside.get(power.WEATHER),
        available_kw=beside.get(power.AVAILABLE),
        curtailed=beside.get(power.CURTAILED),
        further={side.role: beside[side] for side in found if side.holds == "number"},
        counted=is_counter,
    )
    farm.check(series, options, notes)
    count, missing = len(series.values), np.isnan(series.values).sum()
    notes.tell(
        f"{counted(count, 'interval')} of {format_duration(step)} from {format_time(start)} "
        f"to {format_time(start + step * count)}, {missing:,} missing"
    )
    return replace(series, notes=tuple(notes.lines))


def _side_of_all(files: list[Readings], side: Side) -> Array:
    return np.concatenate(
        [file.sides.get(side, np.full(len(file.times), np.nan)) for file in files]
    )


def _for_rows(files: list[Readings], of_files: list[bool]) -> Mask:
    return np.repeat(of_files, [len(file.times) for file in files])


def _common_spacing(
    files: list[Readings], times: Indices, turbine: Indices, options: ReadOptions, notes: Notes
) -> tuple[grid.Spacing, Indices | None]:
    """With each row's own length, where the step changes. `turbine` is -1 for no row."""
    kept = turbine >= 0
    gaps = grid.gaps_between(times[kept], turbine[kept])
    spacing = grid.find_spacing(times[kept], gaps)
    usual = spacing.step_seconds if spacing.regular else int(np.median(gaps))
    is_energy = any(file.is_energy for file in files)
    lengths = grid.row_lengths(times, usual, is_energy, files[0].stamped_end)
    if lengths is not None:
        return grid.Spacing(_chosen_step(times, lengths, options, notes), regular=False), lengths
    if not spacing.regular:
        notes.warn(
            "the times are not evenly spaced: the rows are taken as spot samples, "
            f"and averaged over each {format_duration(spacing.step_seconds)}"
        )
    elif spacing.phase_seconds:
        notes.warn(
            f"the intervals start {format_duration(spacing.phase_seconds)} after whole steps "
            "of UTC, so they cannot be forecast at their own step; check --timezone, "
            "or export at a shorter step"
        )
    return spacing, None


def _chosen_step(times: Indices, lengths: Indices, options: ReadOptions, notes: Notes) -> int:
    """An hour's mean is never spread over its quarters, where it would be known too early."""
    order = np.argsort(times)
    changed = order[(lengths[order] != lengths[order[0]]).argmax()]
    before, after = int(lengths[order[0]]), int(lengths[changed])
    change = (
        f"the step is {format_duration(after)} from {format_time(times[changed])} "
        f"but {format_duration(before)} before"
    )
    if not (step := options.file_step_seconds):
        raise InputError(
            f"{change}; give --file-step {format_duration(lcm(before, after))} to average all "
            f"rows to that, or --file-step {format_duration(min(before, after))} to read only those"
        )
    notes.tell(f"{change}; the rows are averaged over each {format_duration(step)}")
    return step


def _as_quantity(
    files: list[Readings],
    turbine: Indices,
    lengths: Indices | None,
    options: ReadOptions,
    notes: Notes,
) -> tuple[Array, Mask, bool]:
    """Each row's kW or m/s, the rows that name an interval, and whether they are a counter's.

    Spot samples have no `lengths`.
    """
    kept = turbine >= 0
    values = np.concatenate([file.values for file in files])
    values[_for_rows(files, [file.is_share for file in files])] /= turbine.max() + 1
    is_energy = _for_rows(files, [file.is_energy for file in files]) & kept
    if not is_energy.any():
        return values, kept, False
    if lengths is None:
        raise InputError("the times are not evenly spaced, so energy cannot be turned into power")
    times = np.concatenate([file.times for file in files])
    groups = [np.flatnonzero(is_energy & (turbine == one)) for one in np.unique(turbine[is_energy])]
    readings = [energy.in_order(times[rows], values[rows])[1] for rows in groups]
    step = int(lengths[kept].max())
    label = next(file.label for file in files if file.is_energy)
    ends = _for_rows(files, [file.stamped_end for file in files])
    if not energy.is_counter(readings, step, vocabulary.names_counter(label), options, notes):
        notes.tell(f"power: {label} for each interval")
        stated = np.concatenate([file.lengths for file in files])
        values = np.where(is_energy, values * (HOUR / lengths), values)
        for rows in groups:
            own = np.where(ends[rows], -times[rows], times[rows])
            is_longer = energy.longer_rows(own, values[rows], lengths[rows], stated[rows], notes)
            values[rows[is_longer]] = np.nan
        return values, kept, False
    notes.tell(f"power: the rise from each time to the next of the counter {label}")
    for rows in groups:
        own = times[rows]
        values[rows] = energy.counted_power(
            own, values[rows], ends[rows], step, options.capacity_kw, notes
        )
        # A counter has one reading more than it has intervals.
        kept[rows] = own != np.where(ends[rows], own.min(), own.max())
    return values, kept, bool(is_energy[kept].all())
