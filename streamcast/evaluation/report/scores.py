"""The sections of a report that need only the sums of errors."""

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
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, ErrorSums, RampSums, mean_of_leads
from streamcast.engine.settings import ForecastSettings


def error_section(sums: ErrorSums, settings: ForecastSettings, basis: str) -> Html:
    """`basis` says what the scores rest on."""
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
        note(f"{basis} Errors are in {unit}. The figures at the top are means over the leads."),
        tag("details", tag("summary", "Every lead"), table(("Lead", "Skill", *scores), rows)),
    )


def calibration_section(sums: ErrorSums, settings: ForecastSettings) -> Html:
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
            charts.calibration_chart("Quantiles", {settings.model: sums}),
            charts.lead_chart("Bands", "% inside", settings.step_seconds, by_lead),
        ),
    )


def ramp_section(ramps: RampSums, settings: ForecastSettings) -> Html:
    rows = [
        (direction, number(ramps.count[row]), number(ramps.events[row]), percent(ramps.skill[row]))
        for row, direction in enumerate(RAMP_DIRECTIONS)
    ]
    size = charts.amount(settings.ramp_share * settings.capacity, settings)
    return section(
        "Ramps",
        note(f"Changes of more than {size} within the hour. Skill is against their base rate."),
        table(("Direction", "Scored", "Followed by a ramp", "Brier skill"), rows),
    )
