"""The report of a fleet. It leads with what each schedule would have cost."""

from collections.abc import Sequence

import numpy as np

from streamcast.charts import forecasts as charts
from streamcast.charts.axes import number_axis, time_axis
from streamcast.charts.markup import Html, columns, join, note, section, table, tag, tiles
from streamcast.charts.plot import Band, Line, plot
from streamcast.charts.weather import power_curve_chart, wind_chart
from streamcast.engine.distribution import P10, P90
from streamcast.evaluation import fleet_summary as summary
from streamcast.evaluation.schedules import FILED, MEAN, OURS, PERSISTENCE, ScheduleResult
from streamcast.evaluation.fleet import Result
from streamcast.evaluation.report.frame import report
from streamcast.times import DAY, parse_time

SHOWN_SECONDS = 4 * DAY
_CURVE_POINTS = 200
_STYLES = {OURS: "model", FILED: "series-1", MEAN: "series-2", PERSISTENCE: "persistence"}


def fleet_report(results: Sequence[Result], source: str) -> str:
    """`source` names the folder."""
    first = min(result.summary["scored_from"] for result in results)
    last = max(result.summary["scored_to"] for result in results)
    forecasts = summary.forecast_table(results)
    scored = [result for result in results if result.errors.count.any()]
    return report(
        f"Fleet backtest of {source}",
        f"Scored from {first[:10]} to {last[:10]}",
        *map(_schedule, summary.schedule_groups(results)),
        section(
            forecasts.title, table(forecasts.headings, forecasts.rows), note(forecasts.explanation)
        ),
        section("Each site", *(_details(result, is_open=len(scored) == 1) for result in scored)),
        uses_future=False,
        assumptions=summary.assumptions(results),
    )


def _schedule(group: summary.Group) -> Html:
    figures, settings = summary.schedule_table(group), group[0][1].settings
    headlines = [
        (summary.WAYS[way], summary.loss_text(summary.mean_loss(group, way), settings))
        for way in summary.ways_in(group)
    ]
    has_filed = FILED in summary.ways_in(group)
    return section(
        figures.title,
        note(figures.explanation),
        tiles(headlines),
        table(figures.headings, figures.rows),
        note(
            "All ways of filing are scored on the same blocks. Those with a missing, curtailed or "
            "suspect interval are left out."
            + " What was really filed may have had another gate."
            * has_filed
        ),
        _running_cost([schedule for _, schedule in summary.sites_of(group) if len(schedule.ends)]),
    )


def _running_cost(schedules: Sequence[ScheduleResult]) -> Html:
    """Shows whether a saving is steady, or comes from one day."""
    if not schedules or schedules[0].settings.rule.is_squared:
        return Html()
    first, last = min(s.ends[0] for s in schedules), max(s.ends[-1] for s in schedules)
    times = np.linspace(first, last, _CURVE_POINTS).round()
    curves = {
        way: np.sum([np.interp(times, s.ends, s.costs[way].cumsum(), 0) for s in schedules], axis=0)
        for way in reversed(summary.WAYS)
        if all(way in schedule.costs for schedule in schedules)
    }
    if not (most := curves[PERSISTENCE][-1]):
        return Html()
    lines = [
        Line(summary.WAYS[way], times, 100 * curve / most, _STYLES[way])
        for way, curve in curves.items()
    ]
    y_axis = number_axis(np.append([line.y for line in lines], 0), "% of persistence's total")
    return plot("Cost so far", time_axis(int(first), int(last) + 1), y_axis, lines)


def _details(result: Result, is_open: bool) -> Html:
    return tag(
        "details",
        tag("summary", result.id),
        join(_last_blocks(result, schedule) for schedule in result.schedules if len(schedule.ends)),
        columns(
            charts.error_chart("RMSE", result.errors, result.settings),
            charts.calibration_chart("Quantiles", {result.settings.model: result.errors}),
        ),
        _weather(result),
        open="open" if is_open else "",
    )


def _weather(result: Result) -> Html:
    if not result.weather:
        return Html()
    return columns(
        wind_chart("Forecast wind", result.weather, now=parse_time(result.summary["scored_to"])),
        power_curve_chart("Learned power curve", result.weather, result.settings),
    )


def _last_blocks(result: Result, schedule: ScheduleResult) -> Html:
    length, last = schedule.settings.interval_seconds, int(schedule.ends[-1])
    shown = np.flatnonzero(schedule.ends > last - SHOWN_SECONDS)
    # A block that was not scored must show as a gap.
    gaps = np.flatnonzero(np.diff(schedule.ends[shown]) > 1.5 * length) + 1
    ends = np.insert(schedule.ends[shown], gaps, schedule.ends[shown][gaps] - length)
    ways = [way for way in (FILED, OURS) if way in schedule.values_kw]
    series = [*schedule.quantiles_kw.T[[P10, P90]], schedule.output_kw]
    low, high, output, *filed = (
        np.insert(kw[shown], gaps, np.nan)
        for kw in (*series, *map(schedule.values_kw.__getitem__, ways))
    )
    marks: list[Band | Line] = [
        Band("80%", ends, low, high, "model within-1", width=length),
        *(
            Line(summary.WAYS[way], ends, kw, _STYLES[way], width=length)
            for way, kw in zip(ways, filed, strict=True)
        ),
        Line("measured", ends, output, "measured", width=length),
    ]
    x_axis = charts.interval_axis(int(ends[0]) - length, last, length)
    title = f"The last blocks of {schedule.settings.id}"
    return plot(title, x_axis, charts.level_axis(marks, result.settings), marks, "tall")
