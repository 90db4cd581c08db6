"""vmdpy and EMD-signal, guarded against their faults. Both are slow to import, so that waits."""

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import NumericalError

_SHORTEST_SIGNAL = 4
# vmdpy keeps 500 complex iterates of the mirrored signal for each mode, and for the multiplier.
_VMDPY_BYTES_PER_VALUE = 500 * 2 * 16
_MOST_BYTES = 2e9


def vmdpy_modes(
    signal: Array, centres: Array, alpha: float, tau: float, tolerance: float
) -> tuple[Array, Array]:
    """The modes of a finite signal and their centres, from evenly spread `centres`."""
    from vmdpy import VMD

    if len(signal) < _SHORTEST_SIGNAL or np.ptp(signal) < np.sqrt(tolerance):
        # vmdpy would divide by an empty mode's power, or stop at once and return zeros.
        modes = np.zeros((len(centres), len(signal)))
        modes[0] = signal
        return modes, centres
    if (needed := _VMDPY_BYTES_PER_VALUE * len(signal) * (len(centres) + 1)) > _MOST_BYTES:
        raise NumericalError(
            f"vmdpy needs {needed / 1e9:.1f} GB for {len(signal)} samples; use the compiled backend"
        )
    # It drops the newest sample of an odd length, so repeat the oldest.
    padding = len(signal) % 2
    even = np.pad(signal, (padding, 0), mode="edge")
    with np.errstate(all="ignore"):
        modes, _, history = VMD(even, alpha, tau, len(centres), DC=False, init=1, tol=tolerance)
    return _finite(modes[:, padding:], "vmdpy"), _finite(history[-1], "vmdpy")


def emd_signal_modes(signal: Array, count: int, siftings: int) -> Array:
    """Exactly `count` modes of a finite signal, of which EMD-signal may find fewer or none."""
    from PyEMD import EMD

    modes = np.zeros((count, len(signal)))
    spread = np.ptp(signal)
    if count and spread and len(signal) >= _SHORTEST_SIGNAL:
        emd = EMD(FIXE=siftings)
        with np.errstate(all="ignore"):
            # Its thresholds are absolute, and would end a calm week's decomposition early.
            emd.emd(signal / spread, max_imf=count)
        found = emd.get_imfs_and_residue()[0]
        modes[: len(found)] = found * spread
    return _finite(modes, "EMD-signal")


def _finite(values: Array, library: str) -> Array:
    if not np.isfinite(values).all():
        raise NumericalError(f"{library} found no finite modes")
    return values
