"""The columns that are read beside the quantity, and how the turbines' become the farm's."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamcast.arrays import Array
from streamcast.ingest.files.options import ReadOptions


@dataclass(frozen=True, slots=True)
class Side:
    role: str
    """What it is called in messages."""
    holds: Literal["speed", "capacity", "flag", "number"]
    flag: str = "the column"


WIND = Side("measured wind", "speed", "--wind-column")
WEATHER = Side("forecast wind", "speed", "--weather-column")
AVAILABLE = Side("available capacity", "capacity", "--available-column")
CURTAILED = Side("curtailment", "flag", "--curtailed-column")


def further(name: str) -> Side:
    return Side(name, "number")


def named_sides(options: ReadOptions) -> dict[Side, str]:
    """Each side that is asked for, and the name of its column."""
    named = {
        WIND: options.wind_column,
        WEATHER: options.weather_column,
        AVAILABLE: options.available_column,
        CURTAILED: options.curtailed_column,
    } | {further(name): name for name in options.further_columns}
    return {side: name for side, name in named.items() if name is not None}


def of_farm(side: Side, turbines: Array, is_shared: bool) -> Array:
    """From shape (intervals, turbines). If `is_shared`, each turbine bears the farm's value."""
    farm: Array
    if side.holds == "flag":
        farm = np.fmax.reduce(turbines, axis=1)
    elif side.holds == "capacity" and not is_shared:
        # As live, a turbine that names no capacity stands at its full one.
        full = np.where(np.isnan(turbines), np.fmax.reduce(turbines, axis=0), turbines)
        farm = np.where(np.isnan(turbines).all(axis=1), np.nan, np.nansum(full, axis=1))
    else:
        count = np.count_nonzero(~np.isnan(turbines), axis=1)
        farm = np.nansum(turbines, axis=1) / np.where(count, count, np.nan)
    return farm
