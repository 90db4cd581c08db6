"""From files to a series."""

import csv
import gzip
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from streamcast.arrays import Array
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.series import Series


def read_history(paths: Sequence[Path], options: ReadOptions) -> Series:
    rows: list[dict[str, str]] = []
    for path in paths:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
            rows += csv.DictReader(file)
    times = np.array([int(datetime.fromisoformat(row["timestamp"]).timestamp()) for row in rows])
    step = int(np.median(np.diff(np.unique(times))))
    slots = (times - times.min()) // step

    def column(name: str) -> Array:
        values = np.full(slots.max() + 1, np.nan)
        values[slots] = [float(row[name] or "nan") for row in rows]
        return values

    default = "power_kw" if options.quantity == "power" else "wind_speed_ms"
    return Series(
        int(times.min()),
        step,
        column(options.power_column or default),
        wind_ms=column(options.wind_column) if options.wind_column else None,
        weather_ms=column(options.weather_column) if options.weather_column else None,
    )
