"""The rules for a provider's run and a list of prices, from a file, a table or a message alike.

Each function raises InputError with the cause.
"""

from collections.abc import Mapping, Sequence
from unicodedata import normalize

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Price, ProviderRun
from streamcast.errors import InputError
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
