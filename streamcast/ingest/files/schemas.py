"""Files whose columns are known by name: what they all share, then providers' runs and prices."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from math import ceil
from operator import attrgetter
from pathlib import Path

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.events import Price, PriceList, ProviderRun
from streamcast.errors import InputError
from streamcast.ingest.files import source, units, vocabulary
from streamcast.ingest.files.cells import distinct, is_blank, is_number
from streamcast.ingest.files.farm import TINY_PEAK_SHARE
from streamcast.ingest.files.notes import Notes, as_typed, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.stamps import column_kind
from streamcast.ingest.files.table import DAY_ROW_VALUES, Rows, Table, table_in
from streamcast.ingest.files.times import (
    TimeColumns,
    Times,
    choose_time,
    has_days_alone,
    read_arrivals,
    read_timed_rows,
    read_times,
    time_in,
)
from streamcast.ingest.validation import (
    PRICE_COLUMNS,
    block_ends,
    prices_of,
    provider_run,
    source_name,
)
from streamcast.times import DAY, format_time

_SHARED_OPTIONS = ("timezone", "default_timezone", "date_order", "decimal", "encoding", "missing")
_HISTORY_ADVICE = re.compile(r"(give|choose [\w ]*with) --(sheet|file-step|time-column|where)\b.*")
_EXTENSIONS = re.compile(r"(?<=.)(\.(csv|tsv|txt|xls[xmb]?|ods|parquet|zip|gz))+$", re.IGNORECASE)
_names_hour_of_run = vocabulary.is_wholly(r"(.* )?((issued?|run|init) ?(hour|hr|time)|cycle)( .*)?")

_PROVIDER_HEADER = "issued_at,start,source,power_kw"
_PRICE_HEADERS = "start,price,imbalance_price or start,price,surplus_price,shortfall_price"
_HUNDREDTHS = ("c", "ct", "cts", "cent", "cents", "p", "pence", "gbx", "ore", "øre", "rp", "snt")
_CURRENCY_SIGNS = {"€": "EUR", "£": "GBP", "₹": "INR"}
_CENT_SIGNS = re.compile("¢|GBp")
_PRICE_NAMES = {
    name: vocabulary.is_wholly(rf"{words}( (\w{{2,3}}|{'|'.join(_HUNDREDTHS)}))?( per)?( [km]wh)?")
    for name, words in {
        "price": "((day ahead|spot|market|da) )?price",
        "imbalance_price": "imbalance price",
        "surplus_price": "surplus price",
        "shortfall_price": "shortfall price",
    }.items()
}
_PRICE_UNIT = re.compile(r"price(?: (?!per\b|[km]wh)(\w+))?(?: per)?(?: ([km]wh))?$")
_PER_KWH = re.compile(r"(/|\bper ) ?kWh", re.IGNORECASE)
_names_other_price = vocabulary.has_any("long short", "price imbal surplus shortfall")


@contextmanager
def opened(
    path: Path, header: str, options: ReadOptions | None, notes: Notes | None
) -> Iterator[Table]:
    """The table of a file that is no history. Its notes and errors name the file.

    The flags for a history's columns do not reach it, so advice to give one offers the `header`.
    """

    def advised(text: str) -> str:
        return _HISTORY_ADVICE.sub(f"give a CSV file with the columns {header}", text)

    own = Notes()
    try:
        yield _load(path, options or ReadOptions(), own)
    except InputError as error:
        error.args = (f"{path}: {advised(str(error))}",)
        raise
    if notes:
        notes.lines += (f"{advised(line)} (in {path})" for line in dict.fromkeys(own.lines))


def _load(path: Path, given: ReadOptions, notes: Notes) -> Table:
    found = list(islice(source.files_in(path, None), 2))
    if len(found) > 1:
        names = listed([name or "" for name, _ in found])
        raise InputError(f"the zip holds several files, such as {names}; unpack it first")
    options = ReadOptions(**{name: getattr(given, name) for name in _SHARED_OPTIONS})
    table = table_in(found[0][1], options, notes)
    # The history's decimal mark says nothing about a file that commas separate.
    if table.commas_only_separate:
        return replace(table, options=replace(options, decimal=None))
    return table


def issue_time_in(table: Table, column: int) -> TimeColumns:
    """Dated midnight, the evening's run would be used before it existed."""
    name, is_day = table.names[column], has_days_alone(table, column)
    hours = [table.names[at] for at in table.named(_names_hour_of_run) if at != column]
    if hours and (is_day or "date" in name.lower()):
        raise InputError(
            f"{quoted(name)} and {quoted(hours[0])} seem to be a run's day and hour; "
            "join them in one column issued_at, like 2026-01-01T12:00:00Z"
        )
    return time_in(table, column)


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


