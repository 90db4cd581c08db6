"""Variational mode decomposition (Dragomiretskiy and Zosso 2014)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, long_kernel
from streamcast.decompose.interface import (
    SHORTEST_FOR_REFERENCE,
    Backend,
    checked_copy,
    finite_modes,
    passing_filter,
    with_remainder,
)
from streamcast.errors import NumericalError

# vmdpy keeps 500 complex iterates of the mirrored signal for each mode, and for the multiplier.
_VMDPY_BYTES_PER_VALUE = 500 * 2 * 16
_MOST_BYTES = 2e9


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
        signal = checked_copy(signal)
        if self.backend == "reference":
            return self._modes_and_centres(signal)[1]
        return np.sort(_gains(_mirrored_spectrum(signal), *self._parameters())[1])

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
        solve = _vmdpy_modes if self.backend == "reference" else _compiled_modes
        modes, centres = solve(signal, *self._parameters())
        order = np.argsort(centres, kind="stable")
        return modes[order], centres[order]

    def _parameters(self) -> tuple[Array, float, float, float]:
        spread_evenly = np.linspace(0, 0.5, self.components - 1, endpoint=False)
        return spread_evenly, self.alpha, self.tau, self.tolerance


def _compiled_modes(
    signal: Array, centres: Array, alpha: float, tau: float, tolerance: float
) -> tuple[Array, Array]:
    spectrum = _mirrored_spectrum(signal)
    gains, centres = _gains(spectrum, centres, alpha, tau, tolerance)
    return np.fft.irfft(gains * spectrum)[:, : len(signal)], centres


def _mirrored_spectrum(signal: Array) -> NDArray[np.complex128]:
    return np.fft.rfft(np.concatenate([signal, signal[::-1]]))


def _gains(
    spectrum: NDArray[np.complex128], centres: Array, alpha: float, tau: float, tolerance: float
) -> tuple[Array, Array]:
    """Each mode's share of the spectrum at each frequency, and its centre."""
    length = 2 * (len(spectrum) - 1)
    power, frequencies = np.abs(spectrum) ** 2 / length, np.arange(len(spectrum)) / length
    gains = np.zeros((len(centres), len(power)))
    unclaimed, multiplier = np.ones_like(power), np.zeros_like(power)
    _iterate(frequencies, power, alpha, tau, tolerance, centres, gains, unclaimed, multiplier)
    return gains, centres


MOST_ITERATIONS = 498
"""The iterate that vmdpy returns at its limit of 500. With dual ascent, many signals get there."""


@long_kernel
def _iterate(
    frequencies: Vector,
    power: Vector,
    alpha: float,
    tau: float,
    tolerance: float,
    centres: Vector,
    gains: Matrix,
    unclaimed: Vector,
    multiplier: Vector,
) -> None:
    """Update the last four in place. `gains` and `multiplier` start at 0, and `unclaimed` at 1.

    `unclaimed` is what the modes leave of the signal, plus the Lagrange multiplier. At each
    frequency every update is linear in the signal's spectrum. So the iteration runs on each mode's
    real gain, weighted by the signal's power, and keeps no complex number and no history.
    """
    for _ in range(MOST_ITERATIONS):
        change = 0.0
        for mode in range(len(centres)):
            gain, centre = gains[mode], centres[mode]
            energy = moment = 0.0
            for i in range(len(power)):
                offset = frequencies[i] - centre
                available = unclaimed[i] + gain[i]
                updated = available / (1.0 + alpha * offset * offset)
                step = updated - gain[i]
                change += power[i] * step * step
                gain[i], unclaimed[i] = updated, available - updated
                mode_power = power[i] * updated * updated
                energy += mode_power
                moment += mode_power * frequencies[i]
            if energy > 0.0:
                centres[mode] = moment / energy
        if change <= tolerance:
            return
        if tau:
            for i in range(len(power)):
                ascent = 0.5 * tau * (unclaimed[i] - multiplier[i])
                multiplier[i] += ascent
                unclaimed[i] += ascent


def _vmdpy_modes(
    signal: Array, centres: Array, alpha: float, tau: float, tolerance: float
) -> tuple[Array, Array]:
    """The modes of a finite signal and their centres, from evenly spread `centres`."""
    from vmdpy import VMD

    if len(signal) < SHORTEST_FOR_REFERENCE or np.ptp(signal) < np.sqrt(tolerance):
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
    return finite_modes(modes[:, padding:], "vmdpy"), finite_modes(history[-1], "vmdpy")
