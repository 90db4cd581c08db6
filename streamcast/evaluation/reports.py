"""The HTML reports of a backtest, a comparison and a fleet. Each is whole in one file."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.charts import figures
from streamcast.charts.chart import Axis, Band, Chart, Line, Mark, Shade, time_axis
from streamcast.charts.templates import render
from streamcast.charts.text import UNKNOWN, amount, error_unit, lead_name, number, percent
from streamcast.decompose.interface import Decomposer
from streamcast.engine.distribution import P10, P90
from streamcast.engine.schedules.settlement import FILED, MEAN, OURS
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, ErrorSums, RampSums, mean_of_leads
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import SourceSnapshot
from streamcast.errors import NumericalError
from streamcast.evaluation import summary
from streamcast.evaluation.compare import Comparison, FileComparison
from streamcast.evaluation.schedules import PERSISTENCE, ScheduleResult
from streamcast.evaluation.scoring import Backtest, Example, charted_leads
from streamcast.evaluation.significance import BLOCKS_ENOUGH, SIGNIFICANCE, PairTest
from streamcast.evaluation.summary import Result, ScoreTable
from streamcast.ingest.files.notes import as_typed
from streamcast.times import DAY, HOUR, parse_time

_MOST_POINTS = 750
_CLOSE_UP_STEPS = 432
_MOST_SITES_DRAWN = 50
_STYLES = {OURS: "model", FILED: "series-1", MEAN: "series-2", PERSISTENCE: "persistence"}
_LISTED_FILES = re.compile(r'id="streamcast-report" data-files="([^"]*)"')


def render_report(template: str, title: str, subtitle: str, **values: Any) -> str:
    values = {"uses_future": False, "title": title, "subtitle": subtitle} | values
    # A file's name holds surrogates where the locale cannot decode it.
    return as_typed(str(render(f"evaluation/templates/{template}", **values)))


def _date(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%d %b %Y").removeprefix("0")


class ScoreFigures:
    """What the sections on errors and on calibration show."""

    def __init__(self, sums: ErrorSums, settings: ForecastSettings) -> None:
        self.unit, scale = error_unit(settings)
        scores = {
            "RMSE": sums.nrmse,
            "Persistence RMSE": sums.persistence_nrmse,
            "MAE": sums.nmae,
            "Persistence MAE": sums.persistence_nmae,
            "Bias": sums.bias,
        }
        self.headlines = [("Skill", percent(sums.mean_skill), "less RMSE than persistence")] + [
            (name, number(scale * mean_of_leads(score), 2), self.unit)
            for name, score in scores.items()
        ]
        rows = [
            (lead_name(lead), percent(skill), *(number(scale * error, 2) for error in errors))
            for lead, skill, *errors in zip(
                settings.grid.edges[1:].tolist(), sums.skill, *scores.values(), strict=False
            )
        ]
        self.by_lead = ("Lead", "Skill", *scores), rows
        self.error_charts = [figures.error_chart("RMSE", sums, settings)]
        if math.isfinite(sums.mean_skill):
            self.error_charts.append(figures.skill_chart("Skill", sums, settings))

        names, overall = [f"{band:.0%} band" for band in BANDS], figures.all_leads(sums)
        self.coverage: list[tuple[str, ...]] = [
            (f"Inside the {name}", percent(share))
            for name, share in zip(names, overall.coverage[0], strict=True)
        ]
        worst = number(100 * sums.worst_calibration, 1, "points")
        self.coverage.append(("Worst quantile", worst, "off its level, at its worst lead"))
        inside = dict(zip(names, 100 * sums.coverage.T, strict=True))
        self.calibration_charts = [
            figures.calibration_chart("Quantiles", {settings.model: sums}),
            figures.lead_chart("Bands", "% inside", settings, inside),
        ]


def ramp_table(ramps: RampSums, settings: ForecastSettings) -> ScoreTable:
    size = amount(settings.ramp_share * settings.capacity, settings)
    return ScoreTable(
        "Ramps",
        f"A ramp is a change of more than {size} within the hour. The Brier skill is how much "
        "better the forecast chances were than always giving the usual rate.",
        ("Direction", "Scored", "Followed by a ramp", "Brier skill"),
        [
            (name, number(ramps.count[row]), number(ramps.events[row]), percent(ramps.skill[row]))
            for row, name in enumerate(RAMP_DIRECTIONS)
        ],
    )


def backtest_report(
    backtest: Backtest, result: Result, source: str, decomposers: Mapping[str, Decomposer]
) -> str:
    """`source` names the history. `decomposers` are the model's own, by name."""
    settings, issued_at = backtest.settings, backtest.issued_at
    facts = [
        f"model {settings.model}",
        f"{_date(issued_at[0])} to {_date(issued_at[-1] - 1)}",
        f"steps of {lead_name(settings.step_seconds)}",
        *[amount(settings.capacity, settings)] * (settings.quantity == "power"),
    ]
    values: dict[str, Any] = {"scores": None, "notes": backtest.notes}
    if backtest.scored_forecasts:
        basis = summary.evidence(backtest.scored_forecasts, settings.step_seconds)
        has_ramps = backtest.ramps and backtest.ramps.count.any()
        values |= {
            "source": source,
            "scores": ScoreFigures(backtest.errors, settings),
            "basis": f"{basis} They begin on {_date(backtest.score_from)}.",
            "schedules": map(_schedule_figures, summary.schedule_groups([result])),
            "tables": summary.comparison_tables([result]),
            "timelines": _timelines(backtest),
            "examples": _examples(backtest),
            "has_quantiles": backtest.has_quantiles,
            "ramps": backtest.ramps and has_ramps and ramp_table(backtest.ramps, settings),
            "weather": _weather_charts(backtest.weather, settings, int(issued_at[-1])),
            "components": _components(backtest, decomposers),
        }
    title = f"Backtest of {source}"
    return render_report(
        "backtest.html", title, " · ".join(facts), uses_future=backtest.uses_future, **values
    )


