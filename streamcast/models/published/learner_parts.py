"""The forms of a recipe's `learner` and `committee` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamcast.learners.adaboost import AdaBoostRt
from streamcast.learners.interface import Learner, Seed
from streamcast.learners.kelm import Kelm
from streamcast.learners.network import Network
from streamcast.learners.random_layer import NetworkKind
from streamcast.learners.trimmed import TrimmedCommittee
from streamcast.models.published.search import Search
from streamcast.section import Section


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
