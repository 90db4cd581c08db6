"""Checks that values can be what they are taken for."""

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, counted
from streamcast.ingest.plausibility import LEAST_SHARE, MOST_SHARE

_SPIKE_SHARE = 0.05
_TINY_PEAK_SHARE = 0.002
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
    )
    beyond = np.count_nonzero((farm_kw < least_kw) | (farm_kw > most_kw))
    # A calm is as small as megawatts taken for kilowatts, but hovers at or below zero.
    tiny = farm_kw.max() < _TINY_PEAK_SHARE * capacity_kw and np.median(farm_kw) > 0
    if tiny or beyond > max(2, _SPIKE_SHARE * len(farm_kw)):
        raise InputError(mismatch)
    if spikes.any():
        notes.warn(f"{counted(spikes.sum(), 'value')} impossible at this capacity read as missing")
    return plausible_kw


def warn_of_sign(farm_kw: Array, notes: Notes) -> None:
    known = farm_kw[~np.isnan(farm_kw)]
    if len(known) >= _TELLING_INTERVALS and known.min() < -10 * known.max():
        notes.warn("the power is mostly negative; if that is production, give --flip-sign")


def warn_of_counter(energy: Array, notes: Notes) -> None:
    changes = np.diff(energy[~np.isnan(energy)])
    if np.count_nonzero(changes > 0) >= _TELLING_INTERVALS and (changes >= 0).mean() > 0.99:
        notes.warn(
            "the energy only rises, as a meter's total does, but is read as each interval's own; "
            "choose another with --power-column"
        )
