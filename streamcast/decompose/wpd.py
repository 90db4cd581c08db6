"""Wavelet packet decomposition, which halves every band again."""

from streamcast.arrays import Array
from streamcast.decompose.wavelets import WaveletBands


class Wpd(WaveletBands):
    """Bands of equal width from slowest to fastest. `components` is a power of two."""

    @property
    def levels(self) -> int:
        if self.components.bit_count() != 1:
            raise ValueError(f"components must be a power of two, not {self.components}")
        return self.components.bit_length() - 1

    def _split_fast_half(self, coefficients: Array, levels: int) -> Array:
        # Keeping every other sample of the faster half turns its spectrum around.
        return self._split(coefficients, levels)[::-1]
