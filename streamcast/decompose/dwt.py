"""The discrete wavelet transform, which halves only the slowest band again."""

from streamcast.arrays import Array
from streamcast.decompose.wavelets import WaveletBands


class Dwt(WaveletBands):
    """The approximation, then `components - 1` details from slowest to fastest."""

    @property
    def levels(self) -> int:
        return self.components - 1

    def _split_fast_half(self, coefficients: Array, levels: int) -> Array:
        return coefficients[None]
