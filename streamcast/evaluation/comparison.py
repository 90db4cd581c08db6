"""Several models' backtests on the same forecasts, and the tests of their differences."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from streamcast.arrays import Array, Mask
from streamcast.engine.scores import ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation.scoring import Backtest
from streamcast.evaluation.significance import PairTest, RankTest, diebold_mariano, rank_test
from streamcast.times import WEEK

Blocks = Literal["files", "months"]


def on_common_samples(backtests: Mapping[str, Backtest]) -> dict[str, Backtest]:
    """No model gains from leaving out a hard forecast."""
    # `outcomes` is cached: asking a copy keeps it from staying in memory with the original.
    unscored = np.any([np.isnan(replace(one).outcomes) for one in backtests.values()], axis=0)
    return {
        model: replace(one, mean=np.where(unscored, np.nan, one.mean))
        for model, one in backtests.items()
    }


def squared_errors(backtest: Backtest) -> Array:
    """For each issue time, the mean over its scored leads, in shares of capacity; else NaN."""
    squares = ((backtest.mean - backtest.outcomes) / backtest.settings.capacity) ** 2
    counts = np.count_nonzero(~np.isnan(squares), axis=1)
    means: Array = np.nansum(squares, axis=1) / np.where(counts, counts, np.nan)
    return means


def pair_test(first: Backtest, second: Backtest) -> PairTest | None:
    """Diebold-Mariano on squared error over all leads."""
    return diebold_mariano(squared_errors(first) - squared_errors(second), first.mean.shape[1])


@dataclass(frozen=True)
class FileComparison:
    name: str
    backtests: dict[str, Backtest]
    """By model, on common samples. Their quantiles, which are large, have been dropped."""
    calibration: dict[str, ErrorSums]
    """For those models that gave quantiles, the sums that show their calibration."""

    @property
    def settings(self) -> ForecastSettings:
        return next(iter(self.backtests.values())).settings

    @property
    def errors(self) -> dict[str, ErrorSums]:
        return {model: backtest.errors for model, backtest in self.backtests.items()}

    @cached_property
    def pair_tests(self) -> dict[str, PairTest | None]:
        """The first model against each of the others."""
        (_, first), *others = self.backtests.items()
        return {model: pair_test(first, other) for model, other in others}

    def block_errors(self, blocks: Blocks) -> list[Array]:
        """Each model's mean squared error, in the file, or in each month with a week scored."""
        squares = np.array([squared_errors(backtest) for backtest in self.backtests.values()])
        scored: Mask = ~np.isnan(squares[0])
        if blocks == "files":
            return [squares[:, scored].mean(axis=1)]
        issued_at = next(iter(self.backtests.values())).issued_at
        months = issued_at.astype("datetime64[s]").astype("datetime64[M]")
        by_month = (scored & (months == month) for month in np.unique(months))
        least = WEEK // self.settings.step_seconds
        return [squares[:, rows].mean(axis=1) for rows in by_month if rows.sum() >= least]


@dataclass(frozen=True)
class Comparison:
    files: list[FileComparison]
    blocks: Blocks
    """What the models are ranked within."""
    uses_future: bool
    """True under the published protocol."""

    @property
    def models(self) -> list[str]:
        return list(self.files[0].backtests)

    @property
    def notes(self) -> list[str]:
        """What the runs assumed, for every output to show."""
        backtests = (one for file in self.files for one in file.backtests.values())
        return list(dict.fromkeys(note for one in backtests for note in one.notes))

    @cached_property
    def block_errors(self) -> Array:
        """Shape (blocks, models)."""
        rows = [row for file in self.files for row in file.block_errors(self.blocks)]
        return np.array(rows).reshape(-1, len(self.models))

    @cached_property
    def ranks(self) -> RankTest | None:
        """In the order of `models`. None with fewer than two blocks."""
        return rank_test(self.block_errors) if len(self.block_errors) > 1 else None
