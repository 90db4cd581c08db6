"""Tables whose columns are known by name, and the schemas of providers' and price files."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil
from operator import attrgetter
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.events import Price, PriceList, ProviderRun
from streamcast.errors import InputError
from streamcast.ingest.files import units, vocabulary
from streamcast.ingest.files.cells import distinct, is_number
from streamcast.ingest.files.notes import Notes, as_typed, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.stamps import column_kind
from streamcast.ingest.files.table import DAY_ROW_VALUES, Rows, Table, load_table
from streamcast.ingest.files.times import (
    TimeColumns,
    Times,
    choose_time,
    read_timed_rows,
    read_times,
)
from streamcast.ingest.providers_and_prices import (
    PRICE_COLUMNS,
    block_ends,
    prices_of,
    provider_run,
    source_name,
)
from streamcast.times import DAY, format_time

_PROVIDER_HEADER = "issued_at,start,source,power_kw"
_PRICE_HEADERS = "start,price,imbalance_price or start,price,surplus_price,shortfall_price"
_EXTENSIONS = re.compile(r"(?<=.)(\.(csv|tsv|txt|xls[xmb]?|ods|parquet|zip|gz))+$", re.IGNORECASE)
_PRICE_UNIT = r"( (?!price)\w{2,3})?( per)?( [km]wh)?"
_PRICE_NAMES = {
    name: vocabulary.is_wholly(words + _PRICE_UNIT)
    for name, words in {
        "price": "((day ahead|spot|market|da) )?price",
        "imbalance_price": "imbalance price",
        "surplus_price": "surplus price",
        "shortfall_price": "shortfall price",
    }.items()
}
_names_other_price = vocabulary.has_any("long short", "price imbal surplus shortfall")
_TINY_PEAK_SHARE = 0.002


def other_table(path: Path, options: ReadOptions | None, notes: Notes) -> Table:
    """Without the flags that describe the history's own columns."""
    given = options or ReadOptions()
    shared = ("timezone", "default_timezone", "date_order", "decimal", "encoding", "missing")
    table = load_table(path, ReadOptions(**{name: getattr(given, name) for name in shared}), notes)
    # The history's decimal mark says nothing about a file that commas separate.
    has_commas = any("," in cell for cells in table.sample for cell in cells)
    if table.separator == "," and not has_commas:
        return replace(table, options=replace(table.options, decimal=None))
    return table


class PlainTable:
    """Each column comes as an array with a place for every row. Errors do not name the file."""

    def __init__(
        self, path: Path, options: ReadOptions | None = None, notes: Notes | None = None
    ) -> None:
        self._table = other_table(path, options, notes or Notes())
        self._rows = self._table.take(range(len(self._table.names)))
        self.lines: list[int] = self._rows.lines.tolist()

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return bool(self._table.matching(name))

    def cite(self, row: int, name: str) -> str:
        return self._rows.cite(row, self._table.find(name))

    def texts(self, name: str) -> list[str]:
        return [cell.strip() for cell in self._rows.cells[self._table.find(name)].tolist()]

    def numbers(self, name: str) -> Array:
        """NaN where a cell has none."""
        return self._rows.numbers(self._table.find(name))[0]

    def times(self, name: str, is_later: bool = False) -> Array:
        """Seconds since the epoch, and NaN where a cell is empty."""
        return _instants(self._rows, self._table.find(name), is_later)


def _instants(rows: Rows, column: int, is_later: bool) -> Array:
    times = read_times(rows, TimeColumns([column], [])).instants(is_later)
    is_empty = np.isin(np.strings.strip(rows.cells[column]), np.array(["", "-"], "T"))
    if (is_unread := np.isnan(times) & ~is_empty).any():
        raise InputError(
            f"{rows.cite(is_unread.argmax(), column)} is not a time; "
            "write one like 2026-01-01T00:10:00Z"
        )
    return times


