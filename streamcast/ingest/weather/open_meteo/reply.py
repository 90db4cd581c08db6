"""From Open-Meteo's reply for one place to each weather model's points."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import timedelta, timezone
from math import isnan, nan
from typing import Any

import numpy as np

from streamcast.engine.events import MOST_SOURCES
from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.weather.points import (
    HUB_HEIGHT_M,
    SURFACE_HEIGHT_M,
    VARIABLES,
    Points,
    malformed,
    read_times,
    read_values,
    refuse_repeats,
    spelled,
    usable_points,
)
from streamcast.times import DAY

_LOWEST_HUB_M = 50
_BLOCKS = ("hourly", "minutely_15")
"""Where both have a value for an instant, the later block's counts."""
_KINDS = {
    "windspeed": "wind_ms",
    "winddirection": "direction_deg",
    "windgusts": "gust_ms",
    "temperature": "temperature_c",
    "surfacepressure": "pressure_hpa",
}
_KEY = re.compile(
    r"(?P<kind>wind_?(?:speed|direction|gusts)|temperature|surface_pressure)"
    r"(?:_(?P<height>\d{1,4})m|(?<=pressure))"
    r"(?P<variant>(?:_(?:spread|anomaly|min|max|mean|previous_day\d+|member\d+))*)"
    r"(?:_(?P<model>\w{1,60}))?",
    re.ASCII,
)


@dataclass(slots=True)
class _Column:
    key: str
    variable: str
    height_m: int
    is_forecast: bool
    """False for a spread, an ensemble's member, or an earlier day's forecast."""
    by_time: dict[int, float] = field(default_factory=dict)
    unknown_unit: str | None = None


def read_place(reply: dict[str, Any], wanted: str | None = None) -> dict[str, Points]:
    """By model; "" where the reply names none. A model without a wind speed is left out.

    `wanted` is the key of the wind speed, with or without a model's suffix.
    """
    if reply.get("error"):
        raise RejectedError(Flaw.NO_VALUE, f"Open-Meteo says {quote(reply.get('reason'))}")
    by_model = _columns_by_model(reply)
    found = {}
    for model, columns in by_model.items():
        if wind := _wind(columns, model, wanted):
            found["" if wind.key == wanted else model] = _points(wind, columns)
    if "" in found:
        # Of several models, each has a suffix. So any other here marks a statistic, such as _p90.
        return {"": found[""]}
    if found:
        return found
    if by_model:
        lacking = (
            wanted or 'hub-height wind (for a model with none, set variable = "wind_speed_10m")'
        )
        raise RejectedError(Flaw.NO_VALUE, f"the reply has no values of {lacking}")
    raise malformed(f"the run has neither valid_at nor Open-Meteo's {wanted or 'wind speed'}")


def _columns_by_model(reply: dict[str, Any]) -> dict[str, list[_Column]]:
    offset = reply.get("utc_offset_seconds", 0)
    if not isinstance(offset, int) or abs(offset) >= DAY:
        raise malformed(f"{quote(offset)} is not an offset from UTC")
    # The reply keeps one offset throughout, even across a clock change.
    zone = timezone(timedelta(seconds=offset))
    by_model: dict[str, dict[str, _Column]] = defaultdict(dict)
    for block in _BLOCKS:
        table, units = reply.get(block), reply.get(f"{block}_units")
        if not (isinstance(table, dict) and isinstance(units, dict)):
            continue
        times = read_times("time", table.get("time"), zone)
        refuse_repeats(times)
        for match in filter(None, map(_KEY.fullmatch, table)):
            key, variable = match[0], _KINDS[match["kind"].replace("_", "")]
            new = _Column(key, variable, int(match["height"] or 0), not match["variant"])
            column = by_model[match["model"] or ""].setdefault(key, new)
            _fill(column, times.tolist(), table[key], units.get(key))
    if len(by_model) > MOST_SOURCES:
        raise RejectedError(Flaw.TOO_LARGE, f"the reply has over {MOST_SOURCES} weather models")
    return {model: list(columns.values()) for model, columns in by_model.items()}


def _fill(column: _Column, times: list[int], cells: object, stated_unit: object) -> None:
    values = read_values(column.key, cells, len(times))
    if np.isnan(values).all():
        return  # The model lacks this variable, and its unit is "undefined".
    if unit := VARIABLES[column.variable].units.get(spelled(str(stated_unit))):
        pairs = zip(times, unit.convert(values).tolist(), strict=True)
        column.by_time |= {time: value for time, value in pairs if not isnan(value)}
    else:
        column.unknown_unit = quote(stated_unit)


def _wind(columns: list[_Column], model: str, wanted: str | None) -> _Column | None:
    filled = [column for column in columns if column.by_time or column.unknown_unit]
    if wanted:
        speeds = [one for one in filled if one.variable in ("wind_ms", "gust_ms")]
        wind = next((one for one in speeds if one.key in (wanted, f"{wanted}_{model}")), None)
    else:
        # The wind near the ground is far weaker, so it never stands in for that at hub height.
        aloft = _nearest(columns, "wind_ms", HUB_HEIGHT_M)
        if aloft and aloft.height_m >= _LOWEST_HUB_M:
            filled = [column for column in filled if column.height_m >= _LOWEST_HUB_M]
        wind = _nearest(filled, "wind_ms", HUB_HEIGHT_M)
    if wind and wind.unknown_unit:
        raise malformed(f"{wind.unknown_unit} is not a unit of wind speed, in {wind.key}")
    return wind


def _points(wind: _Column, columns: list[_Column]) -> Points:
    others = [column for column in columns if column.by_time and column is not wind]
    at_surface = [column for column in others if column.height_m == SURFACE_HEIGHT_M]
    chosen = {
        "wind_ms": wind,
        "direction_deg": _nearest(others, "direction_deg", wind.height_m),
        "wind_10m_ms": _nearest(at_surface, "wind_ms", SURFACE_HEIGHT_M),
        **{
            name: _nearest(others, name, height_m=0)
            for name in ("gust_ms", "temperature_c", "pressure_hpa")
        },
    }
    given = {
        name: np.array([column.by_time.get(time, nan) for time in wind.by_time])
        for name, column in chosen.items()
        if column
    }
    return usable_points(np.array(list(wind.by_time), np.int64), given)


def _nearest(columns: list[_Column], variable: str, height_m: int) -> _Column | None:
    fitting = (one for one in columns if one.variable == variable and one.is_forecast)
    return min(fitting, key=lambda column: abs(column.height_m - height_m), default=None)
