"""Empirical mode decomposition (Huang et al. 1998)."""

from dataclasses import dataclass

from streamcast.arrays import Array
from streamcast.decompose.interface import Backend
from streamcast.decompose.reference import emd_signal_modes
from streamcast.decompose.sifting import sift
from streamcast.decompose.signals import checked_copy, with_remainder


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
            modes = emd_signal_modes(signal, self.components - 1, self.siftings)
            return with_remainder(modes, signal)
        return sift(signal, self.components, self.siftings)
