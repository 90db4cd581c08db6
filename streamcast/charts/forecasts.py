"""The figures that the status page and the reports have in common."""

from dataclasses import replace

import numpy as np

from streamcast.arrays import Array
from streamcast.charts.axes import Axis, lead_axis, number_axis, time_axis
from streamcast.charts.markup import Html, number
from streamcast.charts.plot import Band, Line, Mark, guide, plot
from streamcast.engine.scores import BANDS, ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LEVELS

_MEGAWATT_FARM_KW = 2000


def amount(value: float, settings: ForecastSettings) -> str:
    """A power or a wind speed, in the unit of the site's plots."""
    unit, size = _display_unit(settings)
    decimals = 2 if unit == "MW" and settings.capacity / size < 100 else 1
    return number(value / size, decimals, unit)


def value_axis(values: Array, settings: ForecastSettings, most_gaps: int = 5) -> Axis:
    """An axis for values in the site's unit, labelled in the unit that reads best."""
    unit, size = _display_unit(settings)
    shown = number_axis(values / size, most_gaps=most_gaps)
    ticks = tuple((value * size, name) for value, name in shown.ticks)
    return Axis(shown.low * size, shown.high * size, ticks, unit)


def level_axis(values: Array, settings: ForecastSettings) -> Axis:
    """From zero to capacity, so that a calm looks like one. Standby power hangs just below."""
    peak = np.nanmax(values, initial=0)
    top = max(peak, settings.capacity if settings.quantity == "power" else 10)
    axis = value_axis(np.array([top]), settings)
    return replace(axis, high=top, ticks=tuple(tick for tick in axis.ticks if tick[0] <= top))


def forecast_marks(times: Array, mean: Array, quantiles: Array) -> list[Mark]:
    bands = [
        Band(f"{band:.0%}", times, quantiles[:, i], quantiles[:, -1 - i], f"model within-{i}")
        for i, band in enumerate(BANDS)
        if np.isfinite(quantiles).any()
    ]
    return [*bands, Line("forecast", times, mean, "model")]


def fan_chart(
    title: str,
    settings: ForecastSettings,
    issued_at: int,
    before: Array,
    mean: Array,
    quantiles: Array,
    outcomes: Array | None = None,
) -> Html:
    """Measurements that end at `issued_at`, then the forecast, which may have no leads."""
    step = settings.step_seconds
    measured = before if outcomes is None else np.concatenate([before, outcomes])
    start = issued_at - len(before) * step
    # Each value stands at its interval's end, so the fan opens from the newest measurement.
    measured_at = start + step * np.arange(1.0, len(measured) + 1)
    forecast_at = issued_at + step * np.arange(len(mean) + 1.0)
    newest = before[-1] if len(before) else np.nan
    marks: list[Mark] = []
    if len(mean):
        fan = np.vstack([np.where(np.isnan(quantiles[0]), np.nan, newest), quantiles])
        marks += forecast_marks(forecast_at, np.append(newest, mean), fan)
    y_axis = level_axis(np.append(measured, quantiles), settings)
    marks.append(guide((issued_at, issued_at), (y_axis.low, y_axis.high)))
    marks.append(Line("measured", measured_at, measured, "measured"))
    x_axis = time_axis(start, issued_at + settings.horizon_seconds)
    return plot(title, x_axis, y_axis, marks, "tall")


def lead_chart(title: str, unit: str, step_seconds: int, lines: dict[str, Array]) -> Html:
    """One line for each model, with a value for each lead."""
    leads = step_seconds * np.arange(1.0, max(map(len, lines.values())) + 1)
    models = [name for name in lines if name != "persistence"]
    styles = {name: f"series-{i % 8} stroke-{i // 8}" for i, name in enumerate(models)}
    marks = [
        Line(name, leads, values, styles.get(name, "persistence"), dots=len(leads) <= 12)
        for name, values in reversed(lines.items())
    ]
    return plot(title, lead_axis(int(leads[-1])), number_axis([*lines.values()], unit), marks)


def error_chart(title: str, sums: ErrorSums, settings: ForecastSettings) -> Html:
    unit, scale = error_unit(settings)
    lines = {settings.model: scale * sums.nrmse, "persistence": scale * sums.persistence_nrmse}
    return lead_chart(title, unit, settings.step_seconds, lines)


def skill_chart(title: str, sums: ErrorSums, settings: ForecastSettings) -> Html:
    lines = {settings.model: 100 * sums.skill}
    return lead_chart(title, "% less RMSE than persistence", settings.step_seconds, lines)


def calibration_chart(title: str, sums: ErrorSums) -> Html:
    shares = all_leads(sums).share_below[0]
    y_axis = number_axis([100], "% of outcomes below the quantile")
    marks = [
        guide((0, 100), (0, 100), "ideal"),
        Line("observed", 100 * LEVELS, 100 * shares, "model", dots=True),
    ]
    return plot(title, number_axis([100], "quantile, %"), y_axis, marks)


def error_unit(settings: ForecastSettings) -> tuple[str, float]:
    """The unit to show errors in, and the factor that takes a share of capacity there."""
    return ("% of capacity", 100) if settings.quantity == "power" else ("m/s", settings.capacity)


def all_leads(sums: ErrorSums) -> ErrorSums:
    return ErrorSums(sums.table.sum(axis=0, keepdims=True))


def _display_unit(settings: ForecastSettings) -> tuple[str, int]:
    if settings.quantity == "power" and settings.capacity >= _MEGAWATT_FARM_KW:
        return "MW", 1000
    return settings.unit, 1
