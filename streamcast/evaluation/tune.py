"""Searches a model's parameters on the early part of a history, and judges them on the rest."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from math import inf, isnan, nan
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from streamcast.arrays import Array
from streamcast.engine.scores import mean_of_leads
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.evaluation.backtest import backtest_farm
from streamcast.evaluation.compare import on_common_samples, pair_test
from streamcast.evaluation.runner import Farm
from streamcast.evaluation.scoring import Backtest, Keep
from streamcast.evaluation.significance import PairTest
from streamcast.evaluation.summary import Summary, text_table
from streamcast.evaluation.workers import Progress, Workers
from streamcast.ingest.series import Series
from streamcast.learners.ihgwosca import minimise
from streamcast.models.catalog import recipes_used
from streamcast.models.published.parts import Search
from streamcast.models.published.recipe import Recipe
from streamcast.models.published.tuning import Tunable, as_toml, tunables, with_values
from streamcast.times import DAY, HOUR, format_duration, format_time

_LEAST_AGENTS, _MOST_AGENTS = 4, 10
_GENERATIONS = 5
_ROUNDING = 1e-9
_VERDICTS = {
    "better": "These settings beat the defaults in the final period, by more than chance.",
    "within_chance": "These settings do not clearly beat the defaults: the gain could be chance.",
    "not_better": "These settings do not beat the defaults. Keep the defaults.",
}


@dataclass(frozen=True, slots=True)
class Candidate:
    settings: ForecastSettings
    recipes: Mapping[str, Recipe]
    toml: str
    """What to paste into the settings file to get it."""


class OnlineSpace:
    """The durations that decide how `online` learns, searched in whole days or hours."""

    def __init__(self, settings: ForecastSettings, recipes: Mapping[str, Recipe]) -> None:
        self._settings, self._recipes = settings, recipes
        least_window_days = max(2, -(-2 * min(settings.horizon_seconds, 2 * DAY) // DAY))
        ranges = {
            "memory": (settings.memory_seconds, DAY, 7, 730),
            "refit": (settings.refit_seconds, HOUR, 1, 24),
            "window": (settings.window_seconds, DAY, least_window_days, 14),
        }
        self._unit_seconds = [unit for _, unit, _, _ in ranges.values()]
        self.tunables = [
            Tunable(key, seconds / unit, Search(low, high, logarithmic=True), integer=True)
            for key, (seconds, unit, low, high) in ranges.items()
        ]

    def candidate(self, shares: Array) -> Candidate:
        chosen = {
            tunable.key: format_duration(round(tunable.at(share)) * unit)
            for tunable, share, unit in zip(self.tunables, shares, self._unit_seconds, strict=True)
        }
        table = self._settings.model_dump(include=set(ForecastSettings.model_fields))
        lines = [f'{key} = "{duration}"' for key, duration in chosen.items()]
        where = "# Set these in the site's [[sites]] table, above its [[sites.inputs]]."
        settings = ForecastSettings.model_validate(table | chosen)
        return Candidate(settings, self._recipes, "\n".join([where, *lines]))


class RecipeSpace:
    def __init__(
        self, settings: ForecastSettings, recipes: Mapping[str, Recipe], recipe: Recipe
    ) -> None:
        self._settings, self._recipes, self._recipe = settings, recipes, recipe
        self.tunables = tunables(recipe)

    def candidate(self, shares: Array) -> Candidate:
        pairs = zip(self.tunables, shares.tolist(), strict=True)
        recipe = with_values(self._recipe, {one.key: one.at(share) for one, share in pairs})
        name = f"{self._settings.model}-tuned"
        while name in self._recipes:
            name += "-again"
        where = f"# Paste at the end of the settings file, and give the site: model = {name!r}"
        return Candidate(
            self._settings.model_copy(update={"model": name}),
            {**self._recipes, name: recipe},
            f"{where}\n{as_toml(name, recipe)}",
        )


Space = OnlineSpace | RecipeSpace


def search_space(settings: ForecastSettings, recipes: Mapping[str, Recipe]) -> Space:
    if settings.model == "online":
        return OnlineSpace(settings, recipes)
    recipe = recipes_used([settings.model], recipes)[settings.model]
    if recipe is None or not tunables(recipe):
        raise InputError(f"{settings.model} has no parameters to tune; give another --model")
    return RecipeSpace(settings, recipes, recipe)


@dataclass(frozen=True, slots=True)
class Periods:
    """The first window only warms up. Validation follows, and then the final period."""

    validation_from: int
    final_from: int
    end: int


class Skills(NamedTuple):
    """RMSE skill, as a mean over the leads."""

    defaults: float
    tuned: float


def verdict(validation: Skills, final: Skills, test: PairTest | None) -> str:
    """`test` is of the tuned model against the defaults, in the final period."""
    if not all(one.tuned > one.defaults + _ROUNDING for one in (validation, final)):
        return "not_better"
    return "better" if test and test.statistic < 0 and test.is_significant else "within_chance"


def split_periods(farm: Farm, final_share: float) -> Periods:
    settings, times = farm.settings, farm.issue_times
    step, validation_from, end = times.step, times[0] + settings.window_seconds, times[-1]
    final_from = end - round(final_share * (end - validation_from) / step) * step
    least = max(DAY, 2 * settings.horizon_seconds)
    if min(final_from - validation_from, end - final_from) < least:
        raise InputError(
            f"the history is too short to tune on: its first "
            f"{format_duration(settings.window_seconds)} only warm the model up, and then the "
            f"search and the final check need {format_duration(least)} each; give more history"
        )
    return Periods(validation_from, final_from, end)


def count_steps(farm: Farm, periods: Periods, budget: int) -> int:
    """The progress that `tune` reports in all."""
    searched = farm.issue_times.index(periods.final_from) + 1
    return (budget + 1) * searched + 2 * len(farm.issue_times)


def between(series: Series, start: float = -inf, end: float = inf) -> Series:
    rows = (series.starts >= start) & (series.starts < end)
    parts = {field.name: getattr(series, field.name) for field in fields(series)}
    columns: dict[str, Any] = {
        name: part[rows] for name, part in parts.items() if isinstance(part, np.ndarray)
    }
    further = {name: column[rows] for name, column in series.further.items()}
    return replace(series, start=int(series.starts[rows][0]), further=further, **columns)


def tune(farm: Farm, periods: Periods, budget: int, workers: Workers) -> Summary:
    """The search runs exactly `budget` backtests, on a series that ends before the final period."""
    space = search_space(farm.settings, farm.recipes)
    defaults = Candidate(farm.settings, farm.recipes, "")
    searched = replace(farm, series=between(farm.series, end=periods.final_from))
    default_validation, default_final = workers.run(
        [
            partial(_backtest, defaults, searched, periods.validation_from, "nothing"),
            partial(_backtest, defaults, farm, periods.final_from, "means"),
        ]
    )
    for backtest in (default_validation, default_final):
        if isnan(_skill(backtest)):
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
    [tuned_final] = workers.run([partial(_backtest, best, farm, periods.final_from, "means")])
    common = on_common_samples({"defaults": default_final, "tuned": tuned_final})
    validation = Skills(_skill(default_validation), 1 - optimum.value)
    final = Skills(*map(_skill, common.values()))
    test = pair_test(common["tuned"], common["defaults"])
    return {
        "verdict": verdict(validation, final, test),
        "skill_over": "persistence" if _has_persistence(default_final) else "the mean",
        "validation": _period(default_validation, periods.final_from, validation),
        "final": _period(common["tuned"], periods.end, final),
        "diebold_mariano": test and asdict(test),
        "notes": list(default_final.notes),
        "toml": best.toml,
    }


def _backtest(
    candidate: Candidate, farm: Farm, score_from: int, keep: Keep, progress: Progress | None
) -> Backtest:
    changed = replace(farm, settings=candidate.settings, recipes=candidate.recipes)
    return backtest_farm(changed, score_from, keep=keep, progress=progress)


def _has_persistence(backtest: Backtest) -> bool:
    return not np.isnan(backtest.measurements.persistence).all()


def _skill(backtest: Backtest) -> float:
    """With a late feed there is no persistence, and the period's own mean stands in."""
    if _has_persistence(backtest):
        return backtest.errors.mean_skill
    known = backtest.measurements
    outcomes = known.values[known.is_sound & (backtest.issued_at > backtest.score_from)]
    spread = float(outcomes.std()) / backtest.settings.capacity if len(outcomes) else 0
    return 1 - mean_of_leads(backtest.errors.nrmse) / (spread or nan)


