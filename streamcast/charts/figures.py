"""The charts that the page and the reports have in common."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, tzinfo

import numpy as np
from numpy.typing import ArrayLike

from streamcast.arrays import Array
from streamcast.charts.chart import LEAD_AXIS, Axis, Band, Chart, Line, Mark, Shade, time_axis
from streamcast.charts.templates import render
from streamcast.charts.text import display_unit, error_unit
from streamcast.engine.scores import BANDS, ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import SourceSnapshot
from streamcast.models.interface import LEVELS

SKILL_UNIT = "% less RMSE than persistence"

_BREEZE_MS = 10
_COLOURS = 8


def value_axis(settings: ForecastSettings, *span: float) -> Axis:
    """For powers or wind speeds, in the unit that reads best. It takes in zero and `span`."""
    unit, size, decimals = display_unit(settings)
    return Axis(unit, (0, *span), decimals, size)


def level_axis(settings: ForecastSettings) -> Axis:
    """From zero to capacity, so that a calm looks like one."""
    return value_axis(settings, settings.capacity if settings.quantity == "power" else _BREEZE_MS)


def line_styles(names: Iterable[str]) -> dict[str, str]:
    """Eight colours, and then the same with dashes. Persistence is always grey."""
    coloured = enumerate(name for name in names if name != "persistence")
    styles = {name: f"series-{i % _COLOURS}" + " dashed" * (i >= _COLOURS) for i, name in coloured}
    return styles | {"persistence": "persistence"}


def forecast_marks(
    ends: ArrayLike, mean: Array, quantiles: Array | None, width: ArrayLike
) -> list[Mark]:
    """A mean within its bands. Each point lasts `width`, up to its end."""
    line = Line("forecast", ends, mean, "model", width)
    if quantiles is None:
        return [line]
    bands = [
        Band(f"{band:.0%}", ends, quantiles[:, i], quantiles[:, -1 - i], f"model within-{i}", width)
        for i, band in enumerate(BANDS)
    ]
    return [*bands, line]


def lead_chart(title: str, unit: str, settings: ForecastSettings, lines: dict[str, Array]) -> Chart:
    """One line for each name, with a value for each of the site's leads."""
    leads, styles = settings.grid.edges[1:], line_styles(lines)
    marks = [Line(name, leads[: len(y)], y, styles[name]) for name, y in reversed(lines.items())]
    # At least up to 1, so that rounding errors are not blown up into a finding.
    return Chart(title, LEAD_AXIS, Axis(unit, (0, 1), decimals=2), marks)


def error_chart(title: str, sums: ErrorSums, settings: ForecastSettings) -> Chart:
    unit, scale = error_unit(settings)
    lines = {settings.model: scale * sums.nrmse, "persistence": scale * sums.persistence_nrmse}
    return lead_chart(title, unit, settings, lines)


def skill_chart(title: str, sums: ErrorSums, settings: ForecastSettings) -> Chart:
    return lead_chart(title, SKILL_UNIT, settings, {settings.model: 100 * sums.skill})


def calibration_chart(
    title: str, sums: Mapping[str, ErrorSums], models: Sequence[str] = ()
) -> Chart:
    """`models` keeps the colours of other charts, where those show more models than this."""
    styles, whole = line_styles(models or [*sums]), (0, 100)
    lines = [
        Line(name, 100 * LEVELS, 100 * all_leads(one).share_below[0], styles[name])
        for name, one in reversed([*sums.items()])
    ]
    marks = [Line("ideal", whole, whole, "guide"), *lines]
    return Chart(title, Axis("quantile, %", whole), Axis("% of outcomes below it", whole), marks)


def all_leads(sums: ErrorSums) -> ErrorSums:
    return ErrorSums(sums.table.sum(axis=0, keepdims=True))


def wind_chart(
    title: str, sources: Sequence[SourceSnapshot], now: float | None = None, zone: tzinfo = UTC
) -> Chart | None:
    """None if no source has any wind to show."""
    lines = _source_lines(sources, [(source.valid_at, source.wind_ms) for source in sources])
    rule = [] if now is None else [Shade("", now, now)]
    return Chart(title, time_axis(zone), Axis("m/s"), [*rule, *lines]) if lines else None


def power_curve_chart(
    title: str, sources: Sequence[SourceSnapshot], settings: ForecastSettings
) -> Chart | None:
    """None until a curve has been learned."""
    lines = _source_lines(sources, [(each.curve_wind_ms, each.curve_power) for each in sources])
    return Chart(title, Axis("forecast wind, m/s"), level_axis(settings), lines) if lines else None


def _source_lines(
    sources: Sequence[SourceSnapshot], points: list[tuple[Array, Array]]
) -> list[Line]:
    """Those in use first, and no more than can be told apart. Each keeps its colour."""
    shown = sorted(zip(sources, points, strict=True), key=lambda pair: not pair[0].is_used)
    styles = line_styles(source.name for source, _ in shown)
    return [
        Line(source.name, x, y, styles[source.name])
        for source, (x, y) in reversed(shown[:_COLOURS])
        if np.isfinite(y).any()
    ]


def tied_groups(ranks: Sequence[float], critical_difference: float) -> list[tuple[int, int]]:
    """The first and last index of each longest run of sorted ranks that cannot be told apart."""
    groups: list[tuple[int, int]] = []
    for first, rank in enumerate(ranks):
        last = max(i for i, other in enumerate(ranks) if other - rank <= critical_difference)
        if last > first and (not groups or last > groups[-1][1]):
            groups.append((first, last))
    return groups


def critical_difference_diagram(mean_ranks: Mapping[str, float], critical_difference: float) -> str:
    """As Demšar (2006) draws it."""
    ranked = sorted(mean_ranks.items(), key=lambda item: item[1])
    ranks = [rank for _, rank in ranked]
    ties = [(ranks[first], ranks[last]) for first, last in tied_groups(ranks, critical_difference)]
    return render("charts/ranks.html", ranked=ranked, ties=ties, difference=critical_difference)
