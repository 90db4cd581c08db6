"""Searches a model's parameters on the early part of a history, and judges them on the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from math import inf, isnan, nan
from typing import Any, Literal

import numpy as np
from pydantic import ValidationError

from streamcast.arrays import Array
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.evaluation.backtest import Backtest, count_intervals, run_backtest
from streamcast.evaluation.compare import Farm
from streamcast.evaluation.comparison import on_common_samples, pair_test
from streamcast.evaluation.significance import SIGNIFICANCE, PairTest
from streamcast.evaluation.tune_space import Candidate, Space, search_space
from streamcast.evaluation.workers import Progress, Workers
from streamcast.ingest.series import Series
from streamcast.learners.ihgwosca import minimise
from streamcast.models.published.recipe import Recipe
from streamcast.times import DAY, format_duration, format_time

Verdict = Literal["better", "within_chance", "not_better"]

_LEAST_AGENTS, _MOST_AGENTS = 4, 10
_GENERATIONS = 5
_ROUNDING = 1e-9


@dataclass(frozen=True, slots=True)
class Periods:
    """The first window only warms up. Validation follows, and then the final period."""

    validation_from: int
    final_from: int
    end: int


@dataclass(frozen=True, slots=True)
class Skills:
    """RMSE skill over persistence, as a mean over the leads."""

    defaults: float
    tuned: float


@dataclass(frozen=True, slots=True)
class Tuning:
    best: Candidate
    periods: Periods
    validation: Skills
    final: Skills
    test: PairTest | None
    """The tuned model against the defaults, in the final period."""
    notes: tuple[str, ...]
    scored_forecasts: tuple[int, int] = (0, 0)
    """How many the skills rest on, in the validation and in the final period."""

    @property
    def verdict(self) -> Verdict:
        if not all(one.tuned > one.defaults + _ROUNDING for one in (self.validation, self.final)):
            return "not_better"
        is_clear = self.test and self.test.statistic < 0 and self.test.p_value < SIGNIFICANCE
        return "better" if is_clear else "within_chance"


def split_periods(series: Series, settings: ForecastSettings, final_share: float) -> Periods:
    step = settings.step_seconds
    start = series.start // step * step
    validation_from = start + settings.window_seconds + step
    end = start + step * count_intervals(series, step)
    final_from = end - round(final_share * (end - validation_from) / step) * step
    least = max(DAY, 2 * settings.horizon_seconds)
    if min(final_from - validation_from, end - final_from) < least:
        raise InputError(
            f"the history is too short to tune on: its first "
            f"{format_duration(settings.window_seconds)} only warm the model up, and then the "
            f"search and the final check need {format_duration(least)} each; give more history"
        )
    return Periods(validation_from, final_from, end)


def count_steps(series: Series, settings: ForecastSettings, periods: Periods, budget: int) -> int:
    """The progress that `tune` reports in all."""
    searched = count_intervals(between(series, end=periods.final_from), settings.step_seconds)
    return (budget + 1) * searched + 2 * count_intervals(series, settings.step_seconds)


def between(series: Series, start: float = -inf, end: float = inf) -> Series:
    rows = (series.starts >= start) & (series.starts < end)
    parts = {field.name: getattr(series, field.name) for field in fields(series)}
    columns: dict[str, Any] = {
        name: part[rows] for name, part in parts.items() if isinstance(part, np.ndarray)
    }
    further = {name: column[rows] for name, column in series.further.items()}
    return replace(series, start=int(series.starts[rows][0]), further=further, **columns)


def tune(
    farm: Farm,
    recipes: Mapping[str, Recipe],
    periods: Periods,
    budget: int,
    workers: Workers,
) -> Tuning:
    """The search runs exactly `budget` backtests, on a series that ends before the final period."""
    space = search_space(farm.settings, recipes)
    defaults = Candidate(farm.settings, recipes, "")
    searched = replace(farm, series=between(farm.series, end=periods.final_from))
    default_validation, default_final = workers.run(
        [
            partial(_backtest, defaults, searched, periods.validation_from),
            partial(_backtest, defaults, farm, periods.final_from),
        ]
    )
    for backtest in (default_validation, default_final):
        if isnan(backtest.errors.mean_skill):
            raise InputError(
                f"nothing can be scored from {format_time(backtest.score_from)} to "
                f"{format_time(backtest.issued_at[-1])}: the values are missing or constant"
            )
    loss = partial(_loss, space, searched, periods.validation_from)
    start = np.array([tunable.share for tunable in space.tunables])
    optimum = minimise(
        loss,
        np.zeros(len(start)),
        np.ones(len(start)),
        budget=budget,
        seed=farm.settings.seed,
        agents=min(max(budget // _GENERATIONS, _LEAST_AGENTS), _MOST_AGENTS),
        start=start,
        map_over=lambda _, pack: workers.run([partial(loss, shares) for shares in pack]),
    )
    best = space.candidate(optimum.position)
    [tuned_final] = workers.run([partial(_backtest, best, farm, periods.final_from)])
    final = on_common_samples({"defaults": default_final, "tuned": tuned_final})
    return Tuning(
        best,
        periods,
        validation=Skills(default_validation.errors.mean_skill, 1 - optimum.value),
        final=Skills(*(backtest.errors.mean_skill for backtest in final.values())),
        test=pair_test(final["tuned"], final["defaults"]),
        notes=default_final.notes,
        scored_forecasts=(default_validation.scored_forecasts, final["tuned"].scored_forecasts),
    )


def _backtest(
    candidate: Candidate, farm: Farm, score_from: int, progress: Progress | None
) -> Backtest:
    backtest = run_backtest(
        farm.series,
        candidate.settings,
        candidate.recipes,
        score_from=score_from,
        progress=progress,
        min_reporting=farm.min_reporting,
        weather=farm.weather,
    )
    return replace(backtest, quantiles=None)


def _loss(
    space: Space, farm: Farm, score_from: int, shares: Array, progress: Progress | None = None
) -> float:
    try:
        backtest = _backtest(space.candidate(shares), farm, score_from, progress)
    except (InputError, ValidationError):
        return nan  # Parameters that are each in range may still not go together.
    return 1 - backtest.errors.mean_skill
