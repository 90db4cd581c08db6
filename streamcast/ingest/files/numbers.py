"""From cells to numbers: decimal marks, grouping, and the ways of writing "no value"."""

import re
from collections.abc import Iterable
from math import nan
from unicodedata import normalize

import numpy as np

from streamcast.arrays import Array, Mask
from streamcast.errors import InputError
from streamcast.ingest.files.notes import quoted
from streamcast.ingest.plausibility import NEGATIVE_SENTINELS, POSITIVE_SENTINELS

_BLANK = re.compile(
    r"|[-\u2013\u2014?*.]+|[-+]?(nan|inf|infinity)|n[./]? ?[ade]\.?|null|none|nil|<na>|\\n|missing"
    r"|no data|bad|error|invalid|#n/?[av]|#[a-z/0]+[!?]"
)
_SPELLING = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("'\u2019", " ")
    | dict.fromkeys('="\u200b', "")
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:(?:[ {group}]\d{{3}})+|(?:,\d\d)+,\d{{3}}(?=\.|$))|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_NOT_PLAIN = re.compile(r"[^-+.\deEnNaA \n]")
_SENTINELS = (
    *NEGATIVE_SENTINELS,
    *POSITIVE_SENTINELS - {999},  # Too often real, and with no capacity to tell by.
    *(-99.9, -999.25, -9999.99, -999999, -(2**31), 999.99, 9999.99, 2**31 - 1, 2**32 - 1),
)
_LARGEST = 1e15
_LONGEST = 400


def is_blank(cell: str) -> bool:
    return bool(_BLANK.fullmatch(cell.strip().lower()))


def is_number(cell: str) -> bool:
    """Whether the cell starts as a number does; a unit may follow."""
    return bool(_readings(cell.rstrip("kKMGWwhm/s% ")))


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it allows."""
    if len(cell) > _LONGEST:
        return {}
    text = normalize("NFKC", cell).translate(_SPELLING).strip()
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    return {
        mark: float(text.replace(group, "").replace(" ", "").replace(mark, "."))
        for mark, group in (".,", ",.")
        if _NUMBER[mark].fullmatch(text)
    }


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    return {mark for cell in cells if len(found := _readings(cell)) == 1 for mark in found}


def parse_numbers(cells: list[str], given: str | None, likely: str | None) -> tuple[Array, Mask]:
    """The numbers, with NaN where there is none, and which cells are neither blank nor numbers.

    Only a cell like "1,234" needs a decimal mark: the one `given`, else the one that the other
    cells show, else the one that is `likely` from the rest of the file.
    """
    if (given or likely) == "." and not _NOT_PLAIN.search("\n".join(cells)):
        try:
            return np.array([float(cell or nan) for cell in cells]), np.zeros(len(cells), bool)
        except ValueError:
            pass
    readings = {cell: _readings(cell) for cell in dict.fromkeys(cells)}
    shown = {mark for found in readings.values() if len(found) == 1 for mark in found}
    mark = given or (likely if not shown else min(shown) if len(shown) == 1 else None)
    values = {cell: _choose(cell, found, mark) for cell, found in readings.items()}
    unreadable = {cell for cell, found in readings.items() if not found and not is_blank(cell)}
    return (
        np.array([values[cell] for cell in cells]),
        np.array([cell in unreadable for cell in cells]),
    )


def _choose(cell: str, readings: dict[str, float], mark: str | None) -> float:
    if mark in readings:
        return readings[mark]
    if len(set(readings.values())) > 1:
        raise InputError(
            f"{quoted(cell)} may be {readings['.']:g} or {readings[',']:g}; "
            "give the decimal mark with --decimal . or --decimal ,"
        )
    return next(iter(readings.values()), nan)


def find_sentinels(values: Array, given: tuple[str, ...]) -> Mask:
    """Where a number stands for "no value".

    A farm can really make 9999 kW or draw 999 kW, but then it also shows values close to that.
    """
    named = [_choose(text, _readings(text), ".") for text in given]
    found: Mask = np.isin(values, named) | (np.abs(values) > _LARGEST)
    usual = np.isin(values, _SENTINELS)
    others = values[~found & ~usual & ~np.isnan(values)]
    for sentinel in np.unique(values[usual]):
        here = values == sentinel
        neighbours = np.count_nonzero(np.abs(others - sentinel) < 0.1 * abs(sentinel))
        if here.sum() > neighbours and not 0 < sentinel < others.max(initial=0):
            found |= here
    return found
