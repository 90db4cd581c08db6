"""The forms of a recipe's `lags` table.

Each offers the candidate lags within `reach` steps, and chooses among them for one component.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from streamcast.arrays import Array, Indices
from streamcast.learners.lags import gram_schmidt_ranking, phase_space, significant_lags, thinned
from streamcast.models.interface import Grid
from streamcast.models.published.search import Search
from streamcast.section import Duration, Section
from streamcast.times import DAY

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
