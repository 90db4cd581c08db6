"""Finds the regular grid that a history's times lie on."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import limits
from streamcast.ingest.files.notes import Notes, counted
from streamcast.times import DAY, MINUTE, format_duration, format_time

_USUAL_STEPS = MINUTE * np.array([1, 2, 5, 10, 15, 20, 30, 60])
_JITTER = 0.05
"""How far a stamp may be from the grid, as a share of the step."""
_ON_GRID_SHARE = 0.9
_STRAY_GAP = 31 * DAY
_CHANGED_STEP_RUN = 24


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
    known = np.unique(times)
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


def gaps_between(times: Indices, turbine: Indices) -> Indices:
    """From each of a turbine's times to its next."""
    order = np.lexsort((times, turbine))
    gaps: Indices = np.diff(times[order])
    return gaps.compress((gaps > 0) & (np.diff(turbine[order]) == 0))


def find_spacing(times: Indices, turbine: Indices) -> Spacing:
    gaps = gaps_between(times, turbine)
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
    for step in _USUAL_STEPS:
        gaps = np.where(np.abs(gaps - step) <= 2 * _JITTER * step, step, gaps)
    return gaps


def refuse_changed_step(times: Indices, step_seconds: int) -> None:
    """Averages over intervals of two lengths cannot share a grid."""
    known = np.unique(times)
    gaps = _without_jitter(np.diff(known))
    edges = np.flatnonzero(np.diff(gaps, prepend=-1, append=-1))
    for first in edges[:-1][np.diff(edges) >= _CHANGED_STEP_RUN]:
        if gaps[first] != step_seconds and gaps[first] in _USUAL_STEPS:
            raise InputError(
                f"the step is {format_duration(int(gaps[first]))} from {format_time(known[first])} "
                f"but {format_duration(step_seconds)} elsewhere; give the parts one at a time"
            )


def count_intervals(starts: Indices, step_seconds: int, turbines: int) -> int:
    count = int(starts.max() - starts.min()) // step_seconds + 1
    span = f"the times from {format_time(starts.min())} to {format_time(starts.max())}"
    if count > limits.MAX_INTERVALS or count * turbines > limits.MAX_VALUES:
        raise InputError(
            f"{span} make {count:,} intervals of {format_duration(step_seconds)} for "
            f"{counted(turbines, 'turbine')}; the limits are {limits.MAX_INTERVALS:,} intervals "
            f"and {limits.MAX_VALUES:,} values"
        )
    if count > 100_000 and count > 100 * len(starts):
        raise InputError(f"{span} have only {counted(len(starts), 'row')}; check the dates")
    return count
