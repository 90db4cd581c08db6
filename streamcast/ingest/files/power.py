"""The schema of a history file: which column holds what, and its readings in UTC and our units."""

import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.errors import InputError
from streamcast.ingest.files import units, vocabulary
from streamcast.ingest.files.cells import Cells, distinct, is_number
from streamcast.ingest.files.notes import counted, listed, quoted
from streamcast.ingest.files.stamps import stamp_kind
from streamcast.ingest.files.table import DAY_ROW_VALUES, Rows, Table, comparable
from streamcast.ingest.files.times import (
    TimeColumns,
    choose_end,
    choose_time,
    read_timed_rows,
    read_times,
)
from streamcast.ingest.files.units import Unit
from streamcast.ingest.plausibility import MOST_WIND_MS, REGISTER_LIMITS
from streamcast.times import DAY

_PEEK = 30
_FLAG_WORDS = {
    **dict.fromkeys(("true", "t", "on", "yes", "y", "wahr", "ja", "vrai", "verdadero"), "1"),
    **dict.fromkeys(("false", "f", "off", "no", "n", "falsch", "nein", "faux", "falso"), "0"),
}
_GOOD = re.compile(r"\s*(good|gut|valid)", re.IGNORECASE)
_BAD = re.compile(
    r"\s*(bad|uncertain|questionable|doubtful|invalid|suspect|schlecht|ungültig|missing"
    r"|no[ _]?(data|comm|conn)|not[ _]?connected|comm\w*[ _.]*(fail|los|err|fault))",
    re.IGNORECASE,
)
_OPC_GOOD = 192


class Side(NamedTuple):
    """A column that is read beside the quantity."""

    role: str
    """What it is called in messages."""
    holds: Literal["speed", "capacity", "flag", "number"]
    flag: str = "the column"
    own_names: tuple[str, ...] = ()
    """Under these it is read with no flag."""


WIND = Side("measured wind", "speed", "--wind-column")
WEATHER = Side("forecast wind", "speed", "--weather-column")
AVAILABLE = Side(
    "available capacity", "capacity", "--available-column", ("available_kw", "available_mw")
)
CURTAILED = Side("curtailment", "flag", "--curtailed-column", ("curtailed",))


class Columns(NamedTuple):
    time: TimeColumns
    values: list[int]
    """Several where each turbine has its own."""
    sides: dict[Side, int]
    quality: dict[int, int]
    """For a column of values, the one that says whether each is good."""
    turbine: list[int]
    """One column or none, as for the next two."""
    unit: list[int]
    """It gives the unit of each row's value."""
    plant: list[int]
    """It says which plant a row is of."""
    end: TimeColumns | None
    """Where each row gives both ends of its interval."""

    @property
    def used(self) -> list[int]:
        labels = [*self.turbine, *self.unit, *self.plant, *self.quality.values()]
        times = self.time.used + (self.end.parts if self.end else [])
        return sorted({*times, *self.values, *self.sides.values(), *labels})


@dataclass(frozen=True, slots=True)
class Readings:
    """Every array has a row for each reading, in the file's order."""

    times: Indices
    turbine: Indices
    """Places in `turbine_names`."""
    turbine_names: list[str]
    """One empty name where the file has the farm as a whole."""
    values: Array
    """The quantity."""
    is_energy: bool
    stamped_end: bool
    lengths: Array
    """In seconds on the local clock, where rows of energy state both their ends. Otherwise NaN."""
    sides: dict[Side, Array] = field(default_factory=dict)
    farm_sides: frozenset[Side] = frozenset()
    """Those for which every turbine bears the whole farm's value."""
    turbines_in_columns: bool = False
    is_share: bool = False
    """Each turbine's values are as if it had the whole capacity."""
    label: str = ""
    """The names of the quantity's columns, and their unit."""
    register_limits: dict[float, float] = field(default_factory=dict)
    """Each power that may be a register's limit, and how it stood in the file."""
    condition: str = "COLUMN=VALUE"
    """What to suggest for `--where`, if times turn out to have several values."""


