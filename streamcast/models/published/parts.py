"""The forms of a recipe's tables: `decompose`, `lags`, `learner` and `committee`.

Each offers the candidate lags within `reach` steps, and chooses among them for one component.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
import pywt
from pydantic import Field, field_validator, model_validator

from streamcast.arrays import Array, Indices
from streamcast.decompose.emd import Ceemdan, Emd, Feemd
from streamcast.decompose.interface import Backend, Decomposer, SplitFirst
from streamcast.decompose.ssa import DominantParts, Ssa
from streamcast.decompose.vmd import Vmd
from streamcast.decompose.wavelets import Dwt, Wpd
from streamcast.learners.lags import gram_schmidt_ranking, phase_space, significant_lags, thinned
from streamcast.learners.networks import (
    AdaBoostRt,
    Kelm,
    Learner,
    Network,
    NetworkKind,
    Seed,
    TrimmedCommittee,
)
from streamcast.models.interface import Grid
from streamcast.section import Duration, Section, suggest
from streamcast.times import DAY


@dataclass(frozen=True, slots=True)
class Search:
    """The range that is worth searching, which is narrower than the range that is allowed."""

    low: float
    high: float
    logarithmic: bool = False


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
            raise ValueError(f"unknown wavelet {name!r}; {suggest(name, known)}")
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


MOST_LAGS_IN_SPAN = 144


class _Lags(Section):
    def choose(self, candidates: Indices, series: Array, origins: Indices) -> Indices:
        """`origins` are the positions in `series` whose next value may be learned from."""
        return candidates


class _Span(_Lags):
    span_seconds: Duration = Field(DAY, alias="span", gt=0)
    """How far back to look. Past 144 steps, the older lags are thinned to that number."""

    def candidates(self, grid: Grid, reach: int) -> Indices:
        return thinned(min(grid.steps(self.span_seconds), reach), MOST_LAGS_IN_SPAN)


class SpanLags(_Span):
    method: Literal["span"]
    """Every lag within a duration."""


class GramSchmidtLags(_Span):
    method: Literal["gram-schmidt"]
    """The lags within a duration that rank best by Gram-Schmidt orthogonalisation."""
    keep: Annotated[int, Search(5, 70)] = Field(20, ge=1, le=MOST_LAGS_IN_SPAN)
    """How many lags are kept."""

    def choose(self, candidates: Indices, series: Array, origins: Indices) -> Indices:
        inputs = series[origins[:, None] - candidates]
        return candidates[gram_schmidt_ranking(inputs, series[origins + 1], self.keep)]


class PacfLags(_Lags):
    method: Literal["pacf"]
    """The lags whose partial autocorrelation is outside the 95% band."""
    longest: Annotated[int, Search(4, 96)] = Field(48, ge=1, le=500)
    """The longest lag that is tested, in steps."""

    def candidates(self, grid: Grid, reach: int) -> Indices:
        return np.arange(min(self.longest, reach))

    def choose(self, candidates: Indices, series: Array, origins: Indices) -> Indices:
        return significant_lags(series, len(candidates))


class PhaseSpaceLags(_Lags):
    method: Literal["phase-space"]
    """Evenly spaced lags."""
    dimension: Annotated[int, Search(1, 40)] = Field(6, ge=1, le=500)
    """How many lags."""
    delay: Annotated[int, Search(1, 15)] = Field(1, ge=1, le=1440)
    """The steps between them."""

    def candidates(self, grid: Grid, reach: int) -> Indices:
        lags = phase_space(self.delay, self.dimension)
        return lags[lags < reach]


LagPart = Annotated[
    SpanLags | GramSchmidtLags | PacfLags | PhaseSpaceLags, Field(discriminator="method")
]


class NetworkPart(Section):
    method: NetworkKind
    """A network of sigmoid nodes with random weights."""
    nodes: Annotated[int, Search(5, 100)] = Field(25, ge=1, le=1000)
    """The size of the hidden layer."""
    ridge: Annotated[float, Search(1e-6, 100, logarithmic=True)] = Field(1e-4, ge=1e-8)
    """The penalty on the output weights."""
    rows: int = Field(5000, ge=10, le=100_000)
    """The most training rows. More are thinned evenly."""

    def build(self, seed: Seed) -> Learner:
        return Network(self.method, self.nodes, self.ridge, seed)


class KelmPart(Section):
    method: Literal["kelm"]
    """The kernel ELM."""
    c: Annotated[float, Search(1, 1000, logarithmic=True)] = Field(900, gt=0, le=1e8)
    """The inverse of the penalty on the output weights."""
    width: Annotated[float, Search(1, 1000, logarithmic=True)] = Field(130, ge=1e-6)
    """The Gaussian kernel's sigma squared."""
    rows: int = Field(1000, ge=10, le=5000)
    """The most training rows. More are thinned evenly. Time grows with the cube of this."""

    def build(self, seed: Seed) -> Learner:
        return Kelm(self.c, self.width)


class TrimmedPart(Section):
    method: Literal["trimmed"]
    """The mean of several learners, without the outliers."""
    size: int = Field(10, ge=1, le=100)
    """How many learners."""
    drop: int = Field(4, ge=0)
    """How many answers, the farthest from the mean, are left out."""

    @model_validator(mode="after")
    def _check_that_some_remain(self) -> Self:
        if self.drop >= self.size:
            raise ValueError(f"drop ({self.drop}) must be less than size ({self.size})")
        return self

    def build(self, members: list[Learner]) -> Learner:
        return TrimmedCommittee(members, self.drop)


class AdaBoostPart(Section):
    method: Literal["adaboost-rt"]
    """AdaBoost.RT with a self-adjusting threshold."""
    size: int = Field(20, ge=1, le=100)
    """How many learners."""
    threshold: Annotated[float, Search(0.02, 0.4)] = Field(0.2, gt=0)
    """The relative error above which a row at first counts as wrong."""

    def build(self, members: list[Learner]) -> Learner:
        return AdaBoostRt(members, self.threshold)


LearnerPart = Annotated[NetworkPart | KelmPart, Field(discriminator="method")]
CommitteePart = Annotated[TrimmedPart | AdaBoostPart, Field(discriminator="method")]
