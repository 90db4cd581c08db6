"""From turbines to the farm."""

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.errors import InputError
from streamcast.ingest.files import vocabulary
from streamcast.ingest.files.notes import Notes, counted, listed
from streamcast.ingest.files.readings import Readings
from streamcast.times import DAY, format_time

_RARE_SHARE = 0.01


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
        notes.warn(f"left out the rows of {listed(list(names[~kept]))}: a total, or a stray name")
    return list(names[kept]), np.where(kept, np.cumsum(kept) - 1, -1)[turbine]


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


def combine(turbines: Array, summed: bool, least: float, notes: Notes) -> tuple[Array, Array]:
    """The farm's values, and the share that reported. A silent turbine does as the others do."""
    reporting = (~np.isnan(turbines)).mean(axis=1)
    values = mean_of_reporting(turbines)
    if summed:
        values = np.where(reporting > 0, np.nansum(turbines, axis=1), np.nan)
        values /= np.where(reporting > 0, reporting, 1)
    enough = reporting >= least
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
