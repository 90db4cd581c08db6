"""A weather run as an array: a row of valid times, and then a row for each Variable."""

from collections.abc import Sequence

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import WeatherRun
from streamcast.models.runs import Variable

ROWS = 1 + len(Variable)
VALID_AT, VALUES = 0, slice(1, None)
ISSUED_AT = 1 + Variable.ISSUED_AT


def points_of(run: WeatherRun) -> Array:
    """Those that have a wind speed."""
    points = np.full((ROWS, len(run.valid_at)), np.nan)
    points[VALID_AT], values = run.valid_at, points[VALUES]
    values[Variable.ISSUED_AT] = run.issued_at
    for variable, given in (
        (Variable.WIND_MS, run.wind_ms),
        (Variable.WIND_10M_MS, run.wind_10m_ms),
        (Variable.GUST_MS, run.gust_ms),
        (Variable.TEMPERATURE_C, run.temperature_c),
        (Variable.PRESSURE_HPA, run.pressure_hpa),
    ):
        values[variable] = given or np.nan
    wind_ms = values[Variable.WIND_MS]
    if run.direction_deg:
        angle = np.radians(run.direction_deg)
        values[Variable.FROM_EAST_MS] = wind_ms * np.sin(angle)
        values[Variable.FROM_NORTH_MS] = wind_ms * np.cos(angle)
    return points[:, np.isfinite(wind_ms)]


def side_by_side(parts: Sequence[Array]) -> Array:
    """One array for a checkpoint, under a row that says whose each point is."""
    owned = [np.vstack([np.full(part.shape[1], place), part]) for place, part in enumerate(parts)]
    return np.hstack([np.empty((1 + ROWS, 0)), *owned])


def taken_apart(owned: Array, count: int) -> list[Array]:
    return np.split(owned[1:], np.searchsorted(owned[0], np.arange(1, count)), axis=1)[:count]
