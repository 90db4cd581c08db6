"""A backtest against time: forecasts beside measurements."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.charts import forecasts as charts
from streamcast.charts.axes import lead_name, time_axis
from streamcast.charts.markup import Html, columns, join, note, section
from streamcast.charts.plot import Line, Mark, plot
from streamcast.evaluation.scoring import Backtest
from streamcast.evaluation.report.frame import date
from streamcast.times import DAY, HOUR

_MOST_POINTS = 750
_CLOSE_UP_STEPS = 432


def against_measurement(backtest: Backtest) -> Html:
    """The whole period, and a close-up of its end. Needs at least one scored forecast."""
    grid = backtest.settings.grid
    leads = sorted({0, min(grid.steps(HOUR), grid.leads) - 1, grid.leads - 1})
    whole = _scored_period(backtest)
    close_ups = (_with_bands(backtest, lead, whole[-_CLOSE_UP_STEPS:]) for lead in leads)
    return section(
        "Forecast against measurement",
        note("Each forecast is drawn at the moment that it was made for."),
        _overview(backtest, leads[-1], whole) if len(whole) > _CLOSE_UP_STEPS else "",
        *close_ups,
    )


def side_by_side(backtests: Mapping[str, Backtest]) -> Html:
    """Every model's mean at the end of the period, at the first lead and at the last."""
    first, styles = next(iter(backtests.values())), charts.line_styles(backtests)
    rows = _scored_period(first)[-_CLOSE_UP_STEPS // 2 :]
    times = first.issued_at[rows].astype(float)

    def figure(lead: int) -> Html:
        lines = [
            Line(model, times, _made_for(rows, one.mean, lead), styles[model])
            for model, one in reversed([*backtests.items()])
        ]
        title = f"End of the period, {_ahead(first, lead)}"
        return _timeline(title, first, times, first.values[rows], lines)

    return join(figure(lead) for lead in sorted({0, first.mean.shape[1] - 1}))


def _with_bands(backtest: Backtest, lead: int, rows: Indices) -> Html:
    times = backtest.issued_at[rows].astype(float)
    quantiles = None if backtest.quantiles is None else _made_for(rows, backtest.quantiles, lead)
    marks = charts.forecast_marks(times, _made_for(rows, backtest.mean, lead), quantiles)
    title = f"End of the period, {_ahead(backtest, lead)}"
    return _timeline(title, backtest, times, backtest.values[rows], marks)


def _overview(backtest: Backtest, lead: int, rows: Indices) -> Html:
    step = backtest.settings.step_seconds
    least_seconds = len(rows) * step / _MOST_POINTS
    round_seconds = DAY if least_seconds > DAY / 2 else HOUR
    block = backtest.settings.grid.steps(math.ceil(least_seconds / round_seconds) * round_seconds)
    times, measured, mean = (
        _block_means(values.astype(float), block)
        for values in (
            backtest.issued_at[rows],
            backtest.values[rows],
            _made_for(rows, backtest.mean, lead),
        )
    )
    title = f"Whole period, {_ahead(backtest, lead)}, in means of {lead_name(block * step)}"
    return _timeline(title, backtest, times, measured, charts.forecast_marks(times, mean, None))


def _timeline(
    title: str, backtest: Backtest, times: Array, measured: Array, forecasts: Sequence[Mark]
) -> Html:
    x_axis = time_axis(int(times[0]), int(times[-1]))
    marks = [*forecasts, Line("measured", times, measured, "measured")]
    return plot(title, x_axis, charts.level_axis(marks, backtest.settings), marks)


def _scored_period(backtest: Backtest) -> Indices:
    """The rows from the first scored outcome to the last."""
    issues, leads = np.nonzero(~np.isnan(backtest.outcomes))
    targets = issues + leads + 1
    return np.arange(targets.min(), targets.max() + 1)


def _made_for(rows: Indices, forecasts: Array, lead: int) -> Array:
    sources = rows - lead - 1
    picked: Array = forecasts[np.maximum(sources, 0), lead]
    picked[sources < 0] = np.nan
    return picked


def _ahead(backtest: Backtest, lead: int) -> str:
    return f"{lead_name((lead + 1) * backtest.settings.step_seconds)} ahead"


def single_forecasts(backtest: Backtest) -> Html:
    """The forecasts with the median and the largest error, so that neither is picked by eye."""
    errors = np.sqrt(np.mean((backtest.mean - backtest.outcomes) ** 2, axis=1))
    complete = np.flatnonzero(~np.isnan(errors))
    if not len(complete):
        return Html()
    ranked = complete[np.argsort(errors[complete])]
    typical = _fan(backtest, ranked[len(ranked) // 2], "Median error")
    return section("Two forecasts", columns(typical, _fan(backtest, ranked[-1], "Largest error")))


def _fan(backtest: Backtest, row: int, name: str) -> Html:
    issued_at, leads = int(backtest.issued_at[row]), backtest.mean.shape[1]
    return charts.fan_chart(
        f"{name}, {date(issued_at)}",
        backtest.settings,
        issued_at,
        before=backtest.values[max(0, row - leads) : row + 1],
        mean=backtest.mean[row],
        quantiles=None if backtest.quantiles is None else backtest.quantiles[row],
        outcomes=backtest.outcomes[row],
    )


def _block_means(values: Array, block: int) -> Array:
    starts, known = np.arange(0, len(values), block), ~np.isnan(values)
    counts = np.add.reduceat(known.astype(float), starts)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))
