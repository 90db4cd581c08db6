"""Complete ensemble EMD with adaptive noise (Torres et al. 2011)."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.emd import Emd
from streamcast.decompose.signals import checked_copy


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
