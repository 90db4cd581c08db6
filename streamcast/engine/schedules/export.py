"""Fixed blocks as CSV, from a backtest and from the record alike: all of them, or a day to file."""

import csv
from collections.abc import Callable, Collection, Iterable
from datetime import date, datetime
from itertools import repeat
from math import isnan
from typing import TextIO

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.market.blocks import Block
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import format_time

BLOCK_COLUMNS = ("issued_at", "start", "value", "mean", *QUANTILE_NAMES)
UPLOAD_COLUMNS = ("block", "start", "end", "value_mw", "available_mw", "revision")

UploadRow = tuple[int, str, str, float | None, float | None, int | None]


def block_columns(members: Collection[str] = ()) -> tuple[str, ...]:
    """A portfolio's `members` each get a column for their part of the value."""
    return *BLOCK_COLUMNS, *(f"part_{name}" for name in members)


def block_row(block: Block, members: Collection[str] = ()) -> tuple[str | float | None, ...]:
    times = format_time(block.issued_at), format_time(block.start)
    return *times, block.value, block.mean, *block.quantiles, *map((block.parts or {}).get, members)


def write_blocks(
    blocks: Iterable[Block],
    file: TextIO,
    earned: Array | None = None,
    members: Collection[str] = (),
) -> None:
    """`earned` adds a column, with an entry for each block."""
    columns = block_columns(members)
    _write_row(columns if earned is None else (*columns, "earned"), file)
    further = repeat(()) if earned is None else zip(earned.tolist(), strict=True)
    for block, cells in zip(blocks, further, strict=False):
        _write_row((*block_row(block, members), *cells), file)


def upload_rows(
    site: ForecastSettings,
    schedule: ScheduleSettings,
    day: date,
    fixed_blocks: Callable[[str, int, int], Iterable[Block]],
) -> list[UploadRow]:
    """Every block of a local day as it now stands, with None where nothing is fixed yet.

    `fixed_blocks(schedule id, start, end)` gives the blocks that begin in a period.
    """
    calendar = schedule.calendar(site.timezone)
    slots = calendar.day(day)
    names = [schedule.id]
    if schedule.revises:
        names = [s.id for s in site.schedules if schedule.revises in (s.id, s.revises)]
    blocks = [b for name in names for b in fixed_blocks(name, slots[0].start, slots[-1].end)]
    # Where the schedule has no block of its own, the newest revision stands, or else the original.
    blocks.sort(
        key=lambda b: (b.schedule != schedule.id, b.schedule == schedule.revises, -b.issued_at)
    )
    rows: list[UploadRow] = []
    for number, slot in enumerate(slots, 1):
        start, end = (datetime.fromtimestamp(t, calendar.zone).isoformat() for t in slot[:2])
        if block := next((b for b in blocks if b.start <= slot.start and slot.end <= b.end), None):
            available = site.capacity if block.available is None else block.available
            value_mw, available_mw = round(block.value / 1000, 7), round(available / 1000, 7)
            rows.append((number, start, end, value_mw, available_mw, block.revision))
        else:
            rows.append((number, start, end, None, None, None))
    return rows


def write_upload(rows: Iterable[UploadRow], file: TextIO) -> None:
    _write_row(UPLOAD_COLUMNS, file)
    for row in rows:
        _write_row(row, file)


def _write_row(cells: Iterable[str | float | None], file: TextIO) -> None:
    csv.writer(file, lineterminator="\n").writerow(map(_text, cells))


def _text(cell: str | float | None) -> str:
    """Never with an exponent or as -0, which a market's upload may refuse."""
    if isinstance(cell, str):
        return cell
    if cell is None or isnan(cell):
        return ""
    return np.format_float_positional(cell + 0.0, precision=10, fractional=False, trim="-")
