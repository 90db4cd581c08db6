"""From turbines to the farm."""

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.errors import InputError
from streamcast.ingest.files import vocabulary
from streamcast.ingest.files.notes import Notes, counted, listed, quoted
from streamcast.ingest.files.power import Readings
from streamcast.ingest.summary import IDLE_SHARE
from streamcast.times import DAY, format_time

_RARE_SHARE = 0.01
_ESTABLISHED_SECONDS = DAY // 2
"""A turbine with a shorter run of rows has more likely fallen silent than changed its name."""
_SIZE_TOLERANCE = 1.15
"""By what factor an estimate of the farm may be off, once many rows have shown the sizes."""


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
    if not kept.all():
        notes.warn(
            f"left out the rows of {listed(list(names[~kept]))}: "
            "that is a total, or has too few rows to be a turbine"
        )
    if files[0].turbines_in_columns:
        is_known = ~np.isnan(np.concatenate([file.values for file in files]))
        empty = kept & ~np.isin(np.arange(len(keys)), turbine[is_known])
        if empty.any() and (kept & ~empty).any():
            notes.warn(
                f"left out of the sum, for having no value at all: {listed(list(names[empty]))}"
            )
            kept &= ~empty
    turbine = np.where(kept, np.cumsum(kept) - 1, -1)[turbine]
    times = np.concatenate([file.times for file in files])
    return _with_successors_joined(list(names[kept]), turbine, times, notes)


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


def warn_of_latecomers(
    turbines: Array, names: list[str], start: int, step_seconds: int, notes: Notes
) -> None:
    """A file cannot tell a turbine that was silent from one that was not yet built."""
    waits = np.isfinite(turbines).argmax(axis=0) * step_seconds
    if late := [name for name, wait in zip(names, waits, strict=True) if wait >= waits.min() + DAY]:
        notes.warn(
            f"{listed(late)}: no value at first, and estimated from the other turbines; if the "
            f"farm grew, use only the history from {format_time(start + int(waits.max()))} on"
        )


def mean_of_reporting(turbines: Array) -> Array:
    count = np.count_nonzero(~np.isnan(turbines), axis=1)
    mean: Array = np.nansum(turbines, axis=1) / np.where(count, count, np.nan)
    return mean


def without_unsound_estimates(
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
    assumed = mean_of_reporting(np.where(standing, sizes, np.nan))
    actual = mean_of_reporting(sizes)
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


def combine(
    turbines: Array, summed: bool, least: float, notes: Notes, capacity_kw: float | None = None
) -> tuple[Array, Array]:
    """The farm's values, and the share that reported. A silent turbine does as the others do."""
    reporting = standing = (~np.isnan(turbines)).mean(axis=1)
    values = mean_of_reporting(turbines)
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