def default_sources(paths: Sequence[Path]) -> dict[Path, str]:
    """A file's name without its extensions; with its folder's, if another file has that name."""
    names = {path: _EXTENSIONS.sub("", as_typed(path.name)) for path in paths}
    every = [*names.values()]
    return {
        path: name if every.count(name) == 1 else f"{path.absolute().parent.name}/{name}"
        for path, name in names.items()
    }


def number_sources(
    labels: Sequence[str], places: Indices, default: str
) -> tuple[list[str], Indices]:
    """The different sources, and each row's place among them. Letter case does not matter."""
    names = [source_name(label.strip() or default) for label in labels]
    sources = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return list(sources), np.array([sources[name] for name in names])[places]


def read_sources(rows: Rows, column: int | None, default: str) -> tuple[list[str], Indices]:
    if column is None:
        return number_sources([""], np.zeros(len(rows), np.int64), default)
    return number_sources(*distinct(rows.cells[column]), default)


def columns_named(table: Table, test: vocabulary.NameTest) -> list[int]:
    return [at for at, name in enumerate(table.names) if test(name)]


def _only_column(table: Table, places: list[int], role: str, header: str) -> int:
    if len(places) != 1:
        found = (
            f"any of {listed([table.names[at] for at in places])} could be"
            if places
            else f"none of {listed(table.names)} is"
        )
        raise InputError(f"{found} {role}; name the columns {header}")
    return places[0]


def _start_columns(table: Table, taken: list[int], header: str) -> TimeColumns:
    try:
        return choose_time(table, "start" if _has_full_start(table) else None, taken)
    except InputError:
        raise InputError(
            f"cannot tell which of {listed(table.names)} is the start; name the columns {header}"
        ) from None


def _has_full_start(table: Table) -> bool:
    places = table.matching("start")
    return len(places) == 1 and column_kind(table.sample[places[0]]) in ("stamp", "number")


def _starts(written: Times, group: Indices) -> Array:
    """A column that is named for the end is moved back, within each group, by each row's length."""
    is_end = vocabulary.names_end(written.name) and not written.is_start
    times = written.in_utc(group, is_end=is_end)
    for rows in _rows_by(np.where(np.isnan(times), -1, group)) if is_end else ():
        if not np.isnan(times[rows[0]]):
            times[rows] = -block_ends(-times[rows])
    return times


def _rows_by(key: Indices | Array) -> list[Indices]:
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if len(key) else []


def read_provider_files(
    paths: Sequence[Path],
    capacity_kw: float,
    options: ReadOptions | None = None,
    notes: Notes | None = None,
) -> list[ProviderRun]:
    """In the order in which they became known."""
    runs = []
    for path, default_source in default_sources(paths).items():
        with (notes or Notes()).about(path) as own:
            runs += _read_provider(other_table(path, options, own), default_source, capacity_kw)
    return sorted(runs, key=attrgetter("issued_at"))


def _read_provider(table: Table, default_source: str, capacity_kw: float) -> list[ProviderRun]:
    role = "the time when a forecast arrived"
    issued = _only_column(
        table, columns_named(table, vocabulary.names_issue_time), role, _PROVIDER_HEADER
    )
    source = columns_named(table, vocabulary.names_source)[:1]
    time = _start_columns(table, [issued, *source], _PROVIDER_HEADER)
    free = [at for at in range(len(table.names)) if at not in (issued, *source, *time.used)]
    value = _only_column(
        table, _forecast_columns(table, free), "the forecast of power", _PROVIDER_HEADER
    )
    taken = table.take([issued, *source, *time.used, value], time.parts)
    rows, (start, issue) = read_timed_rows(taken, time, TimeColumns([issued], []))
    power_kw = _read_forecast(rows, value)
    sources, places = read_sources(rows, next(iter(source), None), default_source)
    issued_at = issue.instants(is_later=True)
    starts = _starts(start, issued_at.astype(np.int64) * len(sources) + places)
    placed = ~np.isnan(starts)
    columns = issued_at[placed], starts[placed], power_kw[placed]
    return provider_runs(sources, places[placed], *columns, capacity_kw, table.notes)


