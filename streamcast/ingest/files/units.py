"""Units of power, energy and speed, and where a file states them."""

import re
from dataclasses import dataclass, replace
from typing import Literal
from unicodedata import normalize

from streamcast.errors import InputError
from streamcast.ingest.plausibility import WIND_UNITS_MS


@dataclass(frozen=True, slots=True)
class Unit:
    name: str
    measures: Literal["power", "energy", "speed", "share"]
    factor: float
    """To kW, kWh, m/s or a share of the capacity."""
    is_mixed: bool = False
    """Each row had its own unit, and has been converted."""


_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
_UNITS = [
    *(Unit(f"{prefix}W", "power", factor) for prefix, factor in _PREFIXES.items()),
    *(Unit(f"{prefix}Wh", "energy", factor) for prefix, factor in _PREFIXES.items()),
    *(Unit(name, "speed", factor) for name, factor in WIND_UNITS_MS.items()),
]
_BY_SPELLING = {unit.name.lower(): unit for unit in _UNITS}
_BY_SPELLING |= {
    spelling: _BY_SPELLING[name]
    for name, spellings in {
        "w": "watt watts вт",
        "kw": "kilowatt kilowatts kwe kwh/h квт 千瓦",
        "kwh": "千瓦时",
        "mw": "megawatt megawatts mwe mwh/h мвт 兆瓦",
        "mwh": "兆瓦时",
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
    rf"(?:(?<![^\W\d_])|(?<=power)|(?<=energy)|(?-i:(?<=[a-z])(?=[MG]W)))"
    rf"(?!w[ _-]*[^\W_])({_ANY})(?![^\W_])",
    re.IGNORECASE,
)
_MULTIPLIERS = {"万": 1e4, "千": 1e3, "thousand": 1e3, "thousands of": 1e3, "'000": 1e3, "000": 1e3}
_MULTIPLIER = r"万|千(?!瓦)|thousand(?:s of)?|'?000|10\^\d|1,000|10+|0[.,]0*1"
# A number counts only after a bracket or a sign: in "WTG 10 kW" it is the turbine's.
_MULTIPLIED = re.compile(
    rf"(?:^|[(\[*\u00d7]|\bx|\bin|(?=万|10\^|(?<!\d)0[.,]0*1))\s*(?P<by>{_MULTIPLIER})\s*[*x]?\s*"
    rf"(?P<unit>{_ANY})(?![^\W_])"
    rf"|(?<![a-z])(?P<thousands>{_ANY})[ )\]]*[(\[]?[*x\u00d7] ?1,?000\b",
    re.IGNORECASE,
)
_IN_TITLE = re.compile(
    r"(?:\b(?:units?|einheit|unité|unidad|eenheid|in|en)|单位|単位)\W{1,5}"
    rf"((?:(?:{_MULTIPLIER}) ?)?(?:{_ANY}))\b",
    re.IGNORECASE,
)
_IN_BARE_TITLE = re.compile(r"^[^\d\n]*([(\[][^)\]\n]{1,12}[)\]])\s*$", re.MULTILINE)
_AFTER_NUMBER = re.compile(rf"(?<=\d)\s?({_ANY}|%)\s*$", re.IGNORECASE)
_NOT_ABSOLUTE = re.compile(
    r"%|\bp\.?u\b|percent|万|\b10\^|(?:\bx|[*\u00d7]) ?10+\b|[kMG]Wh? ?/ ?10+\b"
    r"|(?<![\d.,])10{3,} ?[kM]?W"  # A multiplier, or a turbine's rating.
    r"|[(\[][^\x00-\x7f]+[kMG]?Wh?[)\]]",  # A multiplier in a wrong encoding.
    re.IGNORECASE,
)


def parse_unit(text: str) -> Unit:
    if unit := (_BY_SPELLING | _SHARES).get(text.strip().lower()) or _multiplied(text.strip()):
        return unit
    names = ", ".join(unit.name for unit in (*_UNITS, PER_UNIT, PERCENT))
    raise InputError(f"--unit {text!r} is not one of {names}, nor a multiple such as 10MW")


def _multiplied(name: str) -> Unit | None:
    """As in "Energy (1000 kWh)" or "万kW"."""
    text = normalize("NFKC", re.sub("(?<=10)(?=[³⁴⁶])", "^", name))
    if not (match := _MULTIPLIED.search(text)):
        return None
    if not (unit := _BY_SPELLING.get((match["unit"] or match["thousands"]).lower())):
        return None
    by = (match["by"] or "1000").lower().replace("1,000", "1000").replace(",", ".")
    factor = _MULTIPLIERS.get(by) or float(by.replace("10^", "1e"))
    return replace(unit, name=f"{factor:.10g} {unit.name}", factor=factor * unit.factor)


def share_in_name(name: str) -> Unit | None:
    match = re.search(r"(%|percent)|(?<![a-z])p\.?u(?![a-z])", name, re.IGNORECASE)
    return match and (PERCENT if match[1] else PER_UNIT)


def is_unit(cell: str) -> bool:
    text = cell.strip(" ()[]")
    return text.lower() in _BY_SPELLING or bool(_MULTIPLIED.fullmatch(text))


def units_in_name(name: str) -> set[Unit]:
    if unit := _multiplied(name):
        return {unit}
    spellings = (spelling.lower() for spelling in _IN_NAME.findall(name))
    return {_BY_SPELLING[spelling] for spelling in spellings if spelling in _BY_SPELLING}


def units_in_titles(titles: str) -> set[Unit]:
    """A unit in brackets counts only in a line with no figure, which it might belong to."""
    found = _IN_TITLE.findall(titles) or _IN_BARE_TITLE.findall(titles)
    return {unit for text in found for unit in units_in_name(text)}


def is_scaled(name: str) -> bool:
    """Whether the name speaks of a share, or of a multiple of a unit that is not understood."""
    return bool(_NOT_ABSOLUTE.search(name)) and not _multiplied(name)


def split_off(cell: str) -> tuple[str, Unit | None]:
    """Takes the unit off a cell such as "12.5 kW"."""
    if cell[-1:].isdigit() or not (match := _AFTER_NUMBER.search(cell)):
        return cell, None
    return cell[: match.start()], PERCENT if match[1] == "%" else _BY_SPELLING.get(match[1].lower())
