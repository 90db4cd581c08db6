"""The report of one model on one history."""

from collections.abc import Mapping

from streamcast.charts import forecasts as charts
from streamcast.charts.axes import lead_name
from streamcast.charts.markup import (
    Html,
    columns,
    note,
    number,
    percent,
    section,
    table,
    tag,
    tiles,
)
from streamcast.decompose.interface import Decomposer
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, mean_of_leads
from streamcast.evaluation.backtest import Backtest
from streamcast.evaluation.report import timelines
from streamcast.evaluation.report.components import components
from streamcast.evaluation.report.frame import date, report


def backtest_report(backtest: Backtest, source: str, decomposers: Mapping[str, Decomposer]) -> str:
    """`source` names the history. `decomposers` are the model's own, by name."""
    settings = backtest.settings
    facts = [
        f"{date(backtest.issued_at[0])} to {date(backtest.issued_at[-1] - 1)}",
        f"steps of {lead_name(settings.step_seconds)}",
    ]
    if settings.quantity == "power":
        facts.append(charts.amount(settings.capacity, settings))
    if backtest.errors.count.any():
        sections = [
            _errors(backtest),
            timelines.against_measurement(backtest),
            timelines.single_forecasts(backtest),
            _calibration(backtest),
            _ramps(backtest),
            components(backtest, decomposers, source),
        ]
    else:
        sections = [section("Nothing was scored", note("The history ends before scores begin."))]
    return report(
        f"{settings.model} on {source}",
        " · ".join(facts),
        *sections,
        uses_future=backtest.uses_future,
        assumptions=backtest.notes,
    )


def _errors(backtest: Backtest) -> Html:
    settings, sums = backtest.settings, backtest.errors
    unit, scale = charts.error_unit(settings)
    scores = {
        "RMSE": sums.nrmse,
        "Persistence RMSE": sums.persistence_nrmse,
        "MAE": sums.nmae,
        "Persistence MAE": sums.persistence_nmae,
        "Bias": sums.bias,
    }
    headlines = [("Skill", percent(sums.mean_skill))] + [
        (name, number(scale * mean_of_leads(score), 2, unit.split()[0]))
        for name, score in scores.items()
    ]
    rows = [
        (
            lead_name((lead + 1) * settings.step_seconds),
            percent(skill),
            *(number(scale * score[lead], 2) for score in scores.values()),
        )
        for lead, skill in enumerate(sums.skill)
    ]
    return section(
        "Error by lead",
        tiles(headlines),
        columns(
            charts.error_chart("RMSE", sums, settings), charts.skill_chart("Skill", sums, settings)
        ),
        note(
            f"{number(sums.count.max())} forecasts scored, from {date(backtest.score_from)} on. "
            f"Errors are in {unit}. The figures at the top are means over the leads."
        ),
        tag("details", tag("summary", "Every lead"), table(("Lead", "Skill", *scores), rows)),
    )


def _calibration(backtest: Backtest) -> Html:
    if backtest.quantiles is None:
        return section("Calibration", note("This protocol gives no quantiles."))
    sums = backtest.errors
    overall = charts.all_leads(sums)
    worst_points = 100 * sums.worst_calibration
    names = [f"{band:.0%} band" for band in BANDS]
    inside = [
        (f"Inside the {name}", percent(share))
        for name, share in zip(names, overall.coverage[0], strict=True)
    ]
    by_lead = dict(zip(names, 100 * sums.coverage.T, strict=True))
    return section(
        "Calibration",
        tiles([*inside, ("Worst quantile is off by", number(worst_points, 1, "points"))]),
        columns(
            charts.calibration_chart("Quantiles", {backtest.settings.model: sums}),
            charts.lead_chart("Bands", "% inside", backtest.settings.step_seconds, by_lead),
        ),
    )


def _ramps(backtest: Backtest) -> Html:
    if (ramps := backtest.ramps) is None:
        return Html()
    rows = [
        (direction, number(ramps.count[row]), number(ramps.events[row]), percent(ramps.skill[row]))
        for row, direction in enumerate(RAMP_DIRECTIONS)
    ]
    settings = backtest.settings
    size = charts.amount(settings.ramp_share * settings.capacity, settings)
    return section(
        "Ramps",
        note(f"Changes of more than {size} within the hour. Skill is against their base rate."),
        table(("Direction", "Scored", "Followed by a ramp", "Brier skill"), rows),
    )