def read_sources(rows: Rows, column: list[int], default: str) -> tuple[list[str], Indices]:
    """From the one `column`, if there is any."""
    if not column:
        return number_sources([""], np.zeros(len(rows), np.int64), default)
    return number_sources(*distinct(rows.cells[column[0]]), default)


def _only_column(table: Table, places: list[int], role: str, header: str) -> int:
    if len(places) != 1:
        found = (
            f"any of {listed([table.names[at] for at in places])} could be"
            if places
            else f"none of {listed(table.names)} is"
        )
        raise InputError(f"{found} {role}; name the columns {header}")
    return places[0]


def _start_columns(table: Table, taken: list[int]) -> TimeColumns:
    places = table.matching("start")
    is_whole = len(places) == 1 and column_kind(table.sample[places[0]]) in ("stamp", "number")
    return choose_time(table, "start" if is_whole else None, taken)


def _starts(written: Times, group: Indices) -> Array:
    """Times that end their intervals are moved back, within each group, by each row's length."""
    runs_to_24 = written.has_24 and not written.is_start
    is_end = (written.says_end or runs_to_24) and not vocabulary.names_start(written.name)
    times = written.in_utc(group, is_end=is_end) + is_end * written.shortfall_seconds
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
        with opened(path, _PROVIDER_HEADER, options, notes) as table:
            runs += _read_provider(table, default_source, capacity_kw)
    return sorted(runs, key=attrgetter("issued_at"))


def _read_provider(table: Table, default_source: str, capacity_kw: float) -> list[ProviderRun]:
    role = "the time when a forecast arrived"
    issued = _only_column(table, table.named(vocabulary.names_issue_time), role, _PROVIDER_HEADER)
    issue_time, named_by = issue_time_in(table, issued), table.named(vocabulary.names_source)[:1]
    if has_days_alone(table, issued):
        raise InputError(
            f"{quoted(table.names[issued])} has no time of day, so a run could be used before it "
            "came; write when each arrived, like 2026-01-01T09:00:00Z"
        )
    time = _start_columns(table, [issued, *named_by])
    used = [issued, *named_by, *time.used]
    offered = _forecast_columns(table, [at for at in range(len(table.names)) if at not in used])
    value = _only_column(table, offered, "the forecast of power", _PROVIDER_HEADER)
    unit_column = [] if units.units_in_name(table.names[value]) else table.unit_column()
    rows = table.take([*used, value, *unit_column], time.parts)
    rows, (start, issue) = read_timed_rows(rows, time, issue_time)
    power_kw = _read_forecast(rows, value, unit_column)
    sources, places = read_sources(rows, named_by, default_source)
    issued_at = issue.instants(is_later=True)
    starts = _starts(start, issued_at.astype(np.int64) * len(sources) + places)
    placed = ~np.isnan(starts)
    columns = issued_at[placed], starts[placed], power_kw[placed]
    return provider_runs(sources, places[placed], *columns, capacity_kw, table.notes)


def _forecast_columns(table: Table, free: list[int]) -> list[int]:
    """The one named as in our header, or else any with a unit of power, or with numbers."""
    own = vocabulary.is_wholly(f"power [km]w|{DAY_ROW_VALUES}.*")
    numeric = [at for at in free if any(map(is_number, table.sample[at][:30]))]
    numeric = [
        at for at in numeric if not vocabulary.is_beside_a_forecast(table.names[at])
    ] or numeric
    with_unit = [
        at
        for at in numeric
        if any(unit.measures == "power" for unit in units.units_in_name(table.names[at]))
    ]
    return [at for at in free if own(table.names[at])] or with_unit or numeric


def _read_forecast(rows: Rows, column: int, unit_column: list[int]) -> Array:
    name = rows.table.names[column]
    values, stated = rows.measured(column, unit_column=unit_column)
    if len(stated) != 1 or (unit := stated.pop()).measures != "power" or units.is_scaled(name):
        raise InputError(f"{quoted(name)} has no unit of power; name it power_kw or power_mw")
    return values * unit.factor