def read_readings(table: Table, file_name: str) -> Readings:
    options, notes = table.options, table.notes
    if options.where:
        table = table.where(options.where)
    columns = _choose_columns(table)
    rows, [written] = read_timed_rows(table.take(columns.used, columns.time.parts), columns.time)
    stamped_end = written.is_stamped_end()
    for at in columns.plant:
        _warn_of_several_plants(rows, at)
    names, turbine = [file_name if options.file_per_turbine else ""], np.zeros(len(rows), np.int64)
    for at in columns.turbine:
        notes.tell(f"turbine: {quoted(table.names[at])}")
        names, turbine = distinct(rows.cells[at])
    values, unit, register_limits = _read_quantity(rows, columns)
    sides = {side: _read_side(rows, side, at, unit) for side, at in columns.sides.items()}
    farm_sides = [side for side, (_, is_share) in sides.items() if is_share or len(values) > 1]
    lengths = np.full(len(rows), np.nan)
    if columns.end and unit.measures == "energy":
        lengths = (read_times(rows, columns.end).wall - written.wall) % DAY
    del rows  # The cells take more memory than all that follows.

    if not np.isnan(written.offset).any() and not written.is_start:
        unused = ", so --timezone is not used" if options.timezone else ""
        notes.tell(f"time zone: each time gives its own{unused}")
    times = written.in_utc(
        turbine, np.count_nonzero(np.nan_to_num(values), axis=0) > 0, stamped_end
    )
    if len(values) > 1:
        names = [table.names[column] for column in columns.values]
        if len(set(names)) < len(names):
            names = [f"{table.names[column]} (column {column + 1})" for column in columns.values]
        times, turbine = np.tile(times, len(names)), np.arange(len(names)).repeat(len(times))
    placed = ~np.isnan(times)
    return Readings(
        times[placed].astype(np.int64),
        turbine[placed],
        [name.strip() for name in names],
        values.ravel()[placed],
        unit.measures == "energy",
        stamped_end,
        np.tile(lengths, len(values))[placed],
        {side: np.tile(column, len(values))[placed] for side, (column, _) in sides.items()},
        frozenset(farm_sides),
        turbines_in_columns=len(values) > 1,
        is_share=unit.measures == "share",
        label=f"{listed([table.names[at] for at in columns.values])}, in {unit.name}",
        register_limits=register_limits,
        condition=_suggest_condition(table, columns),
    )


def _choose_columns(table: Table) -> Columns:
    """As the user says, or as the names and the first rows show."""
    options = table.options
    time = choose_time(table, options.time_column)
    unit = table.unit_column()
    if options.turbine_column is None:
        turbine = _turbine_column(table, time.used + unit)
    else:
        turbine = [table.find(options.turbine_column, "--turbine-column")]
    named = table.find_several(options.power_column, "--power-column")
    sides = _side_columns(table, taken=named)
    values = named or [_value_column(table, taken=[*time.used, *turbine, *sides.values()])]
    if {*values} & {*time.used, *turbine, *(at for side, at in sides.items() if side != WIND)}:
        raise InputError("the column of values is also named for another use; check the flags")
    if len(values) > 1 and (turbine or options.file_per_turbine):
        raise InputError("--power-column takes one column where rows or files are by turbine")
    taken = [*time.used, *values, *turbine, *sides.values()]
    quality = _quality_columns(table, values, taken)
    plant = _plant_column(table, taken)
    return Columns(time, values, sides, quality, turbine, unit, plant, choose_end(table, time))


def _side_columns(table: Table, taken: list[int]) -> dict[Side, int]:
    options, sides = table.options, {}
    named = {
        WIND: options.wind_column,
        WEATHER: options.weather_column,
        AVAILABLE: options.available_column,
        CURTAILED: options.curtailed_column,
    } | {Side(name, "number"): name for name in options.further_columns}
    for side, name in named.items():
        is_optional = options.skip_absent_columns or side.holds == "number"
        if name and (table.matching(name) or not is_optional):
            sides[side] = table.find(name, side.flag)
        elif name is None and options.quantity == "power":
            for at, own in enumerate(table.header):
                if own.lower().replace(" ", "_") in side.own_names and at not in taken:
                    sides.setdefault(side, at)
    return sides


