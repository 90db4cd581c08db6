"""Fast ensemble EMD (Wang et al. 2014): the mean of the EMDs of noisy copies."""

from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.emd import Emd
from streamcast.decompose.signals import checked_copy, with_remainder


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
