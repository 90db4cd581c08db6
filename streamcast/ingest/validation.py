"""The rules for providers' runs, prices and outages, from a file, a table or a message alike.

Each function raises InputError with the cause.
"""

from collections.abc import Mapping, Sequence
from math import isfinite
from unicodedata import normalize

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Outage, OutagePlan, Price, ProviderRun
from streamcast.errors import InputError
from streamcast.ingest.readings import RejectedError, quote
from streamcast.ingest.syntax.text import read_json, read_stamp, read_text
from streamcast.section import suggest
from streamcast.times import format_time

PRICE_COLUMNS = ("price", "imbalance_price", "surplus_price", "shortfall_price")
MOST_POINTS = 10_000
"""In one run."""
MOST_NAME_CHARACTERS = 100
MOST_PRICE = 1e9
"""Per MWh. Far above any market's cap, in any currency."""

_SOUND_SHARES = (-0.1, 2.0)
"""Of the capacity. Providers do spike, so only a run that is mostly outside is refused."""

Column = Sequence[float] | Array

MOST_OUTAGES = 2000
_MOST_OUTAGE_BYTES = 1 << 20

OUTAGE_FIGURES = ("available_kw", "limit_kw")
_EXAMPLE = '{"outages": [{"start": ..., "end": ..., "available_kw": 4100}]}'


def source_name(name: str) -> str:
    """In one spelling, so that ECMWF in a file and ecmwf in a message are one source."""
    name = " ".join(normalize("NFKC", name).lower().split()).rstrip(".")
    if not (0 < len(name) <= MOST_NAME_CHARACTERS and name.isprintable()):
        raise InputError(
            f"{name[:60]!r} cannot name a source: "
            f"a source's name is 1 to {MOST_NAME_CHARACTERS} printable characters"
        )
    return name


def provider_run(
    issued_at: int, source: str, start: Column, power_kw: Column, capacity_kw: float
) -> ProviderRun:
    """The points may come in any order. NaN is a gap."""
    if len(start) != len(power_kw):
        raise InputError(f"it has {len(start):,} starts and {len(power_kw):,} values of power_kw")
    if len(start) > MOST_POINTS:
        raise InputError(
            f"it has {len(start):,} points, and the limit is {MOST_POINTS:,}; "
            "give each run its own issued_at"
        )
    starts, power = _in_order(np.array([start, power_kw], dtype=float), "values of power_kw")
    if np.isinf(power).any():
        raise InputError(f"power_kw is infinite at {format_time(starts[np.isinf(power)][0])}")
    if not len(given := power[~np.isnan(power)]):
        raise InputError("it has no value of power_kw")
    least, most = _SOUND_SHARES
    if not least * capacity_kw <= (median := float(np.median(given))) <= most * capacity_kw:
        raise InputError(
            f"its power is typically {median:,.10g} kW, which a site of {capacity_kw:,.10g} kW "
            "cannot make; check its unit and sign, and that it is for this site"
        )
    times = tuple(starts.astype(np.int64).tolist())
    return ProviderRun(issued_at, source_name(source), times, tuple(power.tolist()))


def prices_of(
    start: Column,
    columns: Mapping[str, Column],
    end: Column | None = None,
    block_seconds: int | None = None,
) -> tuple[Price, ...]:
    """Prices that came together, in order. `columns` has any of PRICE_COLUMNS, with NaN in gaps.

    Without `end`, the starts tell each block's length, and `block_seconds` that of a lone one.
    """
    if not any(name in columns for name in PRICE_COLUMNS):
        raise InputError(f"it needs at least one of {', '.join(PRICE_COLUMNS)}")
    for name, column in {**columns, "end": start if end is None else end}.items():
        if len(column) != len(start):
            raise InputError(f"it has {len(start):,} starts and {len(column):,} values of {name}")
    starts = np.asarray(start, dtype=float)
    ends = block_ends(starts, block_seconds) if end is None else np.asarray(end, dtype=float)
    if (is_wrong := ~(ends > starts)).any():
        raise InputError(f"the block at {format_time(starts[is_wrong][0])} must end after it")
    empty = np.full(len(starts), np.nan)
    given = [np.asarray(columns.get(name, empty), dtype=float) for name in PRICE_COLUMNS]
    for name, column in zip(PRICE_COLUMNS, given, strict=True):
        if (is_wrong := np.abs(column) > MOST_PRICE).any():
            raise InputError(
                f"{name} is {column[is_wrong][0]:g} at {format_time(starts[is_wrong][0])}, "
                "which cannot be a price per MWh"
            )
    price, imbalance, *sides = given
    sides = [np.where(np.isnan(side), imbalance, side) for side in sides]
    table = _in_order(np.array([starts, ends, price, *sides]), "prices")
    rows = table.T[~np.isnan(table[2:]).all(axis=0)].tolist()
    return tuple(Price(int(begins), int(until), *rest) for begins, until, *rest in rows)