def _turbine_column(table: Table, taken: list[int]) -> list[int]:
    """Of several, the one with the most names."""
    places = table.named(vocabulary.names_turbine)
    places = [at for at in places if at not in taken and table.sample[at]]
    return sorted(places, key=lambda at: -len(set(table.sample[at])))[:1]


def _plant_column(table: Table, taken: list[int]) -> list[int]:
    """Names repeat, unlike the power in a column that is headed "Farm"."""
    places = [at for at in table.named(vocabulary.names_plant) if at not in taken]
    return [at for at in places if 0 < 2 * len(set(table.sample[at])) <= len(table.sample[at])][:1]


def _quality_columns(table: Table, values: list[int], taken: list[int]) -> dict[int, int]:
    """The one that follows a value, or else the table's only one."""
    places = [
        at
        for at, (name, cells) in enumerate(zip(table.names, table.sample, strict=True))
        if at not in taken and vocabulary.names_quality(name)
        # A Q with numbers is reactive power, and such a status the turbine's own.
        if vocabulary.names_validity(name) or not any(map(is_number, cells[:_PEEK]))
    ]
    general = [at for at in places if vocabulary.names_quality_alone(table.names[at])]
    only = general if len(general) == 1 else []
    return {at: one for at in values for one in ([at + 1] if at + 1 in places else only)}


def _value_column(table: Table, taken: list[int]) -> int:
    """The only column that is named for the quantity, or else the only one with numbers."""
    if table.names[-1].startswith(DAY_ROW_VALUES):
        return len(table.names) - 1
    free = [at for at in range(len(table.names)) if at not in taken]
    numeric = [at for at in free if any(map(is_number, table.sample[at][:_PEEK]))]
    if not (candidates := _named_for_quantity(table, free, numeric)):
        others = [at for at in numeric if not vocabulary.names_quality_alone(table.names[at])]
        if len(others) == 1 and _measures(table.names[others[0]]) is None:
            return others[0]
    is_one_direction = len(numeric) > 1 and {*candidates} & {*table.named(vocabulary.names_import)}
    if len(candidates) == 1 and not is_one_direction:
        return candidates[0]
    if not numeric:
        raise InputError(f"none of the columns {listed(table.names)} holds numbers")
    raise InputError(
        f"cannot tell which column is the {table.options.quantity.replace('_', ' ')}; "
        f"give --power-column one of {listed([table.names[at] for at in numeric])}"
        + ("; columns to be summed are joined by commas" if candidates else "")
    )


def _named_for_quantity(table: Table, free: list[int], numeric: list[int]) -> list[int]:
    """Power goes before energy, and a plain name before one that says more."""
    usable = [at for at in free if at in numeric or not table.sample[at]]
    for kind in ("power", "energy") if table.options.quantity == "power" else ("speed",):
        if places := [at for at in usable if _measures(table.names[at]) == kind]:
            return [at for at in places if vocabulary.is_plain(table.names[at])] or places
    return []


def _measures(name: str) -> str | None:
    if vocabulary.is_look_alike(name):
        return "something else"
    if len(stated := {unit.measures for unit in units.units_in_name(name)}) == 1:
        return stated.pop()
    if vocabulary.names_energy(name):
        return "energy"
    if vocabulary.names_power(name):
        return "power"
    return "speed" if vocabulary.names_wind_speed(name) else None


def _read_quantity(rows: Rows, columns: Columns) -> tuple[Array, Unit, dict[float, float]]:
    """Shape (columns, rows), in kW, kWh or m/s; the file's unit; and the limits of registers."""
    options, notes = rows.table.options, rows.table.notes
    values, read = np.empty((len(columns.values), len(rows))), []
    register_limits: dict[float, float] = {}
    for own, at in zip(values, columns.values, strict=True):
        if options.quantity != "power":
            own[:] = _read_speed(rows, at, "wind speed", options.unit)
            unit = units.METRES_PER_SECOND
        else:
            numbers, unit = _read_power(rows, at, columns.unit)
            factor = _factor(rows.table, at, unit) * (-1 if options.flip_sign else 1)
            own[:] = numbers * factor
            if unit.measures != "energy":  # Of energy, only the whole history tells the kind.
                notes.tell(f"power: {quoted(rows.table.names[at])}, in {unit.name}")
                limits = numbers[np.isin(numbers, list(REGISTER_LIMITS))].tolist()
                register_limits |= {limit * factor: limit for limit in limits}
        if at in columns.quality:
            own[_is_bad(rows, columns.quality[at])] = np.nan
        read.append(unit)
    if len({unit.measures for unit in read}) > 1:
        raise InputError("--power-column mixes kinds, such as power and energy; choose one")
    return values, read[0], register_limits


