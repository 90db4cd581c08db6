"""The tables of a recipe's `decompose` list."""

from abc import abstractmethod
from typing import Annotated, Literal

import pywt
from pydantic import Field, field_validator

from streamcast.decompose.ceemdan import Ceemdan
from streamcast.decompose.dwt import Dwt
from streamcast.decompose.emd import Emd
from streamcast.decompose.feemd import Feemd
from streamcast.decompose.interface import Backend, Decomposer
from streamcast.decompose.ssa import Ssa
from streamcast.decompose.stages import DominantParts, SplitFirst
from streamcast.decompose.vmd import Vmd
from streamcast.decompose.wpd import Wpd
from streamcast.models.published.search import Search
from streamcast.section import Section, nearest


class DominantPart(Section):
    embedding: int = Field(100, ge=2, le=1000)
    """The length of SSA's lagged vectors, in steps."""
    rank: Annotated[int, Search(1, 33)] = Field(21, ge=1, le=1000)
    """How many eigentriples of each mode are kept."""


class _Decomposition(Section):
    components: Annotated[int, Search(3, 11)] = Field(8, ge=2, le=32)
    """How many components there are, the remainder included."""
    split_first: "DecomposerPart | None" = None
    """A second decomposition, of the first component."""
    dominant: DominantPart | None = None
    """Keeps SSA's dominant part of each mode, and adds the rest to the last component."""

    def build(self, seed: int, backend: Backend) -> Decomposer:
        decomposer = self._first_stage(seed, backend)
        if self.split_first:
            decomposer = SplitFirst(decomposer, self.split_first.build(seed, backend))
        if self.dominant:
            decomposer = DominantParts(decomposer, self.dominant.embedding, self.dominant.rank)
        return decomposer

    @abstractmethod
    def _first_stage(self, seed: int, backend: Backend) -> Decomposer: ...


class _Sifted(_Decomposition):
    siftings: int = Field(10, ge=1, le=100)
    """How often each mode is sifted."""


class EmdPart(_Sifted):
    method: Literal["emd"]
    """Empirical mode decomposition."""

    def _first_stage(self, seed: int, backend: Backend) -> Decomposer:
        return Emd(self.components, self.siftings, backend)


class NoisyEmdPart(_Sifted):
    method: Literal["feemd", "ceemdan"]
    """EMD averaged over noisy copies."""
    trials: int = Field(20, ge=1, le=1000)
    """How many noisy copies."""
    noise: Annotated[float, Search(0.02, 0.5)] = Field(0.2, ge=0, le=2)
    """The noise's standard deviation, as a share of the signal's."""

    def _first_stage(self, seed: int, backend: Backend) -> Decomposer:
        ensemble = Feemd if self.method == "feemd" else Ceemdan
        return ensemble(self.components, self.siftings, self.trials, self.noise, seed)


class VmdPart(_Decomposition):
    method: Literal["vmd"]
    """Variational mode decomposition."""
    alpha: Annotated[float, Search(1, 2000, logarithmic=True)] = Field(2000, gt=0, le=1e6)
    """The penalty on a mode's bandwidth."""
    tau: Annotated[float, Search(0, 1)] = Field(0, ge=0, le=1)
    """The step of the dual ascent. At 0, the modes may leave noise to the remainder."""

    def _first_stage(self, seed: int, backend: Backend) -> Decomposer:
        return Vmd(self.components, self.alpha, self.tau, backend=backend)


class SsaPart(_Decomposition):
    method: Literal["ssa"]
    """Singular spectrum analysis."""
    embedding: Annotated[int, Search(8, 96)] = Field(24, ge=2, le=1000)
    """The length of a lagged vector, in steps."""

    def _first_stage(self, seed: int, backend: Backend) -> Decomposer:
        return Ssa(self.components, self.embedding)


class _Wavelets(_Decomposition):
    wavelet: str = "db4"
    """A discrete wavelet of PyWavelets."""

    @field_validator("wavelet")
    @classmethod
    def _check_wavelet(cls, name: str) -> str:
        known = pywt.wavelist(kind="discrete")
        if name not in known:
            raise ValueError(f"unknown wavelet {name!r}; did you mean {nearest(name, known)!r}?")
        return name


class DwtPart(_Wavelets):
    method: Literal["dwt"]
    """The discrete wavelet transform."""
    components: Annotated[int, Search(2, 8)] = Field(8, ge=2, le=12)
    """The number of levels, plus one."""

    def _first_stage(self, seed: int, backend: Backend) -> Decomposer:
        return Dwt(self.components, self.wavelet)


class WpdPart(_Wavelets):
    method: Literal["wpd"]
    """Wavelet packet decomposition."""
    components: Literal[2, 4, 8, 16, 32] = 8
    """Two to the power of the number of levels."""

    def _first_stage(self, seed: int, backend: Backend) -> Decomposer:
        return Wpd(self.components, self.wavelet)


DecomposerPart = Annotated[
    EmdPart | NoisyEmdPart | VmdPart | SsaPart | DwtPart | WpdPart, Field(discriminator="method")
]