def _forecast_columns(table: Table, free: list[int]) -> list[int]:
    """The one named as in our header, or else any with a unit of power, or with numbers."""
    own = vocabulary.is_wholly(f"power [km]w|{DAY_ROW_VALUES}.*")
    numeric = [at for at in free if any(map(is_number, table.sample[at][:30]))]
    with_unit = [
        at
        for at in numeric
        if any(unit.measures == "power" for unit in units.units_in_name(table.names[at]))
    ]
    return [at for at in free if own(table.names[at])] or with_unit or numeric


def _read_forecast(rows: Rows, column: int) -> Array:
    table, name = rows.table, rows.table.names[column]
    values, in_cells = rows.numbers(column)
    stated = {in_cells} if in_cells else units.units_in_name(name)
    stated = stated or units.units_in_titles(table.titles)
    if len(stated) != 1 or (unit := stated.pop()).measures != "power" or units.is_scaled(name):
        raise InputError(f"{quoted(name)} has no unit of power; name it power_kw or power_mw")
    return values * unit.factor


def provider_runs(
    sources: list[str],
    source: Indices,
    issued_at: Array,
    start: Array,
    power_kw: Array,
    capacity_kw: float,
    notes: Notes,
) -> list[ProviderRun]:
    """In order of issue. A wrong run is left out, and a source that is mostly wrong is refused."""
    runs = []
    for own in _rows_by(source):
        name, sound, causes = sources[source[own[0]]], [], []
        for rows in (own[one] for one in _rows_by(issued_at[own])):
            time = ceil(issued_at[rows[0]])  # So that no run is used before it was issued.
            try:
                sound.append(provider_run(time, name, start[rows], power_kw[rows], capacity_kw))
            except InputError as error:
                causes.append(
                    f"the run of {quoted(name)} issued at {format_time(time)} is wrong: {error}"
                )
        if len(causes) >= len(sound):
            raise InputError(causes[0])
        if causes:
            notes.warn(f"left out {counted(len(causes), 'run')}; {causes[0]}")
        _check_source(sound, float(np.nanmax(power_kw[own])), capacity_kw)
        notes.tell(
            f"provider {quoted(name)}: {counted(len(sound), 'run')}, issued from "
            f"{format_time(sound[0].issued_at)} to {format_time(sound[-1].issued_at)}"
        )
        runs += sound
    return sorted(runs, key=attrgetter("issued_at"))


def _check_source(runs: list[ProviderRun], peak_kw: float, capacity_kw: float) -> None:
    name = quoted(runs[0].source)
    # One day may be calm, but not all of several.
    if (
        0 < peak_kw < _TINY_PEAK_SHARE * capacity_kw
        and runs[-1].start[-1] - runs[0].start[0] > 2 * DAY
    ):
        raise InputError(
            f"{name} never forecasts over {peak_kw:,.10g} kW for a site of {capacity_kw:,.10g} kW; "
            "if its values are in MW, name their column power_mw"
        )
    if 2 * len(late := [run for run in runs if run.is_replayed]) > len(runs):
        raise InputError(
            f"most runs of {name} are issued after they end, as the one issued at "
            f"{format_time(late[0].issued_at)} is; issued_at is when a forecast arrived"
        )


def read_price_files(
    paths: Sequence[Path], options: ReadOptions | None = None, notes: Notes | None = None
) -> list[PriceList]:
    """In the order in which they became known."""
    lists = []
    for path in paths:
        with (notes or Notes()).about(path) as own:
            lists += _read_prices(other_table(path, options, own))
    return sorted(lists, key=attrgetter("issued_at"))


