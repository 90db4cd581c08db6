"""Writes a backtest's forecasts as CSV, one row for each issue time and lead."""

from typing import TextIO

import numpy as np

from streamcast.evaluation.backtest import Backtest
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import format_time


def write_forecasts(backtest: Backtest, file: TextIO) -> None:
    """Point forecasts leave the quantiles empty. Those that used the future say so in each row."""
    leads, step = backtest.mean.shape[1], backtest.settings.step_seconds
    warning = ("protocol", "published: uses the future") if backtest.uses_future else None
    header = ["issued_at", "start", "mean", *QUANTILE_NAMES]
    cells = ["%.10g", *["" if backtest.quantiles is None else "%.10g"] * len(QUANTILE_NAMES)]
    if warning:
        header.append(warning[0])
        cells.append(warning[1])
    file.write(",".join(header) + "\n")
    numbers = ",".join(cells)
    first = int(backtest.issued_at[0])
    times = [format_time(first + row * step) for row in range(len(backtest.mean) + leads)]
    for row in np.flatnonzero(~np.isnan(backtest.mean[:, 0])).tolist():
        values = backtest.mean[row]
        if backtest.quantiles is not None:
            values = np.column_stack([values, backtest.quantiles[row]])
        template = "".join(
            [f"{times[row]},{start},{numbers}\n" for start in times[row : row + leads]]
        )
        file.write(template % tuple(values.ravel().tolist()))
