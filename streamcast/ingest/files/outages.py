"""A file of announced outages, as the plans that a site would have been sent."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from math import isnan
from pathlib import Path

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Outage, OutagePlan
from streamcast.errors import InputError
from streamcast.ingest.files.notes import quoted
from streamcast.ingest.files.numbers import is_blank
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.plain_table import PlainTable
from streamcast.ingest.files.units import KW, split_units
from streamcast.ingest.outages import OUTAGE_FIGURES, check_outage
from streamcast.times import DAY

_TIMES = ("announced_at", "start", "end")


def read_outage_file(
    path: Path, capacity_kw: float, options: ReadOptions | None = None
) -> list[OutagePlan]:
    """One plan for each time of announcement, with all that stood by then.

    A row adds an outage. It replaces those announced earlier with the same start and the same
    kinds of figure, and with no figure it cancels them all. With no start, it clears the list.
    """
    try:
        table = PlainTable(path, options)
        return plans_from((f"line {line}" for line in table.lines), _columns(table), capacity_kw)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plans_from(
    row_names: Iterable[str], columns: Sequence[Array], capacity_kw: float
) -> list[OutagePlan]:
    """`columns` are announced_at, start, end and the figures, with NaN in empty cells."""
    rows = sorted(_rows(row_names, columns, capacity_kw), key=lambda row: row[0])
    plans: list[OutagePlan] = []
    for announced_at, announced in groupby(rows, key=lambda row: row[0]):
        news = [outage for _, outage in announced]
        standing = [
            old
            for old in (plans[-1].outages if plans else ())
            if old.end > announced_at - DAY and not any(_replaces(new, old) for new in news)
        ]
        added = [new for new in news if new and any(_kinds(new))]
        plans.append(OutagePlan(announced_at, (*standing, *added)))
    return plans


def _columns(table: PlainTable) -> list[Array]:
    if not any(name in table for name in OUTAGE_FIGURES):
        raise InputError("it needs a column named available_kw or limit_kw")
    empty = np.full(len(table), np.nan)
    return [
        *(table.times(name) for name in _TIMES),
        *(_figures_kw(table, name) if name in table else empty for name in OUTAGE_FIGURES),
    ]


def _figures_kw(table: PlainTable, name: str) -> Array:
    """A cell that was read as empty would cancel the outage."""
    figures_kw = table.numbers(name)
    for line, cell, kw in zip(table.lines, table.texts(name), figures_kw.tolist(), strict=True):
        is_unread = isnan(kw) and (cell.startswith("#") or not is_blank(cell))
        if is_unread or "%" in cell or split_units([cell])[1] - {KW}:
            raise InputError(
                f"line {line}: {quoted(cell)} in {quoted(name)} is no figure in kW; "
                "correct it, or leave the cell empty"
            )
    return figures_kw


def _rows(
    row_names: Iterable[str], columns: Sequence[Array], capacity_kw: float
) -> list[tuple[int, Outage | None]]:
    rows: list[tuple[int, Outage | None]] = []
    for name, cells in zip(row_names, np.transpose(columns).tolist(), strict=True):
        announced_at, start, end, *figures = (None if isnan(cell) else cell for cell in cells)
        try:
            if announced_at is None:
                raise InputError("announced_at is empty, so no forecast could know of it")
            if start is None and end is None and figures == [None, None]:
                rows.append((round(announced_at), None))
                continue
            if start is None or end is None:
                raise InputError("it needs both a start and an end")
            outage = check_outage(Outage(round(start), round(end), *figures), capacity_kw)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        rows.append((round(announced_at), outage))
    return rows


def _kinds(outage: Outage) -> tuple[bool, bool]:
    return outage.available_kw is not None, outage.limit_kw is not None


def _replaces(new: Outage | None, old: Outage) -> bool:
    return new is None or (new.start == old.start and _kinds(new) in (_kinds(old), (False, False)))