def _read_prices(table: Table) -> list[PriceList]:
    places = {
        name: _only_column(table, found, name, _PRICE_HEADERS)
        for name, test in _PRICE_NAMES.items()
        if (found := columns_named(table, test))
    }
    if not places:
        raise InputError(
            f"none of {listed(table.names)} is a price; name the columns {_PRICE_HEADERS}"
        )
    known = table.matching("known_at")[:1]
    time = _start_columns(table, [*places.values(), *known], _PRICE_HEADERS)
    end = [
        at
        for at in table.matching("end")
        if at not in time.used and column_kind(table.sample[at]) == "stamp"
    ][:1]
    used = [*time.used, *known, *end, *places.values()]
    _check_price_names(table, places, used)
    rows, [start] = read_timed_rows(table.take(used, time.parts), time)
    # -999 and 9999 are real prices, at a market's limits.
    columns = {
        name: rows.numbers(at, has_codes=False)[0]
        * (1000 if "kwh" in table.names[at].lower() else 1)
        for name, at in places.items()
    }
    if known:
        columns["known_at"] = _instants(rows, known[0], is_later=True)
    columns["start"] = _starts(start, _series(start.wall, {name: columns[name] for name in places}))
    for at in end:
        ends = read_times(rows, TimeColumns([at], []))
        first, later = ends.instants(is_later=False), ends.instants(is_later=True)
        # At a clock change the starts tell the length better.
        is_clear = (first == later) & (ends.wall - first == start.wall - columns["start"])
        columns["end"] = np.where(is_clear | ~np.isnan(ends.offset), first, np.nan)
    placed = ~np.isnan(columns["start"])
    lists = price_lists({name: column[placed] for name, column in columns.items()})
    prices = [price for one in lists for price in one.prices]
    if not prices:
        raise InputError("no row has a price")
    table.notes.tell(
        f"prices: {', '.join(places)}, from {format_time(min(one.start for one in prices))} "
        f"to {format_time(max(one.end for one in prices))}"
    )
    return lists


def _check_price_names(table: Table, places: Mapping[str, int], used: list[int]) -> None:
    """With a misspelt column passed over, imbalance would seem to cost nothing."""
    others = [name for at, name in enumerate(table.names) if at not in used]
    if {*places} == {"price"} and (alike := [*filter(_names_other_price, others)]):
        raise InputError(f"{quoted(alike[0])} is not known; name the columns {_PRICE_HEADERS}")
    if others:
        table.notes.tell(f"price columns that are not used: {listed(others)}")


def price_lists(columns: Mapping[str, Array], block_seconds: int | None = None) -> list[PriceList]:
    """`columns` has start, and any of end, known_at and PRICE_COLUMNS, with NaN in empty cells."""
    if len(sides := columns.keys() & PRICE_COLUMNS[2:]) == 1 and "imbalance_price" not in columns:
        raise InputError(f"the prices have {sides.pop()} alone; name the columns {_PRICE_HEADERS}")
    start = columns["start"]
    empty = np.full(len(start), np.nan)
    given = {name: columns[name] for name in PRICE_COLUMNS if name in columns}
    end = columns.get("end", empty).copy()
    for rows in _rows_by(_series(start, given)):
        if np.isnan(end[rows]).any():
            end[rows] = np.where(
                np.isnan(end[rows]), block_ends(start[rows], block_seconds), end[rows]
            )
    stated = np.nan_to_num(np.ceil(columns.get("known_at", empty)))
    known: dict[int, list[Price]] = defaultdict(list)
    for rows in _rows_by(2 * stated + _series(start, given)):
        own = {name: column[rows] for name, column in given.items()}
        for price in prices_of(start[rows], own, end[rows]):
            known[int(stated[rows[0]]) or price.end].append(price)
    return [PriceList(time, tuple(prices)) for time, prices in sorted(known.items())]


def _series(start: Array, prices: Mapping[str, Array]) -> Indices:
    """1 for the rows of an auction, where those stand beside others and may have longer blocks."""
    settled = [column for name, column in prices.items() if name != "price"]
    is_alone = np.isnan(settled).all(axis=0) if settled else np.ones(len(start), bool)
    is_beside = np.isin(start[is_alone], start[~is_alone]).any()
    return np.where(is_alone & is_beside, 1, 0)
