"""How the forecasts and schedules that a daemon has published did: as data, text and a page."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from typing import Any

from streamcast.arrays import Array
from streamcast.charts.templates import render
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, ErrorSums, PeriodScores, mean_of_leads
from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation.reports import ScoreFigures, ramp_table
from streamcast.evaluation.summary import (
    ScoreTable,
    evidence,
    league_data,
    league_table,
    money_table,
    span_name,
    span_scores,
    text_table,
)
from streamcast.times import format_time

_TITLES = {
    "rmse": "RMSE",
    "mae": "MAE",
    "bias": "bias",
    "persistence_rmse": "persistence RMSE",
    "skill_percent": "skill %",
    "coverage_80_percent": "in 80% band",
}


@dataclass(frozen=True)
class LiveReport:
    site: str
    settings: ForecastSettings
    scores: PeriodScores
    money: Mapping[str, Mapping[str, Mapping[str, Any]]]
    """The summary of each schedule's Settlement, by its id."""

    @cached_property
    def data(self) -> dict[str, Any]:
        """Errors are in the site's unit, and shares are of its capacity at the period's end."""
        scores, errors = self.scores, self.scores.errors
        by_lead, lead_seconds = self._by_lead(errors), self.settings.grid.edges[1:].tolist()
        return {
            "site": self.site,
            "unit": self.settings.unit,
            "capacity": scores.capacity,
            "step_seconds": self.settings.step_seconds,
            "scored_from": format_time(scores.start),
            "scored_to": format_time(scores.end),
            "notes": self._notes,
            "overall": self._overall(errors),
            "ramp_brier_skill_percent": {
                direction: _plain(100 * skill)
                for direction, skill in zip(RAMP_DIRECTIONS, scores.ramps.skill, strict=True)
            },
            "providers": [*map(league_data, scores.league)],
            "schedules": {name: {"money": money} for name, money in self.money.items()},
            "spans": span_scores(self.settings, by_lead),
            "leads": [
                {"lead_seconds": seconds, "samples": round(errors.count[lead])}
                | {name: _plain(values[lead]) for name, values in by_lead.items()}
                for lead, seconds in enumerate(lead_seconds)
            ],
            "dates": [{"date": day} | self._overall(sums) for day, sums in scores.by_date.items()],
        }

    def as_text(self) -> str:
        data = self.data
        rows = [*((span_name(span), span) for span in data["spans"]), ("mean", data["overall"])]
        lines = [
            f"{self.site}: published forecasts for {self._period}",
            self._evidence,
            f"Errors in {data['unit']}. Skill is the cut in RMSE against persistence.",
            *self._notes,
        ]
        errors = text_table(
            ["leads", *_TITLES.values()], ([name, *map(row.get, _TITLES)] for name, row in rows)
        )
        return "\n\n".join(["\n".join(lines), errors, *map(str, self._comparisons)])

    def as_page(self) -> str:
        # The period may have seen several models.
        update = {"model": "published", "capacity_kw": self.scores.capacity}
        settings = self.settings.model_copy(update=update)
        over_time = ScoreTable(
            "Over time",
            f"Means over the leads. Errors are in {settings.unit}.",
            ["Date", "Scored", *_TITLES.values()],
            [
                [day["date"], f"{day['samples']:,}", *(_cell(day[key]) for key in _TITLES)]
                for day in self.data["dates"]
            ],
        )
        page = render(
            "evaluation/templates/live.html",
            title=f"Published forecasts of {self.site}",
            subtitle=self._period,
            uses_future=False,
            notes=self._notes,
            basis=self._evidence,
            scores=ScoreFigures(self.scores.errors, settings),
            comparisons=self._comparisons,
            tables=[ramp_table(self.scores.ramps, settings), over_time],
        )
        return str(page)

    @property
    def _period(self) -> str:
        return f"{format_time(self.scores.start)} to {format_time(self.scores.end)}"

    @property
    def _evidence(self) -> str:
        return evidence(round(self.scores.errors.count.max()), self.settings.step_seconds)

    @property
    def _notes(self) -> list[str]:
        errors = self.scores.errors
        unpaired = round((errors.count - errors.paired_count).max())
        note = f"Forecasts made with no feed ({unpaired:,}) count for errors, and not for skill."
        return [*self.scores.notes, *[note] * bool(unpaired)]

    @property
    def _comparisons(self) -> list[ScoreTable]:
        tables = money_table(self.money), league_table({self.site: self.data["providers"]})
        return [table for table in tables if table.rows]

    def _by_lead(self, errors: ErrorSums) -> dict[str, Array]:
        capacity = self.scores.capacity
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
        means = {name: _plain(mean_of_leads(each)) for name, each in self._by_lead(errors).items()}
        return {"samples": round(errors.count.max()), **means}


def _plain(value: float) -> float | None:
    return round(float(value), 4) if isfinite(value) else None


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:z,.1f}"
