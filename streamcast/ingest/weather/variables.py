"""What a run can hold: each variable's name, its units, and the values that can be real."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from streamcast.arrays import Array, Mask
from streamcast.ingest.plausibility import MOST_WIND_MS
from streamcast.ingest.syntax.units import WIND_UNITS_MS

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
