"""A column of cells, and the numbers in it: decimal marks, grouping, units, and "no value"."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, compress
from math import nan
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import units
from streamcast.ingest.files.notes import quoted
from streamcast.ingest.files.units import Unit
from streamcast.ingest.plausibility import LARGEST_NUMBER, NEGATIVE_SENTINELS, POSITIVE_SENTINELS

_BLANK = re.compile(
    r"|[-\u2013\u2014?*.]+|[-+]?(nan|inf|infinity)|n[./]? ?[ade]\.?|null|none|nil|<na>|\\n|missing"
    r"|no data|bad|error|invalid|#n/?[av]|#[a-z/0]+[!?]"
)
_SPELLING = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("'\u2019", " ")
    | dict.fromkeys('="\u200b$€£¥₹₺', "")
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:(?:[ {group}]\d{{3}})+|(?:,\d\d)+,\d{{3}}(?=\.|$))|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eEnNaA \n{mark}]") for mark in (".", ",", "")}
_SENTINELS = (
    *NEGATIVE_SENTINELS,
    *POSITIVE_SENTINELS - {999},  # Too often real, and with no capacity to tell by.
    *(-99.9, -999.25, -9999.99, -(2**31), 999.99, 9999.99, 2**31 - 1, 2**32 - 1),
)
_LONGEST = 400


class Cells:
    """A column's texts, joined a block at a time. Apart, they would take several times the memory.

    A carriage return joins them, since reading a file turns each of its own into a line feed.
    """

    def __init__(self, blocks: Iterable[list[str]] = ()) -> None:
        self._blocks: list[tuple[slice, str]] = []
        self._count = 0
        for texts in blocks:
            self.extend(texts)

    def extend(self, texts: list[str]) -> None:
        if texts:
            first, self._count = self._count, self._count + len(texts)
            self._blocks.append((slice(first, self._count), "\r".join(texts)))

    def blocks(self) -> Iterator[tuple[slice, list[str]]]:
        """Each block's rows, and their texts."""
        return ((rows, joined.split("\r")) for rows, joined in self._blocks)

    def only(self, is_kept: Mask) -> "Cells":
        return Cells(
            list(compress(joined.split("\r"), is_kept[rows].tolist()))
            for rows, joined in self._blocks
            if np.count_nonzero(is_kept[rows])
        )

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(texts for _, texts in self.blocks())

    def __getitem__(self, row: int | np.integer) -> str:
        rows, joined = next(block for block in self._blocks if row < block[0].stop)
        return joined.split("\r")[int(row - rows.start)]


class Distinct(dict[str, int]):
    """Numbers each text as it is first seen, so that it need be parsed only once."""

    def __missing__(self, text: str) -> int:
        self[text] = place = len(self)
        return place

    def places(self, texts: Iterable[str]) -> Indices:
        return np.fromiter(map(self.__getitem__, texts), np.int64)


def distinct(cells: Iterable[str]) -> tuple[list[str], Indices]:
    """The different texts, and each cell's place among them."""
    texts = Distinct()
    places = texts.places(cells)
    return list(texts), places


def is_blank(cell: str) -> bool:
    return not cell[:1].isdigit() and bool(_BLANK.fullmatch(cell.strip().lower()))


def is_number(cell: str) -> bool:
    """A unit may follow it."""
    return bool(_readings(units.split_off(cell)[0]))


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


class Numbers(NamedTuple):
    values: Array
    """NaN where there is none."""
    is_unreadable: Mask
    """Neither blank nor a number."""
    units: dict[Unit, Indices]
    """The rows whose cells name each unit."""


def parse_numbers(
    cells: Cells, given: str | None, likely: str | None, missing: Iterable[str] = ()
) -> Numbers:
    """Only a cell like "1,234" needs a decimal mark: the one `given`, else the one that the other
    cells show, else the one that is `likely` from the rest of the file.
    """
    values, is_odd = _plain_numbers(cells, given or likely or "")
    odd = np.flatnonzero(is_odd)
    texts, places = distinct(cells.only(is_odd))
    words = {word.strip().casefold() for word in missing}
    parts = [units.split_off("" if text.strip().casefold() in words else text) for text in texts]
    readings = [_readings(text) for text, _ in parts]
    shown = {mark for found in readings if len(found) == 1 for mark in found}
    if likely and not given and shown - {likely}:
        return parse_numbers(cells, None, None, missing)
    mark = given or likely or (min(shown) if len(shown) == 1 else None)
    pairs = list(zip(texts, readings, strict=True))
    values[odd] = np.array([_choose(text, found, mark) for text, found in pairs])[places]
    is_bad = [
        not (found or is_blank(text)) for (text, _), found in zip(parts, readings, strict=True)
    ]
    is_odd[odd] = np.array(is_bad, bool)[places]
    named = [unit if found else None for (_, unit), found in zip(parts, readings, strict=True)]
    rows = {
        unit: odd[np.array([one == unit for one in named])[places]] for unit in set(named) if unit
    }
    return Numbers(values, is_odd, rows)


def _plain_numbers(cells: Cells, mark: str) -> tuple[Array, Mask]:
    """Those that need no more than `float`, and which cells are left."""
    values, is_odd = np.full(len(cells), nan), np.zeros(len(cells), bool)
    for rows, texts in cells.blocks():
        if _NOT_PLAIN[mark].search("\n".join(texts)):
            is_odd[rows] = odd = [bool(_NOT_PLAIN[mark].search(text)) for text in texts]
            texts = ["" if is_left else text for text, is_left in zip(texts, odd, strict=True)]
        if mark == ",":
            texts = [text.replace(",", ".") for text in texts]
        try:
            values[rows] = list(
                map(float, [text or nan for text in texts] if "" in texts else texts)
            )
        except ValueError:
            is_odd[rows] = True
    return values, is_odd


def _choose(cell: str, readings: dict[str, float], mark: str | None) -> float:
    if mark in readings:
        return readings[mark]
    if len(set(readings.values())) > 1:
        raise InputError(
            f"{quoted(cell)} may be {readings['.']:g} or {readings[',']:g}; "
            "give the decimal mark with --decimal . or --decimal ,"
        )
    return next(iter(readings.values()), nan)


def find_codes(values: Array, given: Iterable[str], also_usual: bool) -> Mask:
    """Where a number stands for "no value": those `given`, and with `also_usual` such as -9999.

    A farm can really make 9999 kW or draw 999 kW, but then it also shows values close to that.
    """
    named = [_choose(text, _readings(text), ".") for text in given]
    found: Mask = np.isin(values, named) | (np.abs(values) > LARGEST_NUMBER)
    if not also_usual or not (usual := np.isin(values, _SENTINELS)).any():
        return found
    others = values[~found & ~usual & ~np.isnan(values)]
    for sentinel in np.unique(values[usual]):
        here = values == sentinel
        neighbours = np.count_nonzero(np.abs(others - sentinel) < 0.1 * abs(sentinel))
        if here.sum() > neighbours and not 0 < sentinel < others.max(initial=0):
            found |= here
    return found
