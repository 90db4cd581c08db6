"""The regular grid that a history's times lie on, with one value for each interval and turbine."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, counted
from streamcast.times import DAY, MINUTE, format_duration, format_time

MAX_INTERVALS = 5_000_000
MAX_VALUES = 20_000_000
"""Intervals times turbines."""

_USUAL_STEPS = MINUTE * np.array([1, 2, 5, 10, 15, 20, 30, 60])
_JITTER = 0.05
"""How far a stamp may be from the grid, as a share of the step."""
_ON_GRID_SHARE = 0.9
_STRAY_GAP = 31 * DAY
_CHANGED_STEP_RUN = 24
_FAR_STEP_RATIO = 4


@dataclass(frozen=True, slots=True)
class Spacing:
    step_seconds: int
    phase_seconds: int = 0
    regular: bool = True
    """If not, the readings are spot samples at any times, to be averaged over each step."""

    def snap(self, times: Indices) -> tuple[Indices, Mask]:
        """Each time's place on the grid, and whether it is close enough to count."""
        step = self.step_seconds
        if not self.regular:
            return times - times % step, np.ones(len(times), bool)
        error = (times - self.phase_seconds + step // 2) % step - step // 2
        return times - error, np.abs(error) <= _JITTER * step


def find_strays(times: Indices, notes: Notes) -> Mask:
    """A few times far before or after the rest, as from a clock that was reset."""
    known = _in_order(times)
    if len(known) < 3:
        return np.zeros(len(times), bool)
    gaps = np.diff(known)
    earlier = np.arange(1, len(known))
    later = len(known) - earlier
    stretch = np.minimum(earlier, later) * np.quantile(gaps, 0.25, method="lower")
    far = gaps > np.maximum(_STRAY_GAP, 1000 * stretch)
    first = known[1:][far & (earlier < later)].max(initial=known[0])
    last = known[:-1][far & (earlier > later)].min(initial=known[-1])
    strays: Mask = (times < first) | (times > last)
    if 2 * strays.sum() > len(times):
        strays[:] = False
    if strays.any():
        notes.warn(
            f"left out {counted(strays.sum(), 'row')} far from all others in time, "
            f"the first at {format_time(times[strays][0])}"
        )
    return strays


def _in_order(times: Indices) -> Indices:
    """Each once. Asked for counts, numpy sorts, which is many times quicker here than its hash."""
    return np.unique(times, return_counts=True)[0]


def gaps_between(times: Indices, turbine: Indices) -> Indices:
    """From each of a turbine's times to its next."""
    order = np.lexsort((times, turbine))
    gaps: Indices = np.diff(times[order])
    return gaps.compress((gaps > 0) & (np.diff(turbine[order]) == 0))


def find_spacing(times: Indices, gaps: Indices) -> Spacing:
    if not len(gaps):
        raise InputError(
            "all rows have the same time, so the step is unknown; check --time-column, "
            "which takes DATE,TIME where those are two columns"
        )
    steps, counts = np.unique(_without_jitter(gaps), return_counts=True)
    for place in np.argsort(-counts, kind="stable")[:3]:
        step = int(steps[place])
        # Any times at all lie on a grid of one second.
        if counts[place] < 0.2 * len(gaps) or (step < MINUTE and counts[place] < 0.6 * len(gaps)):
            continue
        for phase in (0, int(np.quantile(times % step, 0.5, method="lower"))):
            spacing = Spacing(step, phase)
            if spacing.snap(times)[1].mean() >= _ON_GRID_SHARE:
                return spacing
    fitting = _USUAL_STEPS[np.quantile(gaps, 0.9, method="lower") <= _USUAL_STEPS]
    return Spacing(int(fitting.min(initial=_USUAL_STEPS[-1])), regular=False)


def _without_jitter(gaps: Indices) -> Indices:
    if not len(uneven := np.flatnonzero(~np.isin(gaps, _USUAL_STEPS))):
        return gaps
    gaps, near = gaps.copy(), gaps[uneven]
    for step in _USUAL_STEPS:
        near = np.where(np.abs(near - step) <= 2 * _JITTER * step, step, near)
    gaps[uneven] = near
    return gaps


def row_lengths(times: Indices, step_seconds: int, is_energy: bool, is_end: bool) -> Indices | None:
    """How long each row lasts, if the step changes somewhere.

    Missing rows look like a longer step, so it must last. A few hours among quarter hours are
    unlikely to be chance, though, and as energy they would be four times too large.
    """
    sign = -1 if is_end else 1
    known = _in_order(sign * times)
    gaps = _without_jitter(np.diff(known))
    edges = np.flatnonzero(np.diff(gaps, prepend=-1, append=-1))
    spacing, runs = gaps[edges[:-1]], np.diff(edges)
    is_far = np.maximum(spacing, step_seconds) >= _FAR_STEP_RATIO * np.minimum(
        spacing, step_seconds
    )
    is_told = (
        is_energy
        & is_far
        & (runs > 1)
        & (known[edges[:-1]] % np.minimum(spacing, 30 * MINUTE) == 0)
    )
    is_step = np.isin(spacing, _USUAL_STEPS) & ((runs >= _CHANGED_STEP_RUN) | is_told)
    if not (is_step & (spacing != step_seconds)).any():
        return None
    is_step |= (spacing == step_seconds) & (runs > 1)
    latest = np.maximum.accumulate(np.where(is_step, np.arange(len(runs)), is_step.argmax()))
    lengths = np.minimum(gaps, np.repeat(spacing[latest], runs))
    of_rows: Indices = np.r_[lengths, lengths[-1]][np.searchsorted(known, sign * times)]
    return of_rows


def count_intervals(starts: Indices, step_seconds: int, turbines: int) -> int:
    count = int(starts.max() - starts.min()) // step_seconds + 1
    span = f"the times from {format_time(starts.min())} to {format_time(starts.max())}"
    if count > MAX_INTERVALS or count * turbines > MAX_VALUES:
        raise InputError(
            f"{span} make {count:,} intervals of {format_duration(step_seconds)} for "
            f"{counted(turbines, 'turbine')}; the limits are {MAX_INTERVALS:,} intervals "
            f"and {MAX_VALUES:,} values"
        )
    if count > 100_000 and count > 100 * len(starts):
        raise InputError(f"{span} have only {counted(len(starts), 'row')}; check the dates")
    return count


def filled(
    starts: Indices,
    turbine: Indices,
    values: Array,
    width: int,
    spacing: Spacing,
    condition: str,
    notes: Notes,
) -> list[Array]:
    """For each column of `values`, an array of shape (intervals, turbines)."""
    step = spacing.step_seconds
    size = count_intervals(starts, step, width) * width
    slots = (starts - starts.min()) // step * width + turbine
    if not spacing.regular:
        return [_averaged(slots, column, size).reshape(-1, width) for column in values.T]
    columns, conflicts = zip(*(agreed(slots, column, size) for column in values.T), strict=True)
    _report(slots, starts, conflicts[0], condition, notes)
    if others := np.count_nonzero(np.any(conflicts, axis=0) & ~conflicts[0]):
        notes.warn(f"{counted(others, 'conflicting repeat')} in the other columns read as missing")
    return [column.reshape(-1, width) for column in columns]


def agreed(slots: Indices, values: Array, size: int, tolerance: float = 1e-6) -> tuple[Array, Mask]:
    """Each slot's value, and where its rows disagree. Those are NaN: either may be wrong."""
    low, high = np.full(size, np.nan), np.full(size, np.nan)
    if np.bincount(slots).max(initial=0) <= 1:
        low[slots] = values
        return low, np.zeros(size, bool)
    np.fmin.at(low, slots, values)
    np.fmax.at(high, slots, values)
    conflicts = ~np.isclose(low, high, rtol=tolerance, equal_nan=True)
    return np.where(conflicts, np.nan, low), conflicts


def _averaged(slots: Indices, values: Array, size: int) -> Array:
    known = ~np.isnan(values)
    counts = np.bincount(slots[known], minlength=size)
    means: Array = np.bincount(slots[known], values[known], size) / np.where(counts, counts, np.nan)
    return means


def _report(slots: Indices, starts: Indices, conflicts: Mask, condition: str, notes: Notes) -> None:
    rows = np.bincount(slots, minlength=len(conflicts))
    if count := np.count_nonzero(conflicts):
        first = format_time(starts[conflicts[slots]].min())
        if 2 * count > np.count_nonzero(rows):
            raise InputError(
                f"most times have several different values, as {first} does. If they are of "
                f"several plants, choose yours with --where {condition}. If all are turbines of "
                "your farm, give --turbine-column, or --file-per-turbine if each has its file. "
                "If the time of day has its own column, give --time-column DATE,TIME"
            )
        notes.warn(
            f"{counted(count, 'conflicting repeat')} read as missing: "
            f"the same time stands again with another value, first at {first}"
        )
    if copies := int((rows[~conflicts & (rows > 1)] - 1).sum()):
        notes.tell(f"repeats: left out {counted(copies, 'row')} that the file has twice")
