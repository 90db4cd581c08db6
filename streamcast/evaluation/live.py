"""How the forecasts and schedules that a daemon has published did: as data, text and a page."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from streamcast.charts.text import number
from streamcast.engine.scores import ErrorSums, PeriodScores
from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation import summary
from streamcast.evaluation.reports import ScoreFigures, ramp_table, render_report
from streamcast.evaluation.summary import ScoreTable, Summary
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
    def data(self) -> Summary:
        """Errors are in the site's unit, and shares are of its capacity at the period's end."""
        scores, errors = self.scores, self.scores.errors
        by_lead = summary.scores_by_lead(errors, scores.capacity)
        return {
            "site": self.site,
            "unit": self.settings.unit,
            "capacity": scores.capacity,
            "step_seconds": self.settings.step_seconds,
            "scored_from": format_time(scores.start),
            "scored_to": format_time(scores.end),
            "notes": self._notes,
            **summary.lead_data(self.settings, errors, by_lead),
            "overall": self._overall(errors),
            "ramp_brier_skill_percent": summary.ramp_data(scores.ramps),
            "providers": [*map(summary.league_data, scores.league)],
            "schedules": {name: {"money": money} for name, money in self.money.items()},
            "dates": [{"date": day} | self._overall(sums) for day, sums in scores.by_date.items()],
        }

    def as_text(self) -> str:
        title = f"{self.site}: published forecasts for {self._period}"
        lines = [title, self._evidence, *self._notes, summary.span_table(self.data, _TITLES)]
        return "\n\n".join(["\n".join(lines), *map(str, self._comparisons)])

    def as_page(self) -> str:
        # The period may have seen several models.
        update = {"model": "published", "capacity_kw": self.scores.capacity}
        settings = self.settings.model_copy(update=update)
        over_time = ScoreTable(
            "Over time",
            f"Means over the leads. Errors are in {settings.unit}.",
            ["Date", "Scored", *_TITLES.values()],
            [
                [day["date"], f"{day['samples']:,}", *(number(day[key], 1) for key in _TITLES)]
                for day in self.data["dates"]
            ],
        )
        return render_report(
            "live.html",
            f"Published forecasts of {self.site}",
            self._period,
            notes=self._notes,
            basis=self._evidence,
            scores=ScoreFigures(self.scores.errors, settings),
            comparisons=self._comparisons,
            tables=[ramp_table(self.scores.ramps, settings), over_time],
        )

    @property
    def _period(self) -> str:
        return f"{format_time(self.scores.start)} to {format_time(self.scores.end)}"

    @property
    def _evidence(self) -> str:
        return summary.evidence(round(self.scores.errors.count.max()), self.settings.step_seconds)

    @property
    def _notes(self) -> list[str]:
        errors = self.scores.errors
        unpaired = round((errors.count - errors.paired_count).max())
        note = f"Forecasts made with no feed ({unpaired:,}) count for errors, and not for skill."
        return [*self.scores.notes, *[note] * bool(unpaired)]

    @property
    def _comparisons(self) -> list[ScoreTable]:
        league = summary.league_table({self.site: self.data["providers"]})
        return [table for table in (summary.money_table(self.money), league) if table.rows]

    def _overall(self, errors: ErrorSums) -> Summary:
        means = summary.mean_scores(summary.scores_by_lead(errors, self.scores.capacity))
        return {"samples": round(errors.count.max()), **means}
