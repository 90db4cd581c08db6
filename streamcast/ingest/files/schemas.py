"""Providers' and price files, as the events that a site would have been sent."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from operator import attrgetter
from pathlib import Path

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Price, PriceList, ProviderRun
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.plain_table import PlainTable
from streamcast.ingest.providers_and_prices import (
    PRICE_COLUMNS,
    block_ends,
    prices_of,
    provider_run,
)
from streamcast.times import format_time


def read_provider_files(
    paths: Sequence[Path],
    capacity_kw: float,
    options: ReadOptions | None = None,
    notes: Notes | None = None,
) -> list[ProviderRun]:
    """In the order in which they became known."""
    runs = []
    for path in paths:
        table = PlainTable(path, options)
        default = path.name.partition(".")[0]
        sources = table.texts("source") if "source" in table else [default] * len(table)
        columns = table.times("issued_at"), table.times("start"), table.numbers("power_kw")
        runs += provider_runs(sources, *columns, capacity_kw, notes or Notes())
    return sorted(runs, key=attrgetter("issued_at"))


def provider_runs(
    sources: Iterable[str],
    issued_at: Array,
    start: Array,
    power_kw: Array,
    capacity_kw: float,
    notes: Notes,
) -> list[ProviderRun]:
    rows_of = defaultdict(list)
    for row, key in enumerate(zip(issued_at.tolist(), sources, strict=True)):
        rows_of[key].append(row)
    runs = []
    for (time, source), rows in sorted(rows_of.items()):
        try:
            runs.append(provider_run(ceil(time), source, start[rows], power_kw[rows], capacity_kw))
        except InputError as error:
            notes.warn(f"the run of {quoted(source)} issued at {format_time(time)}: {error}")
    return runs


def read_price_files(
    paths: Sequence[Path], options: ReadOptions | None = None, notes: Notes | None = None
) -> list[PriceList]:
    """In the order in which they became known."""
    lists = []
    for path in paths:
        table = PlainTable(path, options)
        columns = {
            name: table.times(name) for name in ("start", "end", "known_at") if name in table
        }
        columns |= {name: table.numbers(name) for name in PRICE_COLUMNS if name in table}
        lists += price_lists(columns)
    return sorted(lists, key=attrgetter("issued_at"))


def price_lists(columns: Mapping[str, Array], block_seconds: int | None = None) -> list[PriceList]:
    start = columns["start"]
    end = columns["end"] if "end" in columns else block_ends(start, block_seconds)
    stated = np.ceil(columns.get("known_at", np.full(len(start), np.nan)))
    names = [name for name in PRICE_COLUMNS if name in columns]
    known: dict[int, list[Price]] = defaultdict(list)
    for time in np.unique(stated):
        rows = np.isnan(stated) if np.isnan(time) else stated == time
        for price in prices_of(start[rows], {n: columns[n][rows] for n in names}, end[rows]):
            known[price.end if np.isnan(time) else int(time)].append(price)
    return [PriceList(time, tuple(prices)) for time, prices in sorted(known.items())]
