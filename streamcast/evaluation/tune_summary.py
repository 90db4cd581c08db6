"""A tuning's outcome, as data for `--json` and as text that can be pasted whole."""

from dataclasses import asdict
from typing import Any

from streamcast.evaluation.tune import Skills, Tuning, Verdict
from streamcast.times import format_time

_VERDICTS: dict[Verdict, str] = {
    "better": "These settings beat the defaults in the final period, by more than chance.",
    "within_chance": "These settings do not clearly beat the defaults: the gain could be chance.",
    "not_better": "These settings do not beat the defaults. Keep the defaults.",
}


def summarise_tuning(tuning: Tuning) -> dict[str, Any]:
    periods = tuning.periods
    validation = _period(periods.validation_from, periods.final_from, tuning.validation)
    final = _period(periods.final_from, periods.end, tuning.final)
    validation["scored_forecasts"], final["scored_forecasts"] = tuning.scored_forecasts
    return {
        "verdict": tuning.verdict,
        "validation": validation,
        "final": final,
        "diebold_mariano": tuning.test and asdict(tuning.test),
        "notes": list(tuning.notes),
        "toml": tuning.best.toml,
    }


def _period(start: int, end: int, skills: Skills) -> dict[str, Any]:
    percents = {name: round(100 * skill, 4) for name, skill in asdict(skills).items()}
    return {"from": format_time(start), "to": format_time(end), "skill_percent": percents}


def as_toml(summary: dict[str, Any]) -> str:
    lines = [f"{'RMSE skill over persistence, %':<36}  defaults     tuned  forecasts"]
    for name in ("validation", "final"):
        period = summary[name]
        skills = "".join(f"{skill:10.2f}" for skill in period["skill_percent"].values())
        dates = f"{period['from'][:10]} to {period['to'][:10]}"
        lines.append(f"{name:<10}  {dates}{skills}{period['scored_forecasts']:11,}")
    if test := summary["diebold_mariano"]:
        lines.append(f"Diebold-Mariano in the final period: p = {test['p_value']:.2g}")
    lines += [*summary["notes"], _VERDICTS[summary["verdict"]]]
    return "\n".join([*(f"# {line}" for line in lines), "", summary["toml"]])