def _read_power(rows: Rows, column: int, unit_column: list[int]) -> tuple[Array, Unit]:
    """The numbers, and their unit of power, energy or capacity."""
    table, name = rows.table, rows.table.names[column]
    values, stated = rows.measured(column, unit_column=unit_column)
    unit = _unit(table, column, stated, table.options.unit)
    if unit is None and vocabulary.names_energy(name):
        raise InputError(f"{quoted(name)} has no unit; give --unit, such as kWh or MWh")
    if unit is None:
        table.notes.warn(f"{quoted(name)} has no unit and is taken as kW; if not, give --unit")
    unit = unit or units.KW
    if unit.measures == "speed":
        raise InputError(
            f"{quoted(name)} in {unit.name} is not power; "
            "check --power-column and --unit, or give --quantity wind_speed"
        )
    if unit is units.PERCENT and 0 < np.fmax.reduce(values) <= 1:
        table.notes.warn(f"{quoted(name)} never passes 1%; if 1 means all, give --unit pu")
    return values, unit


def _unit(table: Table, column: int, stated: set[Unit], given: str | None) -> Unit | None:
    """As given, or else as the file states it."""
    name = table.names[column]
    if any(unit.is_mixed for unit in stated):
        return stated.pop()
    said = " and ".join(sorted(unit.name for unit in stated))
    if given:
        unit = units.parse_unit(given)
        if share := units.share_in_name(name):
            stated, said = {share}, share.name
        if any((one.measures, one.factor) != (unit.measures, unit.factor) for one in stated):
            table.notes.warn(f"{quoted(name)} is read in {unit.name}; the file says {said}")
        return unit
    if len(stated) > 1:
        raise InputError(f"the file gives both {said} for {quoted(name)}; give --unit")
    if units.is_scaled(name):
        raise InputError(
            f"{quoted(name)} is not in a plain unit; give --unit, which takes a multiple such as "
            "10MW, and pu or % for a share of the capacity"
        )
    return next(iter(stated), None)


def _factor(table: Table, column: int, unit: Unit) -> float:
    if unit.measures != "share":
        return unit.factor
    if table.options.capacity_kw is None:
        name = quoted(table.names[column])
        raise InputError(f"{name} is a share of the capacity; give --capacity-kw")
    return unit.factor * table.options.capacity_kw


def _is_bad(rows: Rows, column: int) -> Mask:
    texts, places = distinct(rows.cells[column])
    name, notes = rows.table.names[column], rows.table.notes
    verdicts = _verdicts(name, [text.strip() for text in texts])
    is_bad: Mask = np.array([verdict is False for verdict in verdicts])[places]
    if is_bad.any():
        first = rows.cite(is_bad.argmax(), column)
        notes.warn(f"{counted(is_bad.sum(), 'value')} of bad quality read as missing; {first}")
    if vocabulary.names_validity(name) and len(texts) > 1 and None in verdicts:
        notes.warn(
            f"{quoted(name)} has the codes {listed(texts)}, and unknown ones count as good; "
            f"to read only one, give --where {quoted(name + '=CODE')}"
        )
    return is_bad


def _verdicts(name: str, marks: list[str]) -> list[bool | None]:
    """Whether each mark of quality means good. None for one that is not known.

    Historians use words, OPC's codes, which are good from 192 on, or a yes and a no.
    """
    codes = [float(mark) if mark.isdecimal() else np.nan for mark in marks]
    is_opc, flags = _OPC_GOOD in codes, {}
    if (true_if_good := vocabulary.names_true_if_good(name)) or vocabulary.names_true_if_bad(name):
        flags = {"1": true_if_good, "0": not true_if_good}

    def verdict(mark: str, code: float) -> bool | None:
        if _BAD.match(mark) or (is_opc and code < _OPC_GOOD):
            return False
        if is_opc or not mark or _GOOD.match(mark):
            return True
        return flags.get(_FLAG_WORDS.get(mark.casefold(), mark))

    return list(map(verdict, marks, codes))


