"""The scores of a site and of a fleet, as data for `--json` and as tables for people."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import isfinite, nan
from textwrap import fill
from typing import Any, NamedTuple, Self

import numpy as np
from tabulate import tabulate

from streamcast.arrays import Array
from streamcast.charts.text import number, percent
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.settlement import FILED, MEAN, OURS, PROVIDER
from streamcast.engine.scores import (
    BANDS,
    RAMP_DIRECTIONS,
    SPAN_EDGES,
    ErrorSums,
    LeagueRow,
    RampSums,
    mean_of_leads,
)
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import SourceSnapshot
from streamcast.evaluation.schedules import PERSISTENCE, ScheduleResult
from streamcast.evaluation.scoring import Backtest
from streamcast.ingest.files.notes import counted
from streamcast.times import WEEK, format_duration, format_time

Summary = dict[str, Any]

_WAYS = {OURS: "streamcast", FILED: "As filed", MEAN: "Filing the mean", PERSISTENCE: "Persistence"}
_COLUMNS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "mape_percent": "MAPE %",
    "mase": "MASE",
    "nrmse_percent": "NRMSE %",
    "bias": "bias",
    "skill_percent": "skill %",
    "skill_over_last_reading_percent": "vs last %",
    "coverage_80_percent": "in 80% band",
}


class ScoreTable(NamedTuple):
    title: str
    explanation: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        return (
            f"{self.title}\n{fill(self.explanation, 100)}\n\n{text_table(self.headings, self.rows)}"
        )


def text_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first cell names a row. Floats get two decimals, and None a dash."""
    cells = [headings, *([_cell(value) for value in row] for row in rows)]
    align = ["left", *["right"] * (len(headings) - 1)]
    return tabulate(cells, tablefmt="plain", colalign=align, disable_numparse=True)


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:z.2f}" if isinstance(value, float) else str(value)


def summarise(backtest: Backtest) -> Summary:
    """Plain values, with None wherever there was nothing to score."""
    settings, errors, ramps = backtest.settings, backtest.errors, backtest.ramps
    return {
        "model": settings.model,
        "protocol": "published" if backtest.uses_future else "live",
        "uses_future": backtest.uses_future,
        "notes": list(backtest.notes),
        "quantity": settings.quantity,
        "unit": settings.unit,
        "capacity": settings.capacity,
        "step_seconds": settings.step_seconds,
        "scored_from": format_time(backtest.score_from),
        "scored_to": format_time(int(backtest.issued_at[-1])),
        "scored_forecasts": backtest.scored_forecasts,
        "statuses": Counter(status.value for status in backtest.statuses),
        "inputs": dict(backtest.inputs),
        "calibration_worst_points": None
        if not backtest.has_quantiles
        else plain(100 * errors.worst_calibration),
        "ramp_brier_skill_percent": ramps and ramp_data(ramps),
        "providers": [*map(league_data, backtest.league)],
        **lead_data(settings, errors, _backtest_scores(backtest)),
    }


def scores_by_lead(errors: ErrorSums, capacity: float) -> dict[str, Array]:
    return {
        "rmse": errors.nrmse * capacity,
        "mae": errors.nmae * capacity,
        "nrmse_percent": 100 * errors.nrmse,
        "nmae_percent": 100 * errors.nmae,
        "bias": errors.bias * capacity,
        "persistence_rmse": errors.persistence_nrmse * capacity,
        "skill_percent": 100 * errors.skill,
        "coverage_80_percent": 100 * errors.coverage[:, BANDS.index(0.8)],
    }


def _backtest_scores(backtest: Backtest) -> dict[str, Array]:
    errors, sums = backtest.errors, backtest.sums
    sizeable, relative = sums.relative.T
    scores = scores_by_lead(errors, backtest.settings.capacity)
    scores["mape_percent"] = 100 * relative / np.where(sizeable, sizeable, nan)
    scores["mase"] = errors.nmae / (errors.persistence_nmae[0] or nan)
    if not np.isnan(backtest.measurements.last).all():
        gain = errors.persistence_squared / np.where(sums.last_squared, sums.last_squared, nan)
        scores["skill_over_last_reading_percent"] = 100 * (1 - (1 - errors.skill) * np.sqrt(gain))
    if not backtest.has_quantiles:
        del scores["coverage_80_percent"]
    return scores