def _timelines(backtest: Backtest) -> list[Chart]:
    """The whole period, and close-ups of its end."""
    leads = charted_leads(backtest.settings.grid)
    charts = [_close_up(backtest, lead) for lead in leads]
    if len(_target_rows(backtest, leads[-1])) > _CLOSE_UP_STEPS:
        charts.insert(0, _overview(backtest, leads[-1]))
    return charts


def _target_rows(backtest: Backtest, lead: int) -> Indices:
    """The rows of the scored period whose ends a lead's forecasts reach."""
    scored = np.flatnonzero(~np.isnan(backtest.sums.squared_errors))
    last_outcome = np.flatnonzero(backtest.measurements.is_sound)[-1]
    return np.arange(scored[0] + 1, min(scored[-1] + _steps_to(backtest, lead), last_outcome) + 1)


def _steps_to(backtest: Backtest, lead: int) -> int:
    return int(backtest.settings.grid.edges[lead + 1]) // backtest.settings.step_seconds


def _made_for(backtest: Backtest, forecasts: Array, lead: int, rows: Indices) -> Array:
    issues = rows - _steps_to(backtest, lead)
    picked: Array = forecasts[np.maximum(issues, 0), backtest.kept_leads.index(lead)]
    picked[issues < 0] = np.nan
    return picked


def _ahead(backtest: Backtest, lead: int) -> str:
    return f"{lead_name(int(backtest.settings.grid.edges[lead + 1]))} ahead"


def _timeline(title: str, backtest: Backtest, rows: Indices, forecasts: Sequence[Mark]) -> Chart:
    measured = Line("measured", backtest.issued_at[rows], backtest.values[rows], "measured")
    return Chart(title, time_axis(), figures.level_axis(backtest.settings), [*forecasts, measured])


def _close_up(backtest: Backtest, lead: int) -> Chart:
    rows, quantiles = _target_rows(backtest, lead)[-_CLOSE_UP_STEPS:], backtest.quantiles
    marks = figures.forecast_marks(
        backtest.issued_at[rows],
        _made_for(backtest, backtest.mean, lead, rows),
        None if quantiles is None else _made_for(backtest, quantiles, lead, rows),
        width=0,
    )
    return _timeline(f"End of the period, {_ahead(backtest, lead)}", backtest, rows, marks)