def _read_speed(rows: Rows, column: int, role: str, given: str | None = None) -> Array:
    table, name = rows.table, quoted(rows.table.names[column])
    values, stated = rows.measured(column, is_speed=True)
    unit = _unit(table, column, stated, given) or units.METRES_PER_SECOND
    if unit.measures != "speed":
        raise InputError(f"{name} in {unit.name} cannot be the {role}")
    table.notes.tell(f"{role}: {name}, in {unit.name}")
    values *= unit.factor
    impossible = (values < 0) | (values > MOST_WIND_MS)
    if 2 * impossible.sum() > np.count_nonzero(~np.isnan(values)):
        raise InputError(f"{name} cannot be the {role}: it is mostly out of range")
    if impossible.any():
        table.notes.warn(
            f"{name}: {counted(impossible.sum(), 'value')} below 0 or over "
            f"{MOST_WIND_MS:g} m/s read as missing"
        )
    return np.where(impossible, np.nan, values)


def _read_side(rows: Rows, side: Side, column: int, power_unit: Unit) -> tuple[Array, bool]:
    """Its values, and whether they were shares: those of turbines are averaged, not summed."""
    table, name = rows.table, rows.table.names[column]
    if side.holds == "speed":
        return _read_speed(rows, column, side.role), False
    if side.holds == "number":
        return rows.numbers(column)[0], False
    if side.holds == "flag":
        table.notes.tell(f"{side.role}: {quoted(name)}, where true or not 0")
        digits = Cells(
            [_FLAG_WORDS.get(text.strip().casefold(), text) for text in texts]
            for _, texts in rows.cells[column].blocks()
        )
        numbers, _ = Rows(table, rows.lines, {column: digits}).numbers(column)
        return np.sign(np.abs(numbers)), False
    values, in_cells = rows.numbers(column)
    stated = [in_cells, units.share_in_name(name), _unit_in_name(name), power_unit]
    unit = next(filter(None, stated))
    if unit.measures not in ("power", "share"):
        raise InputError(
            f"{quoted(name)} cannot be the {side.role} in {unit.name}; "
            "put its unit, such as kW or MW, in the column's name"
        )
    table.notes.tell(f"{side.role}: {quoted(name)}, in {unit.name}")
    return values * _factor(table, column, unit), unit.measures == "share"


def _unit_in_name(name: str) -> Unit | None:
    if len(stated := units.units_in_name(name)) > 1:
        raise InputError(f"{quoted(name)} names several units; leave one in its name")
    return next(iter(stated), None)


def _warn_of_several_plants(rows: Rows, column: int) -> None:
    """If their times never clash, nothing else shows it."""
    texts, name = distinct(rows.cells[column])[0], rows.table.names[column]
    plants = {comparable(text): text.strip() for text in texts if text.strip()}
    if len(plants) > 1:
        rows.table.notes.warn(
            f"the rows of {listed(list(plants.values()))} are read as one farm; "
            f"if they are not, choose yours with --where {quoted(name + '=NAME')}"
        )


def _suggest_condition(table: Table, columns: Columns) -> str:
    """A condition on the column that best tells rows of the same time apart."""
    rows, used = max(map(len, table.sample)), columns.used
    times = [table.sample[at] for at in columns.time.parts]
    ranked = [
        (len(set(zip(cells, *times, strict=False))), -len(set(cells)), -at)
        for at, cells in enumerate(table.sample)
        if at in columns.plant + columns.unit or at not in used
        if len(cells) == rows and len(set(cells)) > 1
        if not stamp_kind(cells[0]) and not any("." in one and is_number(one) for one in cells[:10])
    ]
    if not ranked:
        return "COLUMN=VALUE"
    at = -max(ranked)[-1]
    return f"{quoted(table.names[at] + '=NAME')} with one of {table.offered(at)}"
