"""A fleet's results as tables, for the terminal and the report, and as data for `--json`."""

from collections.abc import Sequence
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np

from streamcast.charts.markup import number, percent
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.scores import BANDS, mean_of_leads
from streamcast.evaluation.schedules import FILED, MEAN, OURS, PERSISTENCE, ScheduleResult
from streamcast.evaluation.fleet import Result
from streamcast.times import format_duration

WAYS = {OURS: "streamcast", FILED: "As filed", MEAN: "Filing the mean", PERSISTENCE: "Persistence"}
"""The ways of filing that are compared, with their headings."""


class ScoreTable(NamedTuple):
    title: str
    explanation: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


Group = list[tuple[Result, ScheduleResult]]
"""The sites and portfolios that have one and the same schedule."""


def schedule_groups(results: Sequence[Result]) -> list[Group]:
    groups: dict[ScheduleSettings, Group] = {}
    for result in results:
        for schedule in result.schedules:
            groups.setdefault(schedule.settings, []).append((result, schedule))
    return list(groups.values())


def sites_of(group: Group) -> Group:
    """Without the portfolios, which would count their members twice; unless that leaves none."""
    return [pair for pair in group if not isinstance(pair[0].settings, PortfolioSite)] or group


def ways_in(group: Group) -> list[str]:
    return [way for way in WAYS if any(way in schedule.costs for _, schedule in group)]


def mean_loss(group: Group, way: str) -> float:
    """NaN unless all that were scored have that way, since it would not compare."""
    losses = [s.loss(way) for _, s in sites_of(group) if isfinite(s.loss(OURS))]
    return float(np.mean(losses)) if losses else nan


def loss_text(loss: float, settings: ScheduleSettings) -> str:
    return number(loss, 0, "kW") if settings.rule.is_squared else number(100 * loss, 2)


def schedule_table(group: Group) -> ScoreTable:
    settings, ways = group[0][1].settings, ways_in(group)
    rows = [
        (
            result.id,
            *(loss_text(schedule.loss(way), settings) for way in ways),
            number(schedule.energy_kwh / 1000),
            percent(schedule.inside_80),
            number(len(schedule.ends)),
            number(schedule.missed_gates),
        )
        for result, schedule in group
    ]
    if len(sites_of(group)) > 1:
        means = [loss_text(mean_loss(group, way), settings) for way in ways]
        rows.insert(len(sites_of(group)), ("Mean of those above", *means, *[""] * 4))
    when = f"{format_duration(settings.notice_seconds or 0)} ahead"
    if settings.gate:
        when = f"at {settings.gate} on the day before"
    measure = (
        "The figures are the cost for each 100 kWh produced. Where the prices are shares of the "
        "contract rate, that is the revenue lost, in %."
    )
    if settings.rule.is_squared:
        measure = "It has no prices, so the figures are the RMSE."
    return ScoreTable(
        f"Schedule {settings.id}",
        f"Blocks of {format_duration(settings.interval_seconds)}, fixed {when}. {measure}",
        ("Site", *(WAYS[way] for way in ways), "MWh", "In 80% band", "Blocks", "Missed gates"),
        rows,
    )


def forecast_table(results: Sequence[Result]) -> ScoreTable:
    rows = [
        (
            result.id,
            percent(result.errors.mean_skill),
            percent(mean_of_leads(result.errors.nrmse), 2),
            percent(mean_of_leads(result.errors.coverage[:, BANDS.index(0.8)])),
            number(result.summary["scored_forecasts"]),
            ", ".join(sorted(result.summary["inputs"])),
        )
        for result in results
    ]
    return ScoreTable(
        "Forecasts",
        "Means over the leads. Skill is the cut in RMSE against persistence; RMSE is of capacity.",
        ("Site", "Skill", "RMSE", "In 80% band", "Forecasts", "Inputs"),
        rows,
    )


def assumptions(results: Sequence[Result]) -> list[str]:
    unscored = [
        f"Nothing was scored for {result.id}: its history ends before "
        f"{result.summary['scored_from']}. Give it more, or a shorter --warm-up."
        for result in results
        if not result.errors.count.any()
    ]
    notes = [f"{result.id}: {note}" for result in results for note in result.summary["notes"]]
    return [*unscored, *notes]


def as_text(results: Sequence[Result]) -> str:
    lines = []
    for table in [*map(schedule_table, schedule_groups(results)), forecast_table(results)]:
        cells = [table.headings, *table.rows]
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines += [table.title, table.explanation, ""]
        lines += [
            "  ".join([name.ljust(first), *map(str.rjust, row, widths)]).rstrip()
            for name, *row in cells
        ]
        lines.append("")
    return "\n".join([*lines, *assumptions(results)]).rstrip()


def as_data(results: Sequence[Result]) -> dict[str, Any]:
    return {
        result.id: result.summary
        | {"schedules": {s.settings.id: schedule_data(s) for s in result.schedules}}
        for result in results
    }


def schedule_data(schedule: ScheduleResult) -> dict[str, Any]:
    def plain(value: float) -> float | None:
        return float(f"{value:.8g}") if isfinite(value) else None

    measure = "rmse_kw" if schedule.settings.rule.is_squared else "cost_per_kwh"
    return {
        "blocks": len(schedule.ends),
        "missed_gates": schedule.missed_gates,
        "energy_kwh": plain(schedule.energy_kwh),
        "cost": {way: plain(costs.sum()) for way, costs in schedule.costs.items()},
        measure: {way: plain(schedule.loss(way)) for way in schedule.costs},
        "coverage_80_percent": plain(100 * schedule.inside_80),
    }