def provider_runs(
    sources: list[str],
    places: Indices,
    issued_at: Array,
    start: Array,
    power_kw: Array,
    capacity_kw: float,
    notes: Notes,
) -> list[ProviderRun]:
    """In order of issue. `places` has each row's place in `sources`.

    A wrong run is left out, and a source that is mostly wrong is refused.
    """
    runs = []
    for own in _rows_by(places):
        name, sound, causes = sources[places[own[0]]], [], []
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
    is_long = runs[-1].start[-1] - runs[0].start[0] > 2 * DAY
    if is_long and 0 < peak_kw < TINY_PEAK_SHARE * capacity_kw:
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
    lists, currencies = [], set[str]()
    for path in paths:
        with opened(path, _PRICE_HEADERS, options, notes) as table:
            lists += _read_prices(table, currencies)
    return sorted(lists, key=attrgetter("issued_at"))


def _read_prices(table: Table, currencies: set[str]) -> list[PriceList]:
    """Adds to the `currencies` of the files before it."""
    places = {
        name: _only_column(table, found, name, _PRICE_HEADERS)
        for name, test in _PRICE_NAMES.items()
        if (found := table.named(test))
    }
    if not places:
        raise InputError(
            f"none of {listed(table.names)} is a price; name the columns {_PRICE_HEADERS}"
        )
    known = table.matching("known_at")[:1]
    time = _start_columns(table, [*places.values(), *known])
    end = [
        at
        for at in table.matching("end")
        if at not in time.used and column_kind(table.sample[at]) == "stamp"
    ][:1]
    used = [*time.used, *known, *end, *places.values()]
    currency = [at for at in table.named(vocabulary.names_currency) if at not in used]
    used += currency
    _check_price_names(table, places, used)
    rows, [start] = read_timed_rows(table.take(used, time.parts), time)
    labels = {label for at in currency for label in distinct(rows.cells[at])[0]}
    factors = _factors_to_mwh(table, [*places.values()], labels, currencies)
    # -999 and 9999 are real prices, at a market's limits.
    columns = {
        name: rows.numbers(at, has_codes=False)[0] * factors[at] for name, at in places.items()
    }
    for at in known:
        columns["known_at"] = read_arrivals(rows, at)
    columns["start"] = _starts(start, _series(start.wall, {name: columns[name] for name in places}))
    for at in end:
        ends = read_times(rows, time_in(table, at))
        first, later = ends.instants(is_later=False), ends.instants(is_later=True)
        # At a clock change the starts tell the length better.
        is_clear = (first == later) & (ends.wall - first == start.wall - columns["start"])
        columns["end"] = np.where(is_clear | ~np.isnan(ends.offset), first, np.nan)
        columns["end"] += ends.shortfall_seconds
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


def _factors_to_mwh(
    table: Table, columns: list[int], labels: set[str], currencies: set[str]
) -> dict[int, float]:
    """From the unit in each column's name, such as ct/kWh, to one currency's price per MWh.

    `labels` are the currencies or units that the rows state. All found are added to `currencies`.
    """
    factors, of_rows = {}, {*map(_money_in, labels)} - {""}
    in_cents = {money for money in of_rows if money.lower() in _HUNDREDTHS}
    currencies |= of_rows - in_cents
    elsewhere = "\n".join([table.titles, *labels, *(cells[0] for cells in table.sample if cells)])
    for at in columns:
        name = table.names[at]
        unit = _PRICE_UNIT.search(vocabulary.folded(_CENT_SIGNS.sub(" ct ", name)))
        money, energy = unit.groups("") if unit else ("", "")
        if not energy and (money in _HUNDREDTHS or in_cents or _PER_KWH.search(elsewhere)):
            raise InputError(
                f"the file speaks of cents or of prices per kWh, but {quoted(name)} has no whole "
                "unit; put it in the column's name, as in 'price (ct/kWh)'"
            )
        factors[at] = (1000 if energy == "kwh" else 1) / (100 if money in _HUNDREDTHS else 1)
        currencies |= {code for sign, code in _CURRENCY_SIGNS.items() if sign in name}
        if energy and len(money) == 3 and money not in _HUNDREDTHS:
            currencies.add(money.upper())
    for found in (of_rows, currencies):
        if len(found) > 1:
            one, other, *_ = sorted(found)
            raise InputError(f"the prices are in {one} and {other}; give them in one")
    return factors


def _money_in(label: str) -> str:
    """EUR, for "€/MWh", "eur" or "Euro". Empty if it names none."""
    money = re.split(r"/|\bper\b|[km]wh", _CENT_SIGNS.sub("ct", label), flags=re.IGNORECASE)[0]
    money = money.strip(" ([")
    if is_blank(label) or re.search(r"[\d_]", money):  # A "unit" may also be a plant's id.
        return ""
    return _CURRENCY_SIGNS.get(money, money.upper()[:3])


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
