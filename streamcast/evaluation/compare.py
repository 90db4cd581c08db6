"""Several models on the same forecasts of one or more farms, and tests of their differences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from math import isfinite
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import numpy as np

from streamcast.arrays import Array, Mask
from streamcast.engine.scores import BANDS, ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.evaluation.backtest import backtest_farm, run_published
from streamcast.evaluation.runner import Farm
from streamcast.evaluation.scoring import Backtest, charted_leads
from streamcast.evaluation.significance import (
    BLOCKS_ENOUGH,
    SIGNIFICANCE,
    PairTest,
    RankTest,
    diebold_mariano,
    rank_test,
)
from streamcast.evaluation.summary import Summary, evidence, summarise, text_table
from streamcast.evaluation.workers import Progress, Workers
from streamcast.times import WEEK, format_duration

Blocks = Literal["files", "months"]

FUTURE_WARNING = "THE PUBLISHED PROTOCOL USES THE FUTURE. No live forecast can reach its scores."

_IMPROVED = {"rmse": "rmse", "mae": "mae", "mape": "mape_percent"}
_SHARED = (
    "quantity",
    "unit",
    "capacity",
    "step_seconds",
    "scored_from",
    "scored_to",
    "scored_forecasts",
)
_BAND = BANDS.index(0.8)


def on_common_samples(backtests: Mapping[str, Backtest]) -> dict[str, Backtest]:
    """No model gains from leaving out a hard forecast. Each then keeps only the charted leads."""
    runs = backtests.values()
    skipped = np.any([np.isnan(one.mean).any(axis=1) for one in runs], axis=0)
    is_sound = np.all([one.measurements.is_sound for one in runs], axis=0)
    measurements = replace(next(iter(runs)).measurements, is_sound=is_sound)

    def scored_again(one: Backtest) -> Backtest:
        mean, leads = np.where(skipped[:, None], np.nan, one.mean), charted_leads(one.settings.grid)
        scored = replace(one, measurements=measurements).with_means(mean)
        return replace(scored, mean=mean[:, leads], kept_leads=leads)

    return {model: scored_again(one) for model, one in backtests.items()}


def pair_test(first: Backtest, second: Backtest) -> PairTest | None:
    """Diebold-Mariano on squared error over all leads."""
    differences = first.sums.squared_errors - second.sums.squared_errors
    return diebold_mariano(differences, first.settings.grid.horizon_steps)


@dataclass(frozen=True)
class FileComparison:
    name: str
    backtests: dict[str, Backtest]
    """By model, on common samples."""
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
        squares = np.array([one.sums.squared_errors for one in self.backtests.values()])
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


def run_comparison(
    farms: Sequence[Farm],
    models: Sequence[str],
    workers: Workers,
    *,
    published: bool = False,
    blocks: Blocks | None = None,
) -> Comparison:
    """By default, models are ranked by file, or by month where files are few and long."""
    tasks = (partial(_run, farm, model, published) for farm in farms for model in models)
    files, runs = [], {}
    with TemporaryDirectory(prefix="streamcast-", ignore_cleanup_errors=True) as scratch:
        # Every lead of every run would fill memory, so they wait on disk for their common samples.
        for place, run in workers.as_completed(tasks):
            np.save(Path(scratch, f"{place}.npy"), run.mean)
            runs[place] = replace(run, mean=np.empty(0))
        for number, farm in enumerate(farms):
            by_model = {
                model: replace(runs.pop(place), mean=np.load(Path(scratch, f"{place}.npy"), "r"))
                for place, model in enumerate(models, number * len(models))
            }
            calibration = {name: run.errors for name, run in by_model.items() if run.has_quantiles}
            files.append(FileComparison(farm.name, on_common_samples(by_model), calibration))
    if blocks is None:
        months = sum(len(file.block_errors("months")) for file in files)
        blocks = "months" if len(files) < min(months, BLOCKS_ENOUGH) else "files"
    return Comparison(files, blocks, uses_future=published)


def _run(farm: Farm, model: str, published: bool, progress: Progress) -> Backtest:
    extra_members = farm.settings.extra_members if model == "online" else ()
    settings = farm.settings.model_copy(update={"model": model, "extra_members": extra_members})
    run = run_published if published else backtest_farm
    backtest = run(replace(farm, settings=settings), keep="means", progress=progress)
    if farm.feed_delay_seconds and np.isnan(backtest.mean).all():
        raise InputError(
            f"{farm.name}: {model} has nothing to forecast from with that --feed-delay; "
            "leave it out of --models"
        )
    if not backtest.scored_forecasts:
        raise InputError(
            f"{farm.name}: nothing can be scored, since the first "
            f"{format_duration(settings.window_seconds)} only warm the models up and no measured "
            "values follow; give more history, or a shorter --window"
        )
    return backtest


def summarise_comparison(comparison: Comparison) -> Summary:
    return {
        "models": comparison.models,
        "protocol": "published" if comparison.uses_future else "live",
        "uses_future": comparison.uses_future,
        "notes": comparison.notes,
        "files": [_file(file) for file in comparison.files],
        "ranks": _ranks(comparison),
    }


def _file(file: FileComparison) -> Summary:
    summaries = {model: summarise(backtest) for model, backtest in file.backtests.items()}
    first = next(iter(summaries.values()))
    models = {
        model: {key: summary[key] for key in ("uses_future", "overall", "leads")}
        for model, summary in summaries.items()
    }
    for model, sums in file.calibration.items():
        covered = 100 * sums.covered[:, _BAND].sum() / sums.count.sum()
        models[model]["overall"]["coverage_80_percent"] = round(float(covered), 4)
    against = {
        model: {
            "improvement_percent": {
                name: improvement(first["overall"][key], summaries[model]["overall"][key])
                for name, key in _IMPROVED.items()
            },
            "diebold_mariano": test and asdict(test),
        }
        for model, test in file.pair_tests.items()
    }
    shared = {key: first[key] for key in _SHARED}
    return {"name": file.name, **shared, "models": models, "first_against": against}


def improvement(error: float | None, other: float | None) -> float | None:
    """How much smaller `error` is than `other`, in percent. The sign stays: worse is negative."""
    return round(100 * (1 - error / other), 4) if error is not None and other else None


def _ranks(comparison: Comparison) -> Summary | None:
    if (test := comparison.ranks) is None:
        return None
    ranks = dict(zip(comparison.models, test.mean_ranks.tolist(), strict=True))
    ordered = sorted(ranks, key=ranks.__getitem__)
    statistic = test.iman_davenport if isfinite(test.iman_davenport) else None
    return {
        "blocks": comparison.blocks,
        "block_count": len(comparison.block_errors),
        "mean_ranks": {model: ranks[model] for model in ordered},
        "friedman": {"statistic": test.friedman, "p_value": test.friedman_p},
        "iman_davenport": {"statistic": statistic, "p_value": test.iman_davenport_p},
        "nemenyi": {
            "critical_difference": test.critical_difference,
            "better_than": [
                [better, worse]
                for better, worse in combinations(ordered, 2)
                if ranks[worse] - ranks[better] > test.critical_difference
                and test.iman_davenport_p < SIGNIFICANCE
            ],
        },
    }


def comparison_text(summary: Summary) -> str:
    parts = [
        [FUTURE_WARNING] if summary["uses_future"] else [],
        *(list(_file_lines(file)) for file in summary["files"]),
        list(_rank_lines(summary["ranks"])),
        summary["notes"],
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _file_lines(file: Summary) -> Iterator[str]:
    yield f"{file['name']}, scored from {file['scored_from']} to {file['scored_to']}"
    yield evidence(file["scored_forecasts"], file["step_seconds"])
    yield f"Errors in {file['unit']}, as means over the leads. Skill is against persistence."
    yield ""
    keys = ("rmse", "mae", "mape_percent", "coverage_80_percent", "skill_percent")
    yield text_table(
        ["model", "RMSE", "MAE", "MAPE %", "in 80% band", "skill %", "at first", "at last lead"],
        (
            [
                f"{model} (uses the future)" if scores["uses_future"] else model,
                *(scores["overall"].get(key) for key in keys),
                *(scores["leads"][lead]["skill_percent"] for lead in (0, -1)),
            ]
            for model, scores in file["models"].items()
        ),
    )
    yield ""
    first = next(iter(file["models"]))
    yield text_table(
        [f"{first} improves on", "RMSE %", "MAE %", "MAPE %", "Diebold-Mariano"],
        (
            [model, *pair["improvement_percent"].values(), _verdict(pair["diebold_mariano"])]
            for model, pair in file["first_against"].items()
        ),
    )


def _verdict(test: Summary | None) -> str:
    if test is None:
        return "too few forecasts differ"
    direction = "better" if test["statistic"] < 0 else "worse"
    verdict = direction if test["p_value"] < SIGNIFICANCE else "could be chance"
    return f"{verdict}, p = {test['p_value']:.2g}"


def _rank_lines(ranks: Summary | None) -> Iterator[str]:
    if ranks is None:
        yield "No ranks: they need two files, or two months that each have a week of scores."
        return
    nemenyi = ranks["nemenyi"]
    yield text_table(
        [f"by RMSE in {ranks['block_count']} {ranks['blocks']}", "mean rank", "clearly ahead of"],
        (
            [model, rank, ", ".join(b for a, b in nemenyi["better_than"] if a == model) or None]
            for model, rank in ranks["mean_ranks"].items()
        ),
    )
    yield ""
    for title, key in (("Friedman", "friedman"), ("Iman-Davenport", "iman_davenport")):
        statistic = ranks[key]["statistic"]
        shown = "unbounded" if statistic is None else f"{statistic:.2f}"
        yield f"{title}: {shown}, p = {ranks[key]['p_value']:.2g}"
    yield f"Nemenyi's critical difference: {nemenyi['critical_difference']:.2f} ranks"
    if ranks["block_count"] < BLOCKS_ENOUGH:
        yield f"With fewer than {BLOCKS_ENOUGH} {ranks['blocks']}, these tests are rough and weak."
