"""Variational mode decomposition (Dragomiretskiy and Zosso 2014)."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.interface import Backend
from streamcast.decompose.reference import vmdpy_modes
from streamcast.decompose.signals import checked_copy, passing_filter, with_remainder


@dataclass(frozen=True, slots=True)
class Vmd:
    """`components - 1` modes from slowest to fastest, and last what they leave."""

    components: int = 8
    alpha: float = 2000.0
    """The penalty on a mode's bandwidth."""
    tau: float = 0.0
    """The step of the dual ascent. At 0, the modes may leave noise out."""
    tolerance: float = 1e-7
    backend: Backend = "compiled"

    def decompose(self, signal: Array) -> Array:
        signal = checked_copy(signal)
        return with_remainder(self._modes_and_centres(signal)[0], signal)

    def centres(self, signal: Array) -> Array:
        """Each mode's centre frequency, in cycles for each sample."""
        return self._modes_and_centres(checked_copy(signal))[1]

    def edge_filter(self, signal: Array, taps: int, newest: int) -> Array:
        # With the centres held, the iteration settles where each mode's gain is inverse to its
        # penalty. Without dual ascent, the remainder takes a share too, at a penalty of 1.
        offsets = np.fft.rfftfreq(2 * taps) - self.centres(signal)[:, None]
        shares = 1 / (self.alpha * offsets**2 + 1e-12)
        responses = np.fft.irfft(shares / (shares.sum(axis=0) + (self.tau == 0)))
        outputs, inputs = np.arange(taps - newest, taps)[:, None], np.arange(taps)
        # Each input acts twice: where it is, and from its mirror image.
        modes = responses[:, outputs - inputs] + responses[:, outputs + inputs + 1]
        return with_remainder(modes, passing_filter(taps, newest))

    def _modes_and_centres(self, signal: Array) -> tuple[Array, Array]:
        solve = vmdpy_modes if self.backend == "reference" else _compiled_modes
        spread_evenly = np.linspace(0, 0.5, self.components - 1, endpoint=False)
        modes, centres = solve(signal, spread_evenly, self.alpha, self.tau, self.tolerance)
        order = np.argsort(centres, kind="stable")
        return modes[order], centres[order]


def _compiled_modes(
    signal: Array, centres: Array, alpha: float, tau: float, tolerance: float
) -> tuple[Array, Array]:
    from streamcast.decompose.vmd_iteration import iterate

    mirrored = np.concatenate([signal, signal[::-1]])
    spectrum = np.fft.rfft(mirrored)
    power = np.abs(spectrum) ** 2 / len(mirrored)
    frequencies = np.arange(len(power)) / len(mirrored)
    gains = np.zeros((len(centres), len(power)))
    unclaimed, multiplier = np.ones_like(power), np.zeros_like(power)
    iterate(frequencies, power, alpha, tau, tolerance, centres, gains, unclaimed, multiplier)
    return np.fft.irfft(gains * spectrum)[:, : len(signal)], centres
