"""Empirical mode decomposition, and its ensembles of noisy copies.

EMD is Huang et al. 1998, FEEMD is Wang et al. 2014, and CEEMDAN is Torres et al. 2011.
"""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import IndexMatrix, IndexVector, Matrix, Vector, kernel
from streamcast.decompose.interface import (
    SHORTEST_FOR_REFERENCE,
    Backend,
    checked_copy,
    finite_modes,
    with_remainder,
)


@kernel
def _find_extrema(signal: Vector, maxima: IndexVector, minima: IndexVector) -> tuple[int, int]:
    """Write their positions from index 1 on, and count them. A plateau counts at its middle."""
    peaks = troughs = level_since = 0
    rose = fell = False
    previous = signal[0]
    for i, value in enumerate(signal):
        if value != previous:
            rises = value > previous
            # Always write and only sometimes advance: a branch here is mispredicted half the time.
            middle = (level_since + i - 1) >> 1
            maxima[np.uint64(peaks + 1)] = minima[np.uint64(troughs + 1)] = middle
            peaks += rose & (not rises)
            troughs += fell & rises
            rose, fell, level_since = rises, not rises, i
        previous = value
    return peaks, troughs


@kernel
def _subtract_half_envelope(
    signal: Vector, knots: IndexVector, extrema: int, side: float, scratch: Matrix, out: Vector
) -> None:
    """The envelope is a natural cubic spline; `side` is 1 for the upper one and -1 for the lower.

    At each end it keeps the height of the nearest extremum, unless the signal lies beyond that.
    """
    height, slope, upper, curvature = scratch[0], scratch[1], scratch[2], scratch[3]
    last = extrema + 1
    knots[0], knots[last] = 0, len(signal) - 1
    for k in range(last + 1):
        height[k] = signal[knots[k]]
    if side * height[1] > side * height[0]:
        height[0] = height[1]
    if side * height[extrema] > side * height[last]:
        height[last] = height[extrema]
    for k in range(last):
        slope[k] = (height[k + 1] - height[k]) / (knots[k + 1] - knots[k])

    # The Thomas algorithm, for a sixth of the second derivative at each knot.
    upper[0] = curvature[0] = curvature[last] = 0.0
    for k in range(1, last):
        before, after = knots[k] - knots[k - 1], knots[k + 1] - knots[k]
        pivot = 1.0 / (2.0 * (before + after) - before * upper[k - 1])
        upper[k] = after * pivot
        curvature[k] = (slope[k] - slope[k - 1] - before * curvature[k - 1]) * pivot
    for k in range(last - 1, 0, -1):
        curvature[k] -= upper[k] * curvature[k + 1]

    for k in range(last):
        width = knots[k + 1] - knots[k]
        constant, quadratic = height[k], 3.0 * curvature[k]
        linear = slope[k] - width * (2.0 * curvature[k] + curvature[k + 1])
        cubic = (curvature[k + 1] - curvature[k]) / width
        for t in range(width):
            # An unsigned index spares the check for a negative one, and lets the loop vectorise.
            at = np.uint64(knots[k] + t)
            out[at] -= 0.5 * (constant + t * (linear + t * (quadratic + t * cubic)))
    out[knots[last]] -= 0.5 * height[last]


@kernel
def _sift_into(
    signal: Vector, siftings: int, rows: Matrix, knots: IndexMatrix, scratch: Matrix
) -> None:
    residue, before = rows[-1], scratch[4]
    for i in range(len(signal)):
        residue[i] = signal[i]
    for row in range(len(rows) - 1):
        mode = rows[row]
        peaks, troughs = _find_extrema(residue, knots[0], knots[1])
        if peaks + troughs < 3:
            return
        for i in range(len(signal)):
            mode[i] = residue[i]
        for _ in range(siftings):
            for i in range(len(signal)):
                before[i] = mode[i]
            _subtract_half_envelope(before, knots[0], peaks, 1.0, scratch, mode)
            _subtract_half_envelope(before, knots[1], troughs, -1.0, scratch, mode)
            peaks, troughs = _find_extrema(mode, knots[0], knots[1])
            if peaks + troughs < 3:
                break
        for i in range(len(signal)):
            residue[i] -= mode[i]