def _overview(backtest: Backtest, lead: int) -> Chart:
    settings, rows = backtest.settings, _target_rows(backtest, lead)
    least_seconds = len(rows) * settings.step_seconds / _MOST_POINTS
    round_seconds = DAY if least_seconds > DAY / 2 else HOUR
    steps = settings.grid.steps(math.ceil(least_seconds / round_seconds) * round_seconds)
    columns = (backtest.issued_at[rows].astype(float), backtest.values[rows])
    forecast = _made_for(backtest, backtest.mean, lead, rows)
    times, measured, mean = (_block_means(each, steps) for each in (*columns, forecast))
    marks = [Line("forecast", times, mean, "model"), Line("measured", times, measured, "measured")]
    length = lead_name(steps * settings.step_seconds)
    title = f"Whole period, {_ahead(backtest, lead)}, in means of {length}"
    return Chart(title, time_axis(), figures.level_axis(settings), marks)


def _block_means(values: Array, size: int) -> Array:
    starts, known = np.arange(0, len(values), size), ~np.isnan(values)
    counts = np.add.reduceat(known.astype(float), starts)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _examples(backtest: Backtest) -> list[Chart]:
    """Picked by their errors, and not by eye."""
    medians, worst = backtest.sums.medians, backtest.sums.worst
    if not worst:
        return []
    typical = sorted(medians, key=lambda example: example.squared_error)[len(medians) // 2]
    return [_fan(backtest, typical, "Typical error"), _fan(backtest, worst, "Largest error")]


def _fan(backtest: Backtest, example: Example, name: str) -> Chart:
    settings, issued_at = backtest.settings, int(backtest.issued_at[example.row])
    ends = issued_at + settings.grid.edges[1:]
    before = slice(max(0, example.row - settings.grid.horizon_steps // 3), example.row + 1)
    times = np.r_[backtest.issued_at[before], ends]
    marks = [
        Shade("", issued_at, issued_at),
        *figures.forecast_marks(ends, example.mean, example.quantiles, width=0),
        Line("measured", times, np.r_[backtest.values[before], example.outcomes], "measured"),
    ]
    title = f"{name}, {_date(issued_at)}"
    return Chart(title, time_axis(), figures.level_axis(settings), marks, "tall")


def _weather_charts(
    sources: Sequence[SourceSnapshot], settings: ForecastSettings, end: int
) -> list[Chart]:
    wind = figures.wind_chart("Forecast wind", sources, now=end)
    curve = figures.power_curve_chart("Learned power curve", sources, settings)
    return [chart for chart in (wind, curve) if chart]


class _Components(NamedTuple):
    measured: Chart
    parts: dict[str, list[Chart]]


def _components(backtest: Backtest, decomposers: Mapping[str, Decomposer]) -> _Components | None:
    """The last window of the history, as each decomposer splits it."""
    if not decomposers:
        return None
    settings, known = backtest.settings, np.flatnonzero(~np.isnan(backtest.values))
    rows = np.arange(max(known[0], known[-1] + 1 - settings.grid.window_steps), known[-1] + 1)
    window = np.interp(rows, known, backtest.values[known])

    def strip(title: str, values: Array, style: str) -> Chart:
        # Each block's least and greatest value: a mean would erase a fast component.
        blocks = np.array_split(np.arange(len(values)), min(len(values), _MOST_POINTS))
        drawn = sorted({b[pick(values[b])] for b in blocks for pick in (np.argmin, np.argmax)})
        line = Line("", backtest.issued_at[rows[drawn]], values[drawn], style)
        return Chart(title, time_axis(), figures.value_axis(settings), [line], "strip")

    def strips(decomposer: Decomposer) -> list[Chart]:
        try:
            parts = settings.capacity * decomposer.decompose(window / settings.capacity)
        except NumericalError:
            return []
        return [strip(f"Component {n}", part, "model") for n, part in enumerate(parts, start=1)]

    by_name = {name: strips(decomposer) for name, decomposer in decomposers.items()}
    return _Components(strip("Measured", window, "measured"), by_name)


def comparison_report(comparison: Comparison, decomposers: Mapping[str, Decomposer]) -> str:
    """`decomposers` are those of the models, by name. They are shown on the first history."""
    first, *others = comparison.files
    diagram = ""
    if test := comparison.ranks:
        mean_ranks = dict(zip(comparison.models, test.mean_ranks.tolist(), strict=True))
        diagram = figures.critical_difference_diagram(mean_ranks, test.critical_difference)
    sources = f"{len(comparison.files)} files" if others else first.name
    return render_report(
        "comparison.html",
        f"{len(comparison.models)} models on {sources}",
        "all scored on the same forecasts",
        uses_future=comparison.uses_future,
        notes=comparison.notes,
        comparison=comparison,
        diagram=diagram,
        significance=SIGNIFICANCE,
        blocks_enough=BLOCKS_ENOUGH,
        farms=[(_model_table(f), _by_lead(f), _side_by_side(f)) for f in comparison.files],
        components=_components(next(iter(first.backtests.values())), decomposers),
    )


def _model_table(file: FileComparison) -> ScoreTable:
    unit, scale = error_unit(file.settings)
    rows = []
    for model, sums in file.errors.items():
        name = f"{model} (uses the future)" if file.backtests[model].uses_future else model
        errors = (number(scale * mean_of_leads(e), 2) for e in (sums.nrmse, sums.nmae, sums.bias))
        rows.append((name, percent(sums.mean_skill), *errors, _verdict(file.pair_tests.get(model))))
    return ScoreTable(
        file.name,
        f"Means over the leads; errors are in {unit}. "
        "The last column is the Diebold-Mariano test on squared error.",
        ("Model", "Skill", "RMSE", "MAE", "Bias", f"Against {next(iter(file.backtests))}"),
        rows,
    )


def _verdict(test: PairTest | None) -> str:
    if test is None:
        return UNKNOWN
    direction = "worse" if test.statistic < 0 else "better"
    verdict = direction if test.is_significant else "could be chance"
    return f"{verdict}, p = {test.p_value:.2g}"


def _by_lead(file: FileComparison) -> list[Chart]:
    settings, errors = file.settings, file.errors
    unit, scale = error_unit(settings)
    rmse = {model: scale * sums.nrmse for model, sums in errors.items()}
    rmse.setdefault("persistence", scale * next(iter(errors.values())).persistence_nrmse)
    skill = {model: 100 * sums.skill for model, sums in errors.items()}
    charts = [
        figures.lead_chart("RMSE", unit, settings, rmse),
        figures.lead_chart("Skill", figures.SKILL_UNIT, settings, skill),
    ]
    if file.calibration:
        charts.append(figures.calibration_chart("Calibration", file.calibration, [*errors]))
    return charts


def _side_by_side(file: FileComparison) -> list[Chart]:
    """Every model's mean at the end of the period, at the first lead and at the last."""
    first, styles = next(iter(file.backtests.values())), figures.line_styles(file.backtests)

    def chart(lead: int) -> Chart:
        rows = _target_rows(first, lead)[-_CLOSE_UP_STEPS // 2 :]
        lines = [
            Line(model, one.issued_at[rows], _made_for(one, one.mean, lead, rows), styles[model])
            for model, one in reversed(file.backtests.items())
        ]
        return _timeline(f"End of the period, {_ahead(first, lead)}", first, rows, lines)

    return [chart(lead) for lead in sorted({0, file.settings.grid.leads - 1})]


def fleet_report(results: Sequence[Result], source: str, files: Sequence[str]) -> str:
    """It leads with what each schedule would have cost. `files` are the results beside it."""
    first = min(result.summary["scored_from"] for result in results)
    last = max(result.summary["scored_to"] for result in results)
    scored = [result for result in results if result.summary["scored_forecasts"]]
    return render_report(
        "fleet.html",
        f"Fleet backtest of {source}",
        f"Scored from {first[:10]} to {last[:10]}",
        files=files,
        notes=summary.assumptions(results),
        schedules=map(_schedule_figures, summary.schedule_groups(results)),
        tables=[*summary.comparison_tables(results), summary.forecast_table(results)],
        details={result.id: _site_charts(result) for result in scored[:_MOST_SITES_DRAWN]},
        undrawn=len(scored[_MOST_SITES_DRAWN:]),
    )


def files_of_report(path: Path) -> list[str]:
    """The names that `fleet_report` was given."""
    listed = _LISTED_FILES.search(path.read_text("utf-8", errors="replace"))
    return unquote(html.unescape(listed[1])).split("/") if listed and listed[1] else []


def _site_charts(result: Result) -> tuple[list[Chart], list[Chart]]:
    settings, end = result.settings, parse_time(result.summary["scored_to"])
    blocks = [_last_blocks(each, settings) for each in result.schedules if each.blocks]
    return blocks, [
        figures.error_chart("RMSE", result.errors, settings),
        figures.calibration_chart("Quantiles", {settings.model: result.errors}),
        *_weather_charts(result.weather, settings, end),
    ]


class _ScheduleFigures(NamedTuple):
    table: ScoreTable
    headlines: list[tuple[str, str]]
    has_filed: bool
    running_cost: Chart | None


def _schedule_figures(group: summary.Group) -> _ScheduleFigures:
    settings, sites = group[0][1].settings, summary.sites_of(group)
    filing = summary.with_way(sites, FILED)
    headlines = [
        (summary.way_name(way), summary.loss_text(summary.mean_loss(sites, way), settings))
        for way in summary.ways_in(sites)
        if len(summary.with_way(sites, way)) == len(summary.with_way(sites, OURS))
    ]
    where = ""
    if 0 < len(filing) < len(summary.with_way(sites, OURS)):
        where = f", at the {len(filing)} of {len(sites)} sites that filed"
        headlines += [
            (name, summary.loss_text(summary.mean_loss(filing, way), settings))
            for way, name in ((FILED, f"As filed{where}"), (OURS, "streamcast, at those"))
        ]
    shown = [schedule for _, schedule in filing or summary.with_way(sites, OURS)]
    chart = _running_cost(f"Cost so far{where}", shown)
    return _ScheduleFigures(summary.schedule_table(group), headlines, bool(filing), chart)


def _running_cost(title: str, schedules: Sequence[ScheduleResult]) -> Chart | None:
    """Shows whether a saving is steady, or comes from one day."""
    if not schedules or schedules[0].settings.rule.is_squared:
        return None
    first, last = min(s.times[0] for s in schedules), max(s.times[-1] for s in schedules)
    times = np.linspace(first, last, len(schedules[0].times)).round()
    curves = {
        way: np.sum([np.interp(times, s.times, s.costs[way], 0) for s in schedules], axis=0)
        for way in reversed(_STYLES)
        if all(way in schedule.costs for schedule in schedules)
    }
    if not (most := curves[PERSISTENCE][-1]):
        return None
    lines = [
        Line(summary.way_name(way), times, 100 * curve / most, _STYLES[way])
        for way, curve in curves.items()
    ]
    return Chart(title, time_axis(), Axis("% of persistence's total"), lines)


def _last_blocks(schedule: ScheduleResult, settings: ForecastSettings) -> Chart:
    shown = schedule.last_blocks
    ends, widths = shown.ends, shown.ends - shown.starts
    marks: list[Mark] = [
        Band(
            "80%", ends, shown.quantiles[:, P10], shown.quantiles[:, P90], "model within-1", widths
        ),
        *(
            Line(summary.way_name(way), ends, shown.values[way], _STYLES[way], widths)
            for way in (FILED, OURS)
            if way in shown.values
        ),
        Line("measured", ends, shown.output, "measured", widths),
    ]
    title = f"The last blocks of {schedule.settings.id}"
    return Chart(title, time_axis(), figures.level_axis(settings), marks, "tall")
