"""The last window of a history, as each decomposer splits it."""

from collections.abc import Mapping

import numpy as np

from streamcast.arrays import Array
from streamcast.charts import forecasts as charts
from streamcast.charts.axes import time_axis
from streamcast.charts.markup import Html, join, note, section, tag
from streamcast.charts.plot import Line, plot
from streamcast.decompose.interface import Decomposer
from streamcast.errors import NumericalError
from streamcast.evaluation.scoring import Backtest

_MOST_BLOCKS = 750


def components(backtest: Backtest, decomposers: Mapping[str, Decomposer], source: str) -> Html:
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
            f"The last window of {source}, with gaps filled, as each decomposition splits it. "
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
    y_axis = charts.value_axis(values, backtest.settings, most_gaps=4)
    drawn = _extremes(values)
    return plot(title, x_axis, y_axis, [Line("", times[drawn], values[drawn], style)], "strip")


def _extremes(values: Array) -> list[int]:
    """The indices of each block's least and greatest value: a mean would erase a fast component."""
    blocks = np.array_split(np.arange(len(values)), min(len(values), _MOST_BLOCKS))
    return sorted({int(b[pick(values[b])]) for b in blocks for pick in (np.argmin, np.argmax)})