def sift(signal: Array, components: int, siftings: int) -> Array:
    """Modes from fastest to slowest, zeros once the signal has no more, and last the residue."""
    # Allocating here and not in compiled code halves the time that compiling takes.
    rows = np.zeros((components, len(signal)))
    knots = np.empty((2, len(signal) + 2), dtype=np.int64)
    _sift_into(signal, siftings, rows, knots, np.empty((5, len(signal))))
    return rows


@dataclass(frozen=True, slots=True)
class Emd:
    """Modes from fastest to slowest, zeros where the signal has no more, and last the residue."""

    components: int = 8
    siftings: int = 10
    """A fixed number, so that a row holds much the same band from one window to the next."""
    backend: Backend = "compiled"

    def decompose(self, signal: Array) -> Array:
        signal = checked_copy(signal)
        if self.backend == "reference":
            modes = _emd_signal_modes(signal, self.components - 1, self.siftings)
            return with_remainder(modes, signal)
        return sift(signal, self.components, self.siftings)


@dataclass(frozen=True, slots=True)
class Feemd:
    """Modes from fastest to slowest, and last the residue."""

    components: int = 8
    siftings: int = 10
    trials: int = 50
    noise: float = 0.2
    """Its standard deviation, as a share of the signal's."""
    seed: int = 0

    def decompose(self, signal: Array) -> Array:
        signal = checked_copy(signal)
        emd, rng = Emd(self.components, self.siftings), np.random.default_rng(self.seed)
        total, noise = np.zeros((self.components, len(signal))), np.zeros_like(signal)
        for trial in range(self.trials):
            # In opposite pairs the noise cancels, and none of it is left for the residue.
            noise = -noise if trial % 2 else rng.normal(0, self.noise * signal.std(), len(signal))
            total += emd.decompose(signal + noise)
        return with_remainder(total[:-1] / self.trials, signal)


@dataclass(frozen=True, slots=True)
class Ceemdan:
    """Modes from fastest to slowest, zeros where the signal has no more, and last the residue."""

    components: int = 8
    siftings: int = 10
    trials: int = 20
    noise: float = 0.2
    """The white noise's standard deviation, as a share of that of what is still to be split."""
    seed: int = 0

    def decompose(self, signal: Array) -> Array:
        residue = checked_copy(signal)
        rows = np.zeros((self.components, len(residue)))
        noise = np.random.default_rng(self.seed).standard_normal((self.trials, len(residue)))
        added = noise.copy()
        for stage in range(self.components - 1):
            if not self._first_modes(residue[None]).any():
                break
            if stage:
                # The first stage adds white noise, and each later one that noise's next mode.
                added = self._first_modes(noise)
                noise -= added
            copies = residue + self.noise * residue.std() * added
            rows[stage] = self._first_modes(copies).mean(axis=0)
            residue -= rows[stage]
        rows[-1] = residue
        return rows

    def _first_modes(self, signals: Array) -> Array:
        emd = Emd(components=2, siftings=self.siftings)
        return np.array([emd.decompose(signal)[0] for signal in signals])


def _emd_signal_modes(signal: Array, count: int, siftings: int) -> Array:
    """Exactly `count` modes of a finite signal, of which EMD-signal may find fewer or none."""
    from PyEMD import EMD

    modes = np.zeros((count, len(signal)))
    spread = np.ptp(signal)
    if count and spread and len(signal) >= SHORTEST_FOR_REFERENCE:
        emd = EMD(FIXE=siftings)
        with np.errstate(all="ignore"):
            # Its thresholds are absolute, and would end a calm week's decomposition early.
            emd.emd(signal / spread, max_imf=count)
        found = emd.get_imfs_and_residue()[0]
        modes[: len(found)] = found * spread
    return finite_modes(modes, "EMD-signal")
