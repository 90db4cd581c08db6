"""The report of several models on one or more histories."""

from collections.abc import Mapping

from streamcast.charts import forecasts as charts
from streamcast.charts.markup import UNKNOWN, Html, columns, note, number, percent, section, table
from streamcast.charts.ranks import critical_difference_diagram
from streamcast.decompose.interface import Decomposer
from streamcast.engine.scores import mean_of_leads
from streamcast.evaluation.comparison import Comparison, FileComparison
from streamcast.evaluation.report import timelines
from streamcast.evaluation.report.components import components
from streamcast.evaluation.report.frame import report
from streamcast.evaluation.significance import BLOCKS_ENOUGH, SIGNIFICANCE, PairTest


def comparison_report(
    comparison: Comparison, decomposers: Mapping[str, Decomposer] | None = None
) -> str:
    """`decomposers` are those of the models, by name. They are shown on the first history."""
    first, *others = comparison.files
    sources = f"{len(comparison.files)} files" if others else first.name
    return report(
        f"{len(comparison.models)} models on {sources}",
        "all scored on the same forecasts",
        _ranks(comparison),
        *(_file(file) for file in comparison.files),
        components(next(iter(first.backtests.values())), decomposers, first.name)
        if decomposers
        else "",
        uses_future=comparison.uses_future,
        assumptions=comparison.notes,
    )


def _ranks(comparison: Comparison) -> Html:
    if (test := comparison.ranks) is None:
        needed = "two files" if comparison.blocks == "files" else "two months with a week scored"
        return section("Ranks", note(f"Ranks need {needed}."))
    if test.iman_davenport_p < SIGNIFICANCE:
        verdict = f"The models differ at the {SIGNIFICANCE:.0%} level."
    else:
        verdict = "These ranks could be chance."
    if len(comparison.block_errors) < BLOCKS_ENOUGH:
        verdict += f" With fewer than {BLOCKS_ENOUGH} {comparison.blocks}, the tests are rough."
    mean_ranks = dict(zip(comparison.models, test.mean_ranks.tolist(), strict=True))
    return section(
        f"Ranks by RMSE over {len(comparison.block_errors)} {comparison.blocks}",
        critical_difference_diagram(mean_ranks, test.critical_difference),
        note(
            f"{verdict} Friedman: p = {test.friedman_p:.2g}. "
            f"Iman-Davenport: p = {test.iman_davenport_p:.2g}. "
            "A bar joins the models that Nemenyi's test cannot tell apart."
        ),
    )


def _file(file: FileComparison) -> Html:
    settings, errors = file.settings, file.errors
    unit, scale = charts.error_unit(settings)
    persistence = scale * next(iter(errors.values())).persistence_nrmse
    rmse = {model: scale * sums.nrmse for model, sums in errors.items()}
    skill = {model: 100 * sums.skill for model, sums in errors.items()}
    figures = [
        charts.lead_chart("RMSE", unit, settings.step_seconds, rmse | {"persistence": persistence}),
        charts.lead_chart("Skill", charts.SKILL_UNIT, settings.step_seconds, skill),
    ]
    if file.calibration:
        figures.append(charts.calibration_chart("Calibration", file.calibration, [*errors]))
    return section(
        file.name,
        _scores(file),
        note(
            f"Means over the leads; errors are in {unit}. "
            "The last column is the Diebold-Mariano test on squared error."
        ),
        columns(*figures),
        timelines.side_by_side(file.backtests),
    )


def _scores(file: FileComparison) -> Html:
    _, scale = charts.error_unit(file.settings)
    rows = []
    for model, sums in file.errors.items():
        name = f"{model} (uses the future)" if file.backtests[model].uses_future else model
        errors = (scale * mean_of_leads(e) for e in (sums.nrmse, sums.nmae, sums.bias))
        cells = [percent(sums.mean_skill), *(number(e, 2) for e in errors)]
        rows.append((name, *cells, _verdict(file.pair_tests.get(model))))
    first = next(iter(file.backtests))
    return table(("Model", "Skill", "RMSE", "MAE", "Bias", f"Against {first}"), rows)


def _verdict(test: PairTest | None) -> str:
    if test is None:
        return UNKNOWN
    direction = "worse" if test.statistic < 0 else "better"
    return f"{direction if test.p_value < SIGNIFICANCE else 'undecided'}, p = {test.p_value:.2g}"