def lead_data(
    settings: ForecastSettings, errors: ErrorSums, scores: Mapping[str, Array]
) -> Summary:
    """The scores over all leads, by spans of leads, and by lead. The first span is one step."""
    edges = settings.grid.edges
    cuts = sorted({0, 1, len(edges) - 1, *(edges.searchsorted(SPAN_EDGES, "right") - 1).tolist()})
    return {
        "overall": mean_scores(scores),
        "spans": [
            {"from_seconds": int(edges[first]), "to_seconds": int(edges[end])}
            | mean_scores(scores, slice(first, end))
            for first, end in pairwise(cuts)
        ],
        "leads": [
            {"lead_seconds": int(edges[lead + 1]), "samples": round(count)}
            | {name: plain(values[lead]) for name, values in scores.items()}
            for lead, count in enumerate(errors.count)
        ],
    }


def mean_scores(scores: Mapping[str, Array], leads: slice = slice(None)) -> Summary:
    return {name: plain(mean_of_leads(values[leads])) for name, values in scores.items()}


def ramp_data(ramps: RampSums) -> Summary:
    return dict(zip(RAMP_DIRECTIONS, map(plain, 100 * ramps.skill), strict=True))


def league_data(row: LeagueRow) -> Summary:
    shares = {
        "provider_nrmse_percent": row.provider_nrmse,
        "nrmse_percent": row.nrmse,
        "gain_percent": row.gain,
        "gain_low_percent": row.low,
        "gain_high_percent": row.high,
    }
    keys = {key: getattr(row, key) for key in ("provider", "from_seconds", "to_seconds", "samples")}
    return keys | {key: plain(100 * each) for key, each in shares.items()} | {"better": row.better}


def span_name(span: Mapping[str, Any]) -> str:
    start, end = span["from_seconds"], format_duration(span["to_seconds"])
    return f"{format_duration(start)} to {end}" if start else f"up to {end}"


def span_table(summary: Summary, columns: Mapping[str, str]) -> str:
    """Of `lead_data`. `columns` has a heading for each score."""
    rows = [*((span_name(span), span) for span in summary["spans"]), ("mean", summary["overall"])]
    table = text_table(
        ["leads", *columns.values()], ([name, *map(row.get, columns)] for name, row in rows)
    )
    return f"Errors in {summary['unit']}. Skill is the cut in RMSE against persistence.\n\n{table}"


def site_text(result: "Result") -> str:
    summary = result.summary
    columns = {key: title for key, title in _COLUMNS.items() if key in summary["overall"]}
    lines = [
        f"{summary['model']}, scored from {summary['scored_from']} to {summary['scored_to']}",
        evidence(summary["scored_forecasts"], summary["step_seconds"]),
        span_table(summary, columns),
        "",
    ]
    if (worst := summary["calibration_worst_points"]) is not None:
        lines.append(f"Worst quantile: off by {worst:.2f} points, at its worst lead")
    if (ramps := summary["ramp_brier_skill_percent"]) and {*ramps.values()} != {None}:
        lines.append(
            f"Ramps, Brier skill %: rise {_cell(ramps['rise'])}, fall {_cell(ramps['fall'])}"
        )
    for title in ("statuses", "inputs"):
        if counts := ", ".join(f"{name} {count:,}" for name, count in summary[title].items()):
            lines.append(f"{title.capitalize()}: {counts}")
    tables = [*map(schedule_table, schedule_groups([result])), *comparison_tables([result])]
    return "\n\n".join(["\n".join([*lines, *summary["notes"]]), *map(str, tables)])


def evidence(scored_forecasts: int, step_seconds: int) -> str:
    """How much the scores rest on."""
    if not scored_forecasts:
        return "Nothing was scored."
    is_little = scored_forecasts * step_seconds < WEEK
    doubt = " That is less than a week's worth, so they say little." if is_little else ""
    return f"The scores rest on {counted(scored_forecasts, 'forecast')}.{doubt}"


