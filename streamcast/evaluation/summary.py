"""A backtest's scores, as data for `--json` and as a table for people."""

from collections import Counter
from math import isfinite, nan
from typing import Any

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.scores import RAMP_DIRECTIONS
from streamcast.evaluation.scoring import Backtest
from streamcast.ingest.files.notes import counted
from streamcast.times import WEEK, format_duration, format_time


_COLUMNS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "mape_percent": "MAPE %",
    "mase": "MASE",
    "nrmse_percent": "NRMSE %",
    "nmae_percent": "NMAE %",
    "bias": "bias",
    "skill_percent": "skill %",
    "skill_over_last_reading_percent": "vs last %",
    "coverage_80_percent": "in 80% band",
}


def summarise(backtest: Backtest) -> dict[str, Any]:
    """Plain values, with None wherever there was nothing to score."""
    settings, errors, ramps = backtest.settings, backtest.errors, backtest.ramps
    scores = _scores_by_lead(backtest)
    return {
        "model": settings.model,
        "protocol": "published" if backtest.uses_future else "live",
        "uses_future": backtest.uses_future,
        "notes": list(backtest.notes),
        "quantity": settings.quantity,
        "unit": settings.unit,
        "capacity": settings.capacity,
        "step_seconds": settings.step_seconds,
        "scored_from": format_time(backtest.score_from),
        "scored_to": format_time(int(backtest.issued_at[-1])),
        "scored_forecasts": backtest.scored_forecasts,
        "statuses": Counter(status.value for status in backtest.statuses),
        "inputs": dict(backtest.inputs),
        "overall": {name: _plain(_mean(values)) for name, values in scores.items()},
        "calibration_worst_points": None
        if not backtest.has_quantiles
        else _plain(100 * errors.worst_calibration),
        "ramp_brier_skill_percent": ramps
        and dict(zip(RAMP_DIRECTIONS, map(_plain, 100 * ramps.skill), strict=True)),
        "leads": [
            {"lead_seconds": int(settings.grid.edges[lead + 1]), "samples": int(count)}
            | {name: _plain(values[lead]) for name, values in scores.items()}
            for lead, count in enumerate(errors.count)
        ],
    }


def as_table(summary: dict[str, Any]) -> str:
    columns = {key: title for key, title in _COLUMNS.items() if key in summary["overall"]}
    rows = [(format_duration(lead["lead_seconds"]), lead) for lead in summary["leads"]]
    cells = [
        ["lead", *columns.values()],
        *(
            [name, *(_cell(row[key]) for key in columns)]
            for name, row in [*rows, ("mean", summary["overall"])]
        ),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        f"{summary['model']}, scored from {summary['scored_from']} to {summary['scored_to']}",
        evidence(summary["scored_forecasts"], summary["step_seconds"]),
        f"Errors in {summary['unit']}. Skill is the cut in RMSE against persistence.",
        "",
        *("  ".join(map(str.rjust, row, widths)) for row in cells),
        "",
    ]
    if summary["calibration_worst_points"] is not None:
        lines.append(f"Worst quantile: off by {summary['calibration_worst_points']:.2f} points")
    if ramps := summary["ramp_brier_skill_percent"]:
        lines.append(
            f"Ramps, Brier skill %: rise {_cell(ramps['rise'])}, fall {_cell(ramps['fall'])}"
        )
    for title in ("statuses", "inputs"):
        if counts := ", ".join(f"{name} {count:,}" for name, count in summary[title].items()):
            lines.append(f"{title.capitalize()}: {counts}")
    return "\n".join([*lines, *summary["notes"]])


def evidence(scored_forecasts: int, step_seconds: int) -> str:
    """How much the scores rest on."""
    is_little = scored_forecasts * step_seconds < WEEK
    doubt = " That is less than a week's worth, so they say little." if is_little else ""
    return f"The scores rest on {counted(scored_forecasts, 'forecast')}.{doubt}"


def _scores_by_lead(backtest: Backtest) -> dict[str, Array]:
    errors, capacity, sums = backtest.errors, backtest.settings.capacity, backtest.sums
    sizeable, relative = sums.relative.T
    scores = {
        "rmse": errors.nrmse * capacity,
        "mae": errors.nmae * capacity,
        "mape_percent": 100 * relative / np.where(sizeable, sizeable, nan),
        "mase": errors.nmae / (errors.persistence_nmae[0] or nan),
        "nrmse_percent": 100 * errors.nrmse,
        "nmae_percent": 100 * errors.nmae,
        "bias": errors.bias * capacity,
        "persistence_rmse": errors.persistence_nrmse * capacity,
        "skill_percent": 100 * errors.skill,
    }
    if not np.isnan(backtest.measurements.last).all():
        gain = errors.persistence_squared / np.where(sums.last_squared, sums.last_squared, nan)
        scores["skill_over_last_reading_percent"] = 100 * (1 - (1 - errors.skill) * np.sqrt(gain))
    if backtest.has_quantiles:
        scores["coverage_80_percent"] = 100 * errors.coverage[:, 1]
    return scores


def _mean(values: Array) -> Array:
    """Down the first axis, over what is not NaN; NaN, and no warning, where nothing is."""
    count = (~np.isnan(values)).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(count, count, nan))


def _plain(value: float | Array) -> float | None:
    return round(float(value), 4) if isfinite(value) else None


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"
