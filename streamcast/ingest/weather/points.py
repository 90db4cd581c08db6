"""Weather values by instant, with their names, units and limits. Every way in passes here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from math import isnan, nan
from typing import NamedTuple, Self

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import WeatherRun
from streamcast.ingest.plausibility import MOST_WIND_MS, WIND_UNITS_MS
from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.syntax.text import read_number, read_stamp
from streamcast.ingest.validation import MOST_POINTS
from streamcast.times import format_time

HUB_HEIGHT_M = 100
"""Of the heights on offer, the wind nearest to this one is taken."""
SURFACE_HEIGHT_M = 10


class Conversion(NamedTuple):
    name: str
    factor: float = 1.0
    offset: float = 0.0

    def convert(self, values: Array) -> Array:
        """To the unit in the variable's name."""
        return values * self.factor + self.offset


@dataclass(frozen=True, slots=True)
class WeatherColumn:
    least: float
    most: float
    units: Mapping[str, Conversion]
    """By `spelled` spelling. The first is the one in the variable's name."""

    @property
    def own_unit(self) -> Conversion:
        return next(iter(self.units.values()))

    def is_impossible(self, values: Array) -> Mask:
        return (values < self.least) | (values > self.most)


def spelled(text: str) -> str:
    """A name or a unit in one spelling: "Wind (km/h)" is wind_km_h, and "°C" is deg_c."""
    return "_".join(re.findall(r"[^\W_]+", text.lower().replace("°", " deg ")))


def _units(spellings: dict[Conversion, str]) -> dict[str, Conversion]:
    return {spelling: unit for unit, words in spellings.items() for spelling in words.split()}


_SPEED = _units(
    {
        Conversion("m/s"): "ms m_s mps m_s_1 ms_1",
        Conversion("km/h", WIND_UNITS_MS["km/h"]): "kmh km_h kph",
        Conversion("kn", WIND_UNITS_MS["kn"]): "kn kt kts knots",
        Conversion("mph", WIND_UNITS_MS["mph"]): "mph mp_h",
    }
)
_ANGLE = _units({Conversion("degrees"): "deg degree degrees"})
_TEMPERATURE = _units(
    {
        Conversion("°C"): "c deg_c degc celsius",
        Conversion("K", offset=-273.15): "k kelvin",
        Conversion("°F", 5 / 9, -32 * 5 / 9): "f deg_f degf fahrenheit",
    }
)
_PRESSURE = _units(
    {Conversion("hPa"): "hpa mbar mb", Conversion("Pa", 0.01): "pa", Conversion("kPa", 10): "kpa"}
)

VARIABLES = {
    "wind_ms": WeatherColumn(0, MOST_WIND_MS, _SPEED),
    "direction_deg": WeatherColumn(-180, 360, _ANGLE),
    "u_ms": WeatherColumn(-MOST_WIND_MS, MOST_WIND_MS, _SPEED),
    "v_ms": WeatherColumn(-MOST_WIND_MS, MOST_WIND_MS, _SPEED),
    "wind_10m_ms": WeatherColumn(0, MOST_WIND_MS, _SPEED),
    "gust_ms": WeatherColumn(0, 1.5 * MOST_WIND_MS, _SPEED),
    "temperature_c": WeatherColumn(-90, 60, _TEMPERATURE),
    "pressure_hpa": WeatherColumn(450, 1100, _PRESSURE),
}
"""By the name of the file's column and of the message's key."""

COMPONENTS = ("u_ms", "v_ms")
"""Toward the east and toward the north. They become speed and direction on the way in."""
RUN_VARIABLES = tuple(name for name in VARIABLES if name not in COMPONENTS)


@dataclass(frozen=True, slots=True)
class Points:
    valid_at: Indices
    values: Mapping[str, Array]
    """By the names of RUN_VARIABLES, with NaN in gaps. Only `wind_ms` is always there."""

    @classmethod
    def from_given(cls, valid_at: Indices, given: Mapping[str, Array]) -> Self:
        """`given` holds any of VARIABLES in their own units. Impossible values become gaps."""
        gaps = np.full(len(valid_at), np.nan)
        values = {
            name: np.where(VARIABLES[name].is_impossible(column), np.nan, column)
            for name, column in given.items()
        }
        east, north = values.pop("u_ms", gaps), values.pop("v_ms", gaps)
        speed = np.hypot(east, north)
        speed[VARIABLES["wind_ms"].is_impossible(speed)] = np.nan
        derived = {"wind_ms": speed, "direction_deg": np.degrees(np.arctan2(-east, -north))}
        for name, column in derived.items():
            stated = values.get(name, gaps)
            values[name] = np.where(np.isnan(stated), column, stated)
        values["direction_deg"] %= 360
        return cls(valid_at, {name: values[name] for name in RUN_VARIABLES if name in values})

    def __len__(self) -> int:
        return len(self.valid_at)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Points":
        values = {name: column[rows] for name, column in self.values.items()}
        return Points(self.valid_at[rows], values)

    @property
    def has_wind(self) -> Mask:
        return ~np.isnan(self.values["wind_ms"])

    def as_run(self, source: str, issued_at: int) -> WeatherRun:
        columns = {name: tuple(column.tolist()) for name, column in self.values.items()}
        filled = {name: column for name, column in columns.items() if not all(map(isnan, column))}
        valid_at = tuple(self.valid_at.tolist())
        return WeatherRun(issued_at, valid_at, source=source, known_at=None, **filled)


def read_time(stamp: object, zone: tzinfo | None) -> int:
    return round(read_stamp(stamp, "auto", zone, expected=0))


def read_times(name: str, stamps: object, zone: tzinfo | None) -> Indices:
    if not isinstance(stamps, list):
        raise malformed(f"{name} must be a list of times")
    if len(stamps) > MOST_POINTS:
        raise RejectedError(
            Flaw.TOO_LARGE,
            f"it has {len(stamps):,} points, and the limit is {MOST_POINTS:,}",
        )
    return np.array([read_time(stamp, zone) for stamp in stamps], np.int64)


def read_values(name: str, values: object, count: int) -> Array:
    return np.array([_number_or_gap(name, one) for one in check_list(name, values, count)], float)


def check_list(name: str, values: object, count: int) -> list[object]:
    if not (isinstance(values, list) and len(values) == count):
        raise malformed(f"{quote(name)} must be a list with a value for each of the {count} times")
    return values


def usable_points(valid_at: Indices, given: Mapping[str, Array]) -> Points:
    """Those that have a wind speed, in order of time."""
    points = Points.from_given(valid_at, given)[np.argsort(valid_at)]
    points = points[points.has_wind]
    if not len(points):
        raise RejectedError(Flaw.NO_VALUE, "the run has no usable wind speed")
    refuse_repeats(points.valid_at)
    return points


def refuse_repeats(valid_at: Indices) -> None:
    times, counts = np.unique(valid_at, return_counts=True)
    if (counts > 1).any():
        raise malformed(f"the run has the time {format_time(times[counts.argmax()])} twice")


def malformed(explanation: str) -> RejectedError:
    return RejectedError(Flaw.MALFORMED, explanation)


def _number_or_gap(name: str, value: object) -> float:
    try:
        return read_number(value)
    except RejectedError as error:
        if error.rejection.reason is Flaw.NO_VALUE:
            return nan
        raise malformed(f"in {quote(name)}, {error}") from None