def plain(value: float) -> float | None:
    return round(float(value), 4) if isfinite(value) else None


@dataclass(frozen=True)
class Result:
    """Of one site or portfolio. Its forecasts are in files, since a fleet's would fill memory."""

    id: str
    settings: ForecastSettings
    errors: ErrorSums
    summary: dict[str, Any]
    """The scores of the forecasts."""
    schedules: tuple[ScheduleResult, ...]
    weather: tuple[SourceSnapshot, ...] = ()
    """The sources as they stood at the end."""

    @classmethod
    def of(cls, name: str, backtest: Backtest, schedules: tuple[ScheduleResult, ...] = ()) -> Self:
        summary = summarise(backtest)
        summary["notes"] += (note for each in schedules for note in _left_out(each))
        return cls(name, backtest.settings, backtest.errors, summary, schedules, backtest.weather)

    @property
    def data(self) -> Summary:
        """As `--json` prints it."""
        return self.summary | {
            "schedules": {s.settings.id: _schedule_data(s) for s in self.schedules}
        }


def _left_out(schedule: ScheduleResult) -> Iterator[str]:
    """Why a provider is missing from a schedule's tables."""
    for name, share in schedule.provided.items():
        if PROVIDER + name not in schedule.costs:
            has_no_money = schedule.money and PROVIDER + name not in schedule.money
            yield (
                f"At the gates of {schedule.settings.id!r}, the provider {name!r} had a value for "
                f"{share:.0%} of the blocks: its runs come after the gate, or end too soon. So it "
                f"is left out of that schedule's table{' and of Money' if has_no_money else ''}."
            )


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
    return [*dict.fromkeys(sorted((way for _, s in group for way in s.costs), key=_place))]


def _place(way: str) -> tuple[int, str]:
    order = (OURS, FILED, PROVIDER, MEAN, PERSISTENCE)
    return order.index(way if way in _WAYS else PROVIDER), way


def way_name(way: str) -> str:
    return _WAYS.get(way) or way.removeprefix(PROVIDER)


def with_way(group: Group, way: str) -> Group:
    return [(result, schedule) for result, schedule in group if isfinite(schedule.loss(way))]


def mean_loss(group: Group, way: str) -> float:
    """NaN unless all that were scored have that way, since it would not compare."""
    losses = [schedule.loss(way) for _, schedule in with_way(group, OURS)]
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
            number(schedule.blocks),
            number(schedule.missed_gates),
        )
        for result, schedule in group
    ]
    sites = sites_of(group)
    subsets = {"Mean of those above": sites} if len(sites) > 1 else {}
    if 0 < len(filing := with_way(sites, FILED)) < len(with_way(sites, OURS)):
        subsets[f"Mean of the {len(filing)} that filed"] = filing
    rows[len(sites) : len(sites)] = [
        (name, *(loss_text(mean_loss(subset, way), settings) for way in ways), *[""] * 4)
        for name, subset in subsets.items()
    ]
    when = f"{format_duration(settings.notice_seconds or 0)} ahead"
    if settings.gate:
        when = f"at {settings.gate} local time on the day before"
    measure = (
        "The figures are the cost for each 100 kWh produced, so lower is better. Where the costs "
        "are shares of the contract rate, that is the revenue lost, in %."
    )
    if settings.rule.is_squared:
        measure = "The figures are the RMSE of what was filed."
        if any(schedule.money for _, schedule in group):
            measure += " With prices, streamcast files for the most money, and not the least RMSE."
    if any(way.startswith(PROVIDER) for way in ways):
        measure += " Where a provider had no value, streamcast's stands in."
    return ScoreTable(
        f"Schedule {settings.id}",
        f"Blocks of {format_duration(settings.interval_seconds)}, fixed {when}. {measure}",
        ("Site", *(way_name(way) for way in ways), "MWh", "In 80% band", "Blocks", "Missed gates"),
        rows,
    )


