"""The scores of the forecasts that a daemon has published: as data, as a table and as a page."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any

from streamcast.arrays import Array
from streamcast.charts.forecasts import error_unit
from streamcast.charts.markup import number, percent, section, table
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, ErrorSums, RampSums, mean_of_leads
from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation.report.frame import report
from streamcast.evaluation.report.scores import calibration_section, error_section, ramp_section
from streamcast.evaluation.summary import evidence
from streamcast.times import format_duration, format_time

_TITLES = {
    "samples": "scored",
    "rmse": "RMSE",
    "mae": "MAE",
    "bias": "bias",
    "persistence_rmse": "persistence RMSE",
    "skill_percent": "skill %",
    "coverage_80_percent": "in 80% band",
}


@dataclass(frozen=True, slots=True)
class LiveScores:
    """Of the intervals that start from `start` and before `end`."""

    site: str
    settings: ForecastSettings
    start: int
    end: int
    errors: ErrorSums
    ramps: RampSums
    by_date: Mapping[str, ErrorSums]
    """For each day or month."""
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """Errors are in the site's unit, and shares are of its capacity at the period's end."""
        scores, step = self._scores(self.errors), self.settings.step_seconds
        return {
            "site": self.site,
            "unit": self.settings.unit,
            "capacity": self.settings.capacity,
            "step_seconds": step,
            "scored_from": format_time(self.start),
            "scored_to": format_time(self.end),
            "notes": list(self.notes),
            "overall": self._overall(self.errors),
            "ramp_brier_skill_percent": {
                direction: _plain(100 * skill)
                for direction, skill in zip(RAMP_DIRECTIONS, self.ramps.skill, strict=True)
            },
            "leads": [
                {"lead_seconds": (lead + 1) * step, "samples": int(count)}
                | {name: _plain(values[lead]) for name, values in scores.items()}
                for lead, count in enumerate(self.errors.count)
            ],
            "dates": [{"date": date} | self._overall(sums) for date, sums in self.by_date.items()],
        }

    def as_table(self) -> str:
        summary = self.summary()
        rows = [(format_duration(lead["lead_seconds"]), lead) for lead in summary["leads"]]
        cells = [["lead", *_TITLES.values()]] + [
            [name, *(_cell(row[key]) for key in _TITLES)]
            for name, row in [*rows, ("mean", summary["overall"])]
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            f"{self.site}: published forecasts for {self._period}",
            self._evidence,
            f"Errors in {summary['unit']}. Skill is the cut in RMSE against persistence.",
            *self.notes,
            "",
            *("  ".join(map(str.rjust, row, widths)) for row in cells),
        ]
        return "\n".join(lines)

    def as_page(self) -> str:
        unit, scale = error_unit(self.settings)
        rows = [
            (
                date,
                number(sums.count.max()),
                percent(sums.mean_skill),
                number(scale * mean_of_leads(sums.nrmse), 2),
                percent(mean_of_leads(sums.coverage[:, BANDS.index(0.8)])),
            )
            for date, sums in self.by_date.items()
        ]
        titles = ("Date", "Scored", "Skill", f"RMSE, {unit}", "Inside the 80% band")
        return report(
            f"Published forecasts of {self.site}",
            self._period,
            error_section(self.errors, self.settings, self._evidence),
            calibration_section(self.errors, self.settings),
            ramp_section(self.ramps, self.settings),
            section("Over time", table(titles, rows)),
            uses_future=False,
            assumptions=self.notes,
        )

    @property
    def _period(self) -> str:
        return f"{format_time(self.start)} to {format_time(self.end)}"

    @property
    def _evidence(self) -> str:
        return evidence(int(self.errors.count.max()), self.settings.step_seconds)

    def _scores(self, errors: ErrorSums) -> dict[str, Array]:
        capacity = self.settings.capacity
        return {
            "rmse": capacity * errors.nrmse,
            "mae": capacity * errors.nmae,
            "bias": capacity * errors.bias,
            "persistence_rmse": capacity * errors.persistence_nrmse,
            "nrmse_percent": 100 * errors.nrmse,
            "skill_percent": 100 * errors.skill,
            "coverage_80_percent": 100 * errors.coverage[:, BANDS.index(0.8)],
        }

    def _overall(self, errors: ErrorSums) -> dict[str, float | None]:
        means = {name: _plain(mean_of_leads(each)) for name, each in self._scores(errors).items()}
        return {"samples": int(errors.count.max()), **means}


def _plain(value: float) -> float | None:
    return round(float(value), 4) if isfinite(value) else None


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.2f}"
