"""What each weather source foresees, and what the farm has made of such wind."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from streamcast.arrays import Array
from streamcast.charts.axes import Axis, number_axis, time_axis
from streamcast.charts.forecasts import level_axis, line_styles
from streamcast.charts.markup import Html, number
from streamcast.charts.plot import Line, guide, plot
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import SourceView

MOST_LINES = 8
"""The sources that a chart shows, those in use first. More could not be told apart."""


def wind_chart(
    title: str, sources: Sequence[SourceView], now: int | None = None, zone: tzinfo = UTC
) -> Html:
    """Empty if no source has any wind to show."""
    lines = _lines(sources, [(source.valid_at, source.wind_ms) for source in sources])
    if not lines:
        return Html()
    times = np.concatenate([line.x for line in lines])
    x_axis = time_axis(int(times.min()), int(times.max()), zone=zone)
    y_axis = _wind_axis(np.concatenate([line.y for line in lines]), "m/s")
    if now is not None and x_axis.low <= now <= x_axis.high:
        lines.insert(0, guide((now, now), (y_axis.low, y_axis.high)))
    return plot(title, x_axis, y_axis, lines)


def power_curve_chart(
    title: str, sources: Sequence[SourceView], settings: ForecastSettings
) -> Html:
    """Empty until a curve has been learned."""
    lines = _lines(sources, [(source.curve_wind_ms, source.curve_power) for source in sources])
    if not lines:
        return Html()
    winds = np.concatenate([line.x[np.isfinite(line.y)] for line in lines])
    return plot(title, _wind_axis(winds, "forecast wind, m/s"), level_axis(lines, settings), lines)


def _lines(sources: Sequence[SourceView], points: Sequence[tuple[Array, Array]]) -> list[Line]:
    """A source has the same colour in both charts."""
    shown = sorted(zip(sources, points, strict=True), key=lambda pair: not pair[0].is_used)
    styles = line_styles(source.name for source, _ in shown)
    return [
        Line(source.name, np.asarray(x, dtype=float), y, styles[source.name])
        for source, (x, y) in reversed(shown[:MOST_LINES])
        if np.isfinite(y).any()
    ]


def _wind_axis(winds_ms: Array, label: str) -> Axis:
    return replace(number_axis(winds_ms, label), describe=lambda wind: number(wind, 1, "m/s"))
