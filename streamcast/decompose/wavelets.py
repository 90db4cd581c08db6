"""The discrete wavelet transform halves only the slowest band again, and wavelet packets all."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pywt

from streamcast.arrays import Array
from streamcast.decompose.interface import checked_copy, with_remainder

_IMPULSES_AT_ONCE = 32


@dataclass(frozen=True)
class WaveletBands(ABC):
    """Frequency bands from slowest to fastest, each rebuilt at the signal's own length."""

    components: int = 8
    wavelet: str = "db4"

    @property
    @abstractmethod
    def levels(self) -> int:
        """How many times the slowest band has been halved."""

    @abstractmethod
    def _split_fast_half(self, coefficients: Array, levels: int) -> Array:
        """The bands of the faster half, along a new first axis and from slowest to fastest."""

    def decompose(self, signal: Array) -> Array:
        return self._bands(checked_copy(signal))

    def edge_filter(self, signal: Array, taps: int, newest: int) -> Array:
        return _edge_filter(self, taps, newest).copy()

    def _bands(self, signals: Array) -> Array:
        # Padding the old end aligns the halving with the newest sample, whatever the length.
        padding = -signals.shape[-1] % 2**self.levels
        widths = [(0, 0)] * (signals.ndim - 1) + [(padding, 0)]
        bands = self._split(np.pad(signals, widths, mode="symmetric"), self.levels)
        # Some wavelets, such as dmey, do not rebuild a signal exactly.
        return with_remainder(bands[:-1, ..., padding:], signals)

    def _split(self, coefficients: Array, levels: int) -> Array:
        if not levels:
            return coefficients[None]
        slow, fast = pywt.dwt(coefficients, self.wavelet, "symmetric")
        halves = [
            pywt.idwt(self._split(slow, levels - 1), None, self.wavelet, "symmetric"),
            pywt.idwt(None, self._split_fast_half(fast, levels - 1), self.wavelet, "symmetric"),
        ]
        # An odd length comes back one sample too long.
        return np.concatenate(halves)[..., : coefficients.shape[-1]]


@lru_cache(maxsize=16)
def _edge_filter(bands: WaveletBands, taps: int, newest: int) -> Array:
    """Nothing adapts to the signal, so the responses to impulses are found once for all sites."""
    reach = min(taps, newest + pywt.Wavelet(bands.wavelet).dec_len * 2**bands.levels)
    weights = np.zeros((bands.components, newest, taps))
    for first in range(0, reach, _IMPULSES_AT_ONCE):
        impulses = np.eye(min(_IMPULSES_AT_ONCE, reach - first), reach, k=first)
        start = taps - reach + first
        responses = bands._bands(impulses)[..., -newest:]
        weights[..., start : start + len(impulses)] = responses.transpose(0, 2, 1)
    return weights


class Dwt(WaveletBands):
    """The approximation, then `components - 1` details from slowest to fastest."""

    @property
    def levels(self) -> int:
        return self.components - 1

    def _split_fast_half(self, coefficients: Array, levels: int) -> Array:
        return coefficients[None]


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
