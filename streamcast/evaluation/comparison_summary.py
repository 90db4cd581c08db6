"""A comparison's scores and tests, as data for `--json` and as text for people."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import combinations
from math import isfinite
from typing import Any

from streamcast.engine.scores import BANDS
from streamcast.evaluation.comparison import Comparison, FileComparison
from streamcast.evaluation.significance import BLOCKS_ENOUGH, SIGNIFICANCE
from streamcast.evaluation.summary import evidence, summarise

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

Summary = dict[str, Any]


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


def as_text(summary: Summary) -> str:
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
    yield from _aligned(
        ["model", "RMSE", "MAE", "MAPE %", "in 80% band", "skill %", "at first", "at last lead"],
        *(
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
    yield from _aligned(
        [f"{first} improves on", "RMSE %", "MAE %", "MAPE %", "Diebold-Mariano"],
        *(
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
    yield from _aligned(
        [f"by RMSE in {ranks['block_count']} {ranks['blocks']}", "mean rank", "clearly ahead of"],
        *(
            [model, rank, ", ".join(b for a, b in nemenyi["better_than"] if a == model) or None]
            for model, rank in ranks["mean_ranks"].items()
        ),
    )
    yield ""
    for title, key in (("Friedman", "friedman"), ("Iman-Davenport", "iman_davenport")):
        statistic = _cell(ranks[key]["statistic"], absent="unbounded")
        yield f"{title}: {statistic}, p = {ranks[key]['p_value']:.2g}"
    yield f"Nemenyi's critical difference: {nemenyi['critical_difference']:.2f} ranks"
    if ranks["block_count"] < BLOCKS_ENOUGH:
        yield f"With fewer than {BLOCKS_ENOUGH} {ranks['blocks']}, these tests are rough and weak."


def _aligned(*rows: list[Any]) -> Iterator[str]:
    cells = [[_cell(value) for value in row] for row in rows]
    name_width, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    for name, *rest in cells:
        yield "  ".join([name.ljust(name_width), *map(str.rjust, rest, widths)])


def _cell(value: str | float | None, absent: str = "-") -> str:
    if value is None:
        return absent
    return value if isinstance(value, str) else f"{value:.2f}"
