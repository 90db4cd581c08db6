"""Units of power, energy and speed, and where a file states them."""

import re
from dataclasses import dataclass
from typing import Literal

from streamcast.errors import InputError


@dataclass(frozen=True, slots=True)
class Unit:
    name: str
    measures: Literal["power", "energy", "speed", "share"]
    factor: float
    """To kW, kWh, m/s or a share of the capacity."""


_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
_UNITS = [
    *(Unit(f"{prefix}W", "power", factor) for prefix, factor in _PREFIXES.items()),
    *(Unit(f"{prefix}Wh", "energy", factor) for prefix, factor in _PREFIXES.items()),
    Unit("m/s", "speed", 1.0),
    Unit("km/h", "speed", 1 / 3.6),
    Unit("mph", "speed", 0.44704),
    Unit("kn", "speed", 1852 / 3600),
]
_BY_SPELLING = {unit.name.lower(): unit for unit in _UNITS}
_BY_SPELLING |= {
    spelling: _BY_SPELLING[name]
    for name, spellings in {
        "w": "watt watts вт",
        "kw": "kilowatt kilowatts kwh/h квт",
        "mw": "megawatt megawatts mwh/h мвт",
        "m/s": "ms mps m_s",
        "km/h": "kmh kph km_h",
        "kn": "knots kt kts",
    }.items()
    for spelling in spellings.split()
}
PER_UNIT, PERCENT = Unit("pu", "share", 1.0), Unit("%", "share", 0.01)
_SHARES = {"pu": PER_UNIT, "p.u.": PER_UNIT, "%": PERCENT, "percent": PERCENT}
KW = _BY_SPELLING["kw"]
METRES_PER_SECOND = _BY_SPELLING["m/s"]

_ANY = "|".join(sorted(_BY_SPELLING, key=len, reverse=True))
_IN_NAME = re.compile(
    rf"(?:(?<![^\W\d_])|(?<=power)|(?<=energy))(?!w[ _-]*[^\W_])({_ANY})(?![^\W_])", re.IGNORECASE
)
_IN_TITLE = re.compile(
    rf"\b(?:units?|einheit|unité|unidad|eenheid|in|en)\W{{1,5}}({_ANY})\b", re.IGNORECASE
)
_AFTER_NUMBER = re.compile(rf"(?<=\d)\s?({_ANY})\s*$", re.IGNORECASE)
_NOT_ABSOLUTE = re.compile(r"%|\bp\.?u\b|percent|万|\b10\^|\b[x*] ?10+\b", re.IGNORECASE)


def parse_unit(text: str) -> Unit:
    if unit := (_BY_SPELLING | _SHARES).get(text.strip().lower()):
        return unit
    names = ", ".join(unit.name for unit in (*_UNITS, PER_UNIT, PERCENT))
    raise InputError(f"--unit {text!r} is not one of {names}")


def share_in_name(name: str) -> Unit | None:
    match = re.search(r"(%|percent)|(?<![a-z])p\.?u(?![a-z])", name, re.IGNORECASE)
    return match and (PERCENT if match[1] else PER_UNIT)


def is_unit(cell: str) -> bool:
    return cell.strip(" ()[]").lower() in _BY_SPELLING


def units_in_name(name: str) -> set[Unit]:
    return _units(_IN_NAME.findall(name))


def units_in_titles(titles: str) -> set[Unit]:
    return _units(_IN_TITLE.findall(titles))


def is_scaled(name: str) -> bool:
    """Whether the name speaks of a share, or of a multiple of a unit."""
    return bool(_NOT_ABSOLUTE.search(name))


def split_units(cells: list[str]) -> tuple[list[str], set[Unit]]:
    """Takes the unit off cells such as "12.5 kW"."""
    spellings = {match[1] for cell in cells if (match := _AFTER_NUMBER.search(cell))}
    return [_AFTER_NUMBER.sub("", cell) for cell in cells], _units(list(spellings))


def _units(spellings: list[str]) -> set[Unit]:
    return {unit for spelling in spellings if (unit := _BY_SPELLING.get(spelling.lower()))}
