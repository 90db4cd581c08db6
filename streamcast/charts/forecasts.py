"""The figures that the status page and the reports have in common."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from streamcast.arrays import Array
from streamcast.charts.axes import Axis, lead_axis, number_axis, period_name, time_axis
from streamcast.charts.markup import Html, number
from streamcast.charts.plot import Band, Line, Mark, guide, plot
from streamcast.engine.scores import BANDS, ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LEVELS

SKILL_UNIT = "% less RMSE than persistence"

_MEGAWATT_FARM_KW = 2000
_BREEZE_MS = 10


def amount(value: float, settings: ForecastSettings) -> str:
    """A power or a wind speed, in the unit of the site's plots."""
    unit, size = _display_unit(settings)
    decimals = 2 if unit == "MW" and settings.capacity / size < 100 else 1
    return number(value / size, decimals, unit)


def value_axis(values: Array, settings: ForecastSettings, most_gaps: int = 5) -> Axis:
    """Spans zero and `values`, and no more. Its labels are in the unit that reads best."""
    unit, size = _display_unit(settings)
    low, high = float(values.min(initial=0)), float(values.max(initial=settings.capacity / 1000))
    shown = number_axis([low / size, high / size], most_gaps=most_gaps)
    ticks = tuple((at * size, name) for at, name in shown.ticks if low <= at * size <= high)
    return Axis(low, high, ticks, unit, lambda value: amount(value, settings))


def level_axis(marks: Iterable[Mark], settings: ForecastSettings) -> Axis:
    """From zero to capacity, so that a calm looks like one. Standby power hangs just below."""
    tops = [np.nanmax(mark.y if isinstance(mark, Line) else mark.high, initial=0) for mark in marks]
    least = settings.capacity if settings.quantity == "power" else _BREEZE_MS
    return value_axis(np.array([*tops, least]), settings)


def forecast_marks(times: Array, mean: Array, quantiles: Array | None) -> list[Mark]:
    line = Line("forecast", times, mean, "model")
    if quantiles is None:
        return [line]
    bands = [
        Band(f"{band:.0%}", times, quantiles[:, i], quantiles[:, -1 - i], f"model within-{i}")
        for i, band in enumerate(BANDS)
    ]
    return [*bands, line]


def interval_axis(start: int, end: int, step_seconds: int, zone: tzinfo = UTC) -> Axis:
    """For values that stand at the ends of their intervals."""
    axis = time_axis(start, end, zone=zone)
    return replace(axis, describe=lambda at: period_name(at - step_seconds, at, zone))


def fan_chart(
    title: str,
    settings: ForecastSettings,
    issued_at: int,
    before: Array,
    mean: Array,
    quantiles: Array | None,
    outcomes: Array | None = None,
    zone: tzinfo = UTC,
    behind: Sequence[Mark] = (),
) -> Html:
    """Measurements that end at `issued_at`, then the forecast, which may have no leads.

    The marks in `behind` are drawn first, on the same axes.
    """
    step = settings.step_seconds
    measured = before if outcomes is None else np.concatenate([before, outcomes])
    start = issued_at - len(before) * step
    # Each value stands at its interval's end, so the fan opens from the newest measurement.
    measured_at = start + step * np.arange(1.0, len(measured) + 1)
    forecast_at = issued_at + step * np.arange(1.0, len(mean) + 1)
    fan = forecast_marks(forecast_at, mean, quantiles) if len(mean) else []
    marks = [
        *behind,
        *(replace(mark, origin=(issued_at, float(before[-1]))) for mark in fan),
        Line("measured", measured_at, measured, "measured"),
    ]
    x_axis = interval_axis(start, issued_at + settings.horizon_seconds, step, zone)
    y_axis = level_axis(marks, settings)
    now = guide((issued_at, issued_at), (y_axis.low, y_axis.high))
    return plot(title, x_axis, y_axis, [now, *marks], "tall")


def lead_chart(title: str, unit: str, step_seconds: int, lines: dict[str, Array]) -> Html:
    """One line for each model, with a value for each lead."""
    leads = step_seconds * np.arange(1.0, max(map(len, lines.values())) + 1)
    styles = line_styles(lines)
    marks = [
        Line(name, leads, values, styles[name], dots=len(leads) <= 12)
        for name, values in reversed(lines.items())
    ]
    # At least up to 1, so that rounding errors are not blown up into a finding.
    y_axis = number_axis(np.append([*lines.values()], 1), unit)
    return plot(title, lead_axis(int(leads[-1])), y_axis, marks)


def error_chart(title: str, sums: ErrorSums, settings: ForecastSettings) -> Html:
    unit, scale = error_unit(settings)
    lines = {settings.model: scale * sums.nrmse, "persistence": scale * sums.persistence_nrmse}
    return lead_chart(title, unit, settings.step_seconds, lines)


def skill_chart(title: str, sums: ErrorSums, settings: ForecastSettings) -> Html:
    lines = {settings.model: 100 * sums.skill}
    return lead_chart(title, SKILL_UNIT, settings.step_seconds, lines)


def calibration_chart(
    title: str, sums: Mapping[str, ErrorSums], models: Sequence[str] = ()
) -> Html:
    """`models` keeps the colours of other charts, where those show more models than this."""
    styles = line_styles(models or [*sums])
    quarters = tuple((value, str(value)) for value in range(0, 101, 25))
    lines = [
        Line(name, 100 * LEVELS, 100 * all_leads(one).share_below[0], styles[name], dots=True)
        for name, one in reversed([*sums.items()])
    ]
    x_axis = Axis(0, 100, quarters, "quantile, %", lambda level: f"Below the {level:g}% quantile")
    y_axis = Axis(0, 100, quarters, "% below it", lambda share: number(share, 1, "%"))
    return plot(title, x_axis, y_axis, [guide((0, 100), (0, 100), "ideal"), *lines])


def line_styles(names: Iterable[str]) -> dict[str, str]:
    """Eight colours, and then the same with dashes. Persistence is always grey."""
    coloured = enumerate(name for name in names if name != "persistence")
    styles = {name: f"series-{i % 8} stroke-{i // 8}" for i, name in coloured}
    return styles | {"persistence": "persistence"}


def error_unit(settings: ForecastSettings) -> tuple[str, float]:
    """The unit to show errors in, and the factor that takes a share of capacity there."""
    return ("% of capacity", 100) if settings.quantity == "power" else ("m/s", settings.capacity)


def all_leads(sums: ErrorSums) -> ErrorSums:
    return ErrorSums(sums.table.sum(axis=0, keepdims=True))


def _display_unit(settings: ForecastSettings) -> tuple[str, int]:
    if settings.quantity == "power" and settings.capacity >= _MEGAWATT_FARM_KW:
        return "MW", 1000
    return settings.unit, 1
