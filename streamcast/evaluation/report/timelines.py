"""A backtest against time: forecasts beside measurements, and the components behind them."""

from collections.abc import Mapping

import numpy as np

from streamcast.arrays import Array
from streamcast.charts import forecasts as charts
from streamcast.charts.axes import lead_name, time_axis
from streamcast.charts.markup import Html, columns, join, note, section, tag
from streamcast.charts.plot import Line, Mark, plot
from streamcast.decompose.interface import Decomposer
from streamcast.errors import NumericalError
from streamcast.evaluation.backtest import Backtest
from streamcast.evaluation.report.frame import date
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR

_MOST_POINTS = 750
_CLOSE_UP_STEPS = 432


def against_measurement(backtest: Backtest) -> Html:
    """The whole period, and a close-up of its end. Needs at least one scored forecast."""
    grid = backtest.settings.grid
    leads = sorted({0, min(grid.steps(HOUR), grid.leads) - 1, grid.leads - 1})
    scored = np.flatnonzero(~np.isnan(backtest.outcomes).all(axis=1))
    whole = slice(scored[0] + 1, scored[-1] + 2)
    close = slice(max(whole.start, whole.stop - _CLOSE_UP_STEPS), whole.stop)
    overview = [] if close == whole else [_timeline(backtest, leads[-1], whole, "Whole period")]
    return section(
        "Forecast against measurement",
        note("Each forecast is drawn at the moment that it was made for."),
        *overview,
        *(_timeline(backtest, lead, close, "End of the period") for lead in leads),
    )


def _timeline(backtest: Backtest, lead: int, rows: slice, name: str) -> Html:
    settings, step = backtest.settings, backtest.settings.step_seconds
    targets = np.arange(rows.start, rows.stop)
    block = -(-len(targets) // _MOST_POINTS)
    if block > 1:  # whole hours, or whole days, make a caption that can be read
        unit = settings.grid.steps(DAY if block * step > DAY / 2 else HOUR)
        block = -(-block // unit) * unit

    def made_for_targets(forecasts: Array) -> Array:
        sources = targets - lead - 1
        picked: Array = forecasts[np.maximum(sources, 0), lead]
        picked[sources < 0] = np.nan
        return picked

    times = _block_means(backtest.issued_at[rows].astype(float), block)
    measured = _block_means(backtest.values[rows], block)
    mean = _block_means(made_for_targets(backtest.mean), block)
    marks: list[Mark] = [Line("forecast", times, mean, "model")]
    if backtest.quantiles is not None and block == 1:
        marks = charts.forecast_marks(times, mean, made_for_targets(backtest.quantiles))
    marks.append(Line("measured", times, measured, "measured"))
    title = f"{name}, {lead_name((lead + 1) * step)} ahead"
    if block > 1:
        title += f", in means of {lead_name(block * step)}"
    x_axis = time_axis(int(times[0]), int(times[-1]))
    return plot(title, x_axis, charts.level_axis(np.append(measured, mean), settings), marks)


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
    no_quantiles = np.full((leads, len(LEVELS)), np.nan)
    return charts.fan_chart(
        f"{name}, {date(issued_at)}",
        backtest.settings,
        issued_at,
        before=backtest.values[max(0, row - leads) : row + 1],
        mean=backtest.mean[row],
        quantiles=no_quantiles if backtest.quantiles is None else backtest.quantiles[row],
        outcomes=backtest.outcomes[row],
    )


def components(backtest: Backtest, decomposers: Mapping[str, Decomposer]) -> Html:
    if not decomposers:
        return section("Components", note("This model decomposes nothing."))
    known = np.flatnonzero(~np.isnan(backtest.values))
    rows = np.arange(
        max(known[0], known[-1] + 1 - backtest.settings.grid.window_steps), known[-1] + 1
    )
    window = np.interp(rows, known, backtest.values[known])
    times = backtest.issued_at[rows].astype(float)
    return section(
        "Components",
        note(
            "The last window, with gaps filled, as each of the model's decompositions splits it. "
            "The components add up to the measurement. Each has its own scale."
        ),
        _strip(backtest, "Measured", times, window, "measured"),
        *(
            tag(
                "details",
                tag("summary", tag("b", name)),
                _decomposition(backtest, decomposer, times, window),
                open="" if index else "open",
            )
            for index, (name, decomposer) in enumerate(decomposers.items())
        ),
    )


def _decomposition(backtest: Backtest, decomposer: Decomposer, times: Array, window: Array) -> Html:
    capacity = backtest.settings.capacity
    try:
        parts = capacity * decomposer.decompose(window / capacity)
    except NumericalError as error:
        return note(f"This window cannot be decomposed: {error}")
    return join(
        _strip(backtest, f"Component {number}", times, part, "model")
        for number, part in enumerate(parts, start=1)
    )


def _strip(backtest: Backtest, title: str, times: Array, values: Array, style: str) -> Html:
    x_axis = time_axis(int(times[0]), int(times[-1]), label="")
    y_axis = charts.value_axis(values, backtest.settings, most_gaps=2)
    drawn = _extremes(values)
    return plot(title, x_axis, y_axis, [Line("", times[drawn], values[drawn], style)], "strip")


def _extremes(values: Array) -> list[int]:
    """The indices of each block's least and greatest value: a mean would erase a fast component."""
    blocks = np.array_split(np.arange(len(values)), min(len(values), _MOST_POINTS))
    return sorted({int(b[pick(values[b])]) for b in blocks for pick in (np.argmin, np.argmax)})


def _block_means(values: Array, block: int) -> Array:
    starts, known = np.arange(0, len(values), block), ~np.isnan(values)
    counts = np.add.reduceat(known.astype(float), starts)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))
