"""The report of one model on one history."""

from collections.abc import Mapping

from streamcast.charts import forecasts as charts
from streamcast.charts.axes import lead_name
from streamcast.charts.markup import (
    Html,
    columns,
    note,
    section,
)
from streamcast.charts.weather import power_curve_chart, wind_chart
from streamcast.decompose.interface import Decomposer
from streamcast.evaluation.scoring import Backtest
from streamcast.evaluation.report import timelines
from streamcast.evaluation.report.components import components
from streamcast.evaluation.report.frame import date, report
from streamcast.evaluation.report.scores import calibration_section, error_section, ramp_section
from streamcast.evaluation.summary import evidence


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
            ramp_section(backtest.ramps, settings) if backtest.ramps else Html(),
            _weather(backtest),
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
    basis = evidence(backtest.scored_forecasts, backtest.settings.step_seconds)
    begin = f"They begin on {date(backtest.score_from)}."
    return error_section(backtest.errors, backtest.settings, f"{basis} {begin}")


def _calibration(backtest: Backtest) -> Html:
    if backtest.quantiles is None:
        return section("Calibration", note("This protocol gives no quantiles."))
    return calibration_section(backtest.errors, backtest.settings)


def _weather(backtest: Backtest) -> Html:
    sources, end = backtest.weather, int(backtest.issued_at[-1])
    drawn = [
        wind_chart("Forecast wind", sources, now=end),
        power_curve_chart("Learned power curve", sources, backtest.settings),
    ]
    if not any(drawn):
        return Html()
    return section(
        "Weather",
        columns(*filter(None, drawn)),
        note(
            "Each source as it stood at the end of the history. A curve shows what the farm made "
            "at each forecast wind speed, so it is flatter than a turbine's own."
        ),
    )