def comparison_tables(results: Sequence[Result]) -> list[ScoreTable]:
    """The money, each pool's split and the providers' league table, where there are any."""
    money = {f"{r.id}, {s.settings.id}": s.money for r in results for s in r.schedules}
    leagues = {result.id: result.summary["providers"] for result in results}
    tables = (money_table(money), _split_table(results), league_table(leagues))
    return [table for table in tables if table.rows]


def money_table(schedules: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> ScoreTable:
    """From each schedule's `Settlement.summary`, by a label."""
    rows = [
        (
            f"{label}: {way_name(way)}",
            *(number(money[key]) for key in ("blocks", "energy_mwh", "earned", "imbalance_cost")),
            "" if way == OURS else number(money["gain"]),
        )
        for label, ways in schedules.items()
        for way, money in sorted(ways.items(), key=lambda item: _place(item[0]))
    ]
    return ScoreTable(
        "Money",
        "Each measured block, curtailed or not, is settled at its own prices. The cost of "
        "imbalance is how much more a perfect schedule would have earned. The gain is how much "
        "more streamcast earned on those blocks.",
        ("Schedule", "Blocks", "MWh", "Earned", "Cost of imbalance", "Gain"),
        rows,
    )


def _split_table(results: Sequence[Result]) -> ScoreTable:
    rows = [
        (
            f"{result.id}, {schedule.settings.id}: {site}",
            *(number(schedule.split.get(key, {}).get(site)) for key in ("cost", "imbalance_cost")),
        )
        for result in results
        for schedule in result.schedules
        for site in next(iter(schedule.split.values()), ())
    ]
    return ScoreTable(
        "Each site's part of a portfolio's cost",
        "A block's cost is borne by the sites that missed in the portfolio's direction.",
        ("Site", "Cost of its bands", "Cost of imbalance"),
        rows,
    )


def league_table(sites: Mapping[str, Sequence[Summary]]) -> ScoreTable:
    """From the `league_data` of each site."""
    rows = [
        (
            f"{site}: {row['provider']}" if len(sites) > 1 else row["provider"],
            span_name(row),
            *(number(row[key], 2) for key in ("provider_nrmse_percent", "nrmse_percent")),
            number(row["gain_percent"], 1),
            "too few days"
            if row["gain_low_percent"] is None
            else f"{number(row['gain_low_percent'], 1)} to {number(row['gain_high_percent'], 1)}",
            {"provider": row["provider"], "unclear": "could be chance"}.get(row["better"], OURS),
        )
        for site, league in sites.items()
        for row in league
    ]
    return ScoreTable(
        "Providers",
        "RMSE in % of capacity, on the same targets. The gain is streamcast's cut in that RMSE.",
        ("Provider", "Leads", "Its RMSE", "streamcast's", "Gain %", "95% interval", "Better"),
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
        f"Nothing was scored for {result.id}: from {result.summary['scored_from']} on, no forecast "
        "has a measured outcome. Give it more history, or a shorter --warm-up."
        for result in results
        if not result.summary["scored_forecasts"] and result.summary["inputs"]
    ]
    notes = [f"{result.id}: {note}" for result in results for note in result.summary["notes"]]
    return [*unscored, *notes]


def fleet_text(results: Sequence[Result]) -> str:
    tables = [
        *map(schedule_table, schedule_groups(results)),
        *comparison_tables(results),
        forecast_table(results),
    ]
    return "\n\n".join([*map(str, tables), "\n".join(assumptions(results))]).rstrip()


def _schedule_data(schedule: ScheduleResult) -> dict[str, Any]:
    def precise(value: float) -> float | None:
        return float(f"{value:.8g}") if isfinite(value) else None

    measure = "rmse_kw" if schedule.settings.rule.is_squared else "cost_per_kwh"
    return {
        "blocks": schedule.blocks,
        "missed_gates": schedule.missed_gates,
        "energy_kwh": precise(schedule.energy_kwh),
        "cost": {way: precise(costs[-1:].sum()) for way, costs in schedule.costs.items()},
        measure: {way: precise(schedule.loss(way)) for way in schedule.costs},
        "coverage_80_percent": precise(100 * schedule.inside_80),
        "money": schedule.money,
        "split": schedule.split,
    }
