"""From energy to power: each interval's own energy, or the differences of a counter."""

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.counter import Count, CounterScreen, counter_power
from streamcast.ingest.files import grid
from streamcast.ingest.files.notes import Notes, counted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.plausibility import MOST_SHARE
from streamcast.times import HOUR, format_time

_TELLING_RISES = 24
_STRAY_FALL_SHARE = 0.01
_RISES_PER_RESET = 5
_RUN_BACK_SHARE = 0.05
"""Of a large rise. A net meter runs back by no more while the farm is on standby."""
_LONGEST_STEPS = 1.5


def is_counter(
    readings: list[Array], step_seconds: int, is_named: bool, options: ReadOptions, notes: Notes
) -> bool:
    """`readings` has each turbine's kWh in order of time. `is_named` if the header says so."""
    if options.energy:
        return options.energy == "counter"
    before = np.concatenate([kwh[:-1] for kwh in readings])
    change = np.concatenate([np.diff(kwh) for kwh in readings])
    if not (rises := np.count_nonzero(change > 0)):
        return False
    is_reset = change < -before / 2
    run_back = _RUN_BACK_SHARE * np.quantile(change[change > 0], 0.9)
    # Energy in each interval falls as often as it rises, and by as much.
    falls = np.count_nonzero((change < -run_back) & ~is_reset)
    resets = np.count_nonzero(is_reset & (change < -run_back))
    if falls > _STRAY_FALL_SHARE * rises or resets > max(1, rises / _RISES_PER_RESET):
        return False
    most_kwh = MOST_SHARE * (options.capacity_kw or np.inf) * step_seconds / HOUR
    if is_named or np.median(before) > most_kwh:
        return True
    is_likely = rises >= _TELLING_RISES or (rises > 2 and np.median(before) > 100 * change.max())
    if is_likely:
        notes.warn(
            "the energy only rises, as a meter's total does, so it is read as a counter; "
            "if each value is its own interval's, give --energy interval"
        )
    elif rises > 3 and not resets:
        notes.warn("the energy only rises; if it is a meter's total, give --energy counter")
    return bool(is_likely)


def longer_rows(
    times: Indices, power_kw: Array, lengths: Indices, stated: Array, notes: Notes
) -> Mask:
    """Lone rows that hold the energy of the gap after them too, such as an hour among quarters.

    The file's ends show them where it has any (`stated` lengths), and otherwise their size does.
    For times that end their intervals, give them negated.
    """
    order = np.argsort(times, kind="stable")
    start, length, kw = times[order], lengths[order], np.abs(power_kw[order])
    span = np.diff(start, append=start[-1] + HOUR)
    around_kw = np.fmax(np.r_[np.nan, kw[:-1]], np.r_[kw[1:], np.nan])
    fills_hour = (span == HOUR) & (start % (HOUR // 2) == 0) & (span > 2 * length)
    looks_longer = fills_hour & (kw > np.sqrt(span / length) * around_kw)
    looks_longer[-1] &= kw[-1] > np.fmax.reduce(kw[:-1], initial=0)  # No gap speaks for it.
    is_stated = np.minimum(stated[order], span) >= 2 * length
    is_longer: Mask = np.where(np.isnan(stated[order]), looks_longer, is_stated)[np.argsort(order)]
    if is_longer.any():
        notes.warn(
            f"{counted(is_longer.sum(), 'row')} with the energy of a longer time than the others "
            f"read as missing, the first at {format_time(np.abs(times[is_longer]).min())}"
        )
    return is_longer


def in_order(times: Indices, kwh: Array) -> tuple[Indices, Array]:
    """One turbine's readings: each time once, without those that are missing or in conflict."""
    instants, slots = np.unique(times, return_inverse=True)
    agreed, _ = grid.agreed(slots, kwh, len(instants), tolerance=0)
    known = ~np.isnan(agreed)
    return instants[known], agreed[known]


def counted_power(
    times: Indices,
    kwh: Array,
    stamped_end: Mask,
    step_seconds: int,
    capacity_kw: float | None,
    notes: Notes,
) -> Array:
    """For each of one turbine's rows, the kW of the interval that the row's time names."""
    instants, counts_kwh = in_order(times, kwh)
    longest_seconds = _LONGEST_STEPS * step_seconds
    rates_kw = np.diff(counts_kwh) * HOUR / np.diff(instants)
    if capacity_kw is None:
        rising_kw = rates_kw[(rates_kw > 0) & (counts_kwh[:-1] != 0)]  # A zero may be a dropout.
        capacity_kw = 2 * np.quantile(rising_kw, 0.95, method="lower") if len(rising_kw) else 1.0
    screen = CounterScreen(float(capacity_kw))
    counts = (
        count._replace(kwh=np.nan) if screen.objection(count) else count
        for count in map(Count, instants.tolist(), counts_kwh.tolist())
    )
    spans = list(counter_power(counts, float(capacity_kw), longest_seconds))
    from_time = {begin: kw for begin, _, kw in spans}
    until_time = {end: kw for _, end, kw in spans}
    paired = instants[:-1][np.diff(instants) <= longest_seconds].tolist()
    if unknown := [begin for begin in paired if begin not in from_time]:
        where = f"{counted(len(unknown), 'interval')}, the first at {format_time(unknown[0])}"
        if 2 * len(unknown) > len(paired):
            raise InputError(
                f"the counter falls, or rises by more than the farm can make, in {where}; "
                "check --unit, --energy, --flip-sign and the capacity"
            )
        notes.warn(f"a reset or a jump of the counter hides the energy of {where}")
    rows = zip(times.tolist(), stamped_end.tolist(), strict=True)
    return np.array([(until_time if end else from_time).get(time, np.nan) for time, end in rows])