def block_ends(starts: Array, block_seconds: int | None = None) -> Array:
    """A block lasts until the next start, unless rows are missing there.

    A spacing counts once it is repeated. It may change, as from hours to quarter hours, but a
    wide one between narrower ones is a gap.
    """
    times, places = np.unique(starts, return_inverse=True)
    if len(times) < 2:
        if len(times) and block_seconds is None:
            raise InputError("one start does not say how long its block is; give its end too")
        return starts + (block_seconds or 0)
    gaps = np.diff(times)
    is_repeated = np.r_[False, gaps[1:] == gaps[:-1]] | np.r_[gaps[1:] == gaps[:-1], False]
    spacings = np.where(is_repeated, gaps, np.inf)
    before = np.minimum.accumulate(spacings)
    after = np.minimum.accumulate(spacings[::-1])[::-1]
    usual = np.maximum(*(np.nan_to_num(one, posinf=0) for one in (before, after)))
    lengths = np.minimum(gaps, np.where(usual > 0, usual, gaps.min()))
    ends: Array = (times + np.r_[lengths, lengths[-1]])[places]
    return ends


def _in_order(table: Array, what: str) -> Array:
    """Sorted by its first row, the starts, with each start once."""
    table = table[:, np.argsort(table[0], kind="stable")]
    repeats = np.flatnonzero(np.diff(table[0]) == 0) + 1
    again, first = table[:, repeats], table[:, repeats - 1]
    if (differs := ((again != first) & ~(np.isnan(again) & np.isnan(first))).any(axis=0)).any():
        raise InputError(f"it has two different {what} for {format_time(again[0, differs][0])}")
    return np.delete(table, repeats, axis=1)


def parse_outages(payload: bytes, capacity_kw: float) -> OutagePlan:
    """From JSON. One bad outage refuses the list: half a plan misleads."""
    if len(payload) > _MOST_OUTAGE_BYTES:
        raise InputError(f"the list of outages is larger than {_MOST_OUTAGE_BYTES >> 20} MiB")
    try:
        text = read_text(payload)
        if not text:
            raise InputError('the message is empty; to cancel all outages, send {"outages": []}')
        document = read_json(text)
    except RejectedError as error:
        raise InputError(str(error)) from None
    entries = document.get("outages") if isinstance(document, dict) else None
    if not isinstance(entries, list):
        raise InputError(f"the message has no list of outages; it must look like {_EXAMPLE}")
    if len(entries) > MOST_OUTAGES:
        raise InputError(f"the list has {len(entries):,} outages, and the most is {MOST_OUTAGES:,}")
    outages = []
    for number, entry in enumerate(entries, 1):
        try:
            outages.append(check_outage(_read_outage(entry), capacity_kw))
        except InputError as error:
            raise InputError(f"outage {number}: {error}") from None
    stamp = document.get("issued_at")
    issued_at = 0 if stamp is None else _read_time("issued_at", stamp)
    return OutagePlan(issued_at, tuple(outages))


def check_outage(outage: Outage, capacity_kw: float) -> Outage:
    if outage.end <= outage.start:
        raise InputError("its end must be after its start")
    for key, kw in zip(OUTAGE_FIGURES, (outage.available_kw, outage.limit_kw), strict=True):
        if kw is not None and not (isfinite(kw) and kw >= 0):
            raise InputError(f"{key} must be zero or more, not {kw:g}")
    if (outage.available_kw or 0) > capacity_kw:
        raise InputError(
            f"available_kw is {outage.available_kw:,.10g}, "
            f"which is more than the site's capacity of {capacity_kw:,.10g} kW"
        )
    return outage


def is_like_a_figure(name: str) -> bool:
    """Ignoring a misspelt figure would leave a forecast that is too high."""
    return name.lower().startswith(("avail", "limit"))


def _read_outage(entry: object) -> Outage:
    """Other keys, such as a reason or a ticket, are the sender's own."""
    if not isinstance(entry, dict):
        raise InputError(f"{quote(entry)} is not an object with a start and an end")
    for key in entry.keys() - OUTAGE_FIGURES:
        if is_like_a_figure(key):
            raise InputError(f"unknown key {quote(key)}; {suggest(key, [*OUTAGE_FIGURES])}")
    figures = [_read_kw(key, entry.get(key)) for key in OUTAGE_FIGURES]
    if figures == [None, None]:
        raise InputError("it needs available_kw or limit_kw; for a full stop, available_kw is 0")
    return Outage(
        _read_time("start", entry.get("start")), _read_time("end", entry.get("end")), *figures
    )


def _read_time(key: str, stamp: object) -> int:
    try:
        return round(read_stamp(stamp, "auto", None, expected=0))
    except RejectedError:
        found = "is missing" if stamp is None else f"is {quote(stamp)}"
        raise InputError(
            f'its {key} {found}; it must be a time with a zone, like "2026-01-02T07:00:00Z"'
        ) from None


def _read_kw(key: str, figure: object) -> float | None:
    if figure is None:
        return None
    if isinstance(figure, bool) or not isinstance(figure, int | float) or abs(figure) > 1e12:
        raise InputError(f"{key} must be a number of kW, not {quote(figure)}")
    return float(figure)