def _loss(
    space: Space, farm: Farm, score_from: int, shares: Array, progress: Progress | None = None
) -> float:
    try:
        backtest = _backtest(space.candidate(shares), farm, score_from, "nothing", progress)
    except (InputError, ValidationError):
        return nan  # Parameters that are each in range may still not go together.
    return 1 - _skill(backtest)


def _period(backtest: Backtest, end: int, skills: Skills) -> Summary:
    return {
        "from": format_time(backtest.score_from),
        "to": format_time(end),
        "skill_percent": {name: round(100 * skill, 4) for name, skill in skills._asdict().items()},
        "scored_forecasts": backtest.scored_forecasts,
    }


def tuning_text(summary: Summary) -> str:
    """It can be pasted whole into the settings."""
    rows = (
        (
            f"{name:<10}  {period['from'][:10]} to {period['to'][:10]}",
            *period["skill_percent"].values(),
            f"{period['scored_forecasts']:,}",
        )
        for name, period in ((name, summary[name]) for name in ("validation", "final"))
    )
    headings = (f"RMSE skill over {summary['skill_over']}, %", "defaults", "tuned", "forecasts")
    lines = text_table(headings, rows).splitlines()
    if test := summary["diebold_mariano"]:
        lines.append(f"Diebold-Mariano in the final period: p = {test['p_value']:.2g}")
    lines += [*summary["notes"], _VERDICTS[summary["verdict"]]]
    return "\n".join([*(f"# {line}" for line in lines), "", summary["toml"]])
