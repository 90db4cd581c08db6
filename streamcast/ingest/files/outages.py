"""A file of announced outages, as the plans that a site would have been sent."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from math import isnan
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Mask
from streamcast.engine.events import Outage, OutagePlan
from streamcast.errors import InputError
from streamcast.ingest.files.cells import is_number
from streamcast.ingest.files.notes import NoTableError, Notes, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.schemas import opened
from streamcast.ingest.files.table import Rows
from streamcast.ingest.files.times import read_arrivals, read_instants
from streamcast.ingest.files.units import KW, split_off, units_in_name
from streamcast.ingest.validation import OUTAGE_FIGURES, check_outage, is_like_a_figure
from streamcast.times import DAY, format_time

_HEADER = "announced_at,start,end,available_kw,limit_kw"
_TIMES = ("announced_at", "start", "end")
_NOT_GIVEN = ("-", "n/a")


def read_outage_file(
    path: Path, capacity_kw: float, options: ReadOptions | None = None, notes: Notes | None = None
) -> list[OutagePlan]:
    """One plan for each time of announcement, with all that stood by then.

    A row adds an outage. It replaces those announced earlier with the same start and the same
    kinds of figure, and with no figure it cancels them all. With no start, it clears the list.
    """
    try:
        with opened(path, _HEADER, options, notes) as table:
            times = [table.find(name) for name in _TIMES]
            rows = table.take(range(len(table.names)), times)
            lines = (f"line {line}" for line in rows.lines)
            return plans_from(lines, _columns(rows), capacity_kw, table.notes)
    except NoTableError as error:
        if any(name.lower() in OUTAGE_FIGURES for name in error.header):
            return []
        raise


def plans_from(
    row_names: Iterable[str], columns: Sequence[Array], capacity_kw: float, notes: Notes
) -> list[OutagePlan]:
    """`columns` are announced_at, start, end and the figures, with NaN in empty cells."""
    rows = sorted(_rows(row_names, columns, capacity_kw), key=lambda row: row[0])
    plans: list[OutagePlan] = []
    for announced_at, announced in groupby(rows, key=lambda row: row[0]):
        news = [outage for _, outage in announced]
        before = plans[-1].outages if plans else ()
        for new in news:
            if new and not any(_kinds(new)) and not any(_replaces(new, old) for old in before):
                notes.warn(
                    f"the outage from {format_time(new.start)} has no figure, and cancels none; "
                    "give it available_kw or limit_kw"
                )
        standing = [
            old
            for old in before
            if old.end > announced_at - DAY and not any(_replaces(new, old) for new in news)
        ]
        added = [new for new in news if new and any(_kinds(new))]
        plans.append(OutagePlan(announced_at, (*standing, *added)))
    return plans


def _columns(rows: Rows) -> list[Array]:
    table, places = rows.table, _figure_columns(rows)
    for at in places.values():
        _refuse(rows, at, [split_off(cell)[1] not in (None, KW) for cell in rows.cells[at]])
    figures = {name: rows.numbers(at)[0] for name, at in places.items()}
    has_figure = ~np.isnan([*figures.values()]).all(axis=0)
    for name, at in places.items():
        # A cell that was read as empty would cancel the outage.
        cells = [cell.strip().lower() for cell in rows.cells[at]]
        is_empty = np.equal(cells, "") | has_figure & np.isin(cells, _NOT_GIVEN)
        _refuse(rows, at, np.isnan(figures[name]) & ~is_empty)
    return [
        read_arrivals(rows, table.find("announced_at")),
        read_instants(rows, table.find("start"), is_later=False),
        read_instants(rows, table.find("end"), is_later=True),
        *(figures.get(name, np.full(len(rows), np.nan)) for name in OUTAGE_FIGURES),
    ]


def _figure_columns(rows: Rows) -> dict[str, int]:
    table = rows.table
    places = {name: table.find(name) for name in OUTAGE_FIGURES if table.matching(name)}
    if not places:
        raise InputError("it needs a column named available_kw or limit_kw")
    for at in table.named(is_like_a_figure):
        is_sound = at in places.values() and units_in_name(table.names[at]) <= {KW}
        if not is_sound and any(map(is_number, rows.cells[at])):
            raise InputError(
                f"{quoted(table.names[at])} cannot be read; "
                "give the figures in kW, in the columns available_kw and limit_kw"
            )
    return places


def _refuse(rows: Rows, column: int, is_wrong: Sequence[bool] | Mask) -> None:
    if np.any(is_wrong):
        cell = rows.cite(np.argmax(is_wrong), column)
        raise InputError(f"{cell} is no figure in kW; correct it, or leave the cell empty")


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
