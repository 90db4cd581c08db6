"""Which column holds what: as the user says, or as the names and the first rows show."""

from collections import Counter
from dataclasses import dataclass, field

from streamcast.errors import InputError
from streamcast.ingest.files import split_times, units, vocabulary
from streamcast.ingest.files.day_rows import VALUE_NAME
from streamcast.ingest.files.notes import listed
from streamcast.ingest.files.numbers import is_number
from streamcast.ingest.files.options import Quantity, ReadOptions
from streamcast.ingest.files.sides import WEATHER, WIND, Side, named_sides
from streamcast.ingest.files.stamps import StampKind, clock_texts, stamp_kind
from streamcast.ingest.files.table import Table

_PEEK = 30
_EPOCH_DIGITS = 9


@dataclass(frozen=True, slots=True)
class Columns:
    time: list[int]
    """One column, or the date's and the time's."""
    values: list[int]
    """Several where each turbine has its own."""
    turbine: int | None
    wind: int | None
    weather: int | None
    unit: int | None
    """A column that gives the unit of each row's value."""
    sides: dict[Side, int] = field(default_factory=dict)
    """All that are read beside the quantity, `wind` and `weather` among them."""
    plant: int | None = None
    """A column that says which plant a row is of."""

    @property
    def used(self) -> list[int]:
        optional = (self.turbine, self.unit, self.plant, *self.sides.values())
        return sorted({*self.time, *self.values, *(one for one in optional if one is not None)})


def choose_columns(table: Table, options: ReadOptions) -> Columns:
    def named(name: str | None, flag: str) -> int | None:
        return None if name is None else find_column(table, name, flag)

    time = _find_several(table, options.time_column, "--time-column") or _time_columns(table)
    if len(time) > 2:
        raise InputError("--time-column takes one column, or two as DATE,TIME")
    split_times.refuse_numbered_periods(table, time)
    unit = next((place for place, cells in enumerate(table.sample) if _are_units(cells)), None)
    turbine = named(options.turbine_column, "--turbine-column")
    if turbine is None:
        turbine = _turbine_column(table, [*time, unit])
    sides = {
        side: find_column(table, name, side.flag)
        for side, name in named_sides(options).items()
        if not options.skip_absent_columns or matching_columns(table, name)
    }
    values = _find_several(table, options.power_column, "--power-column") or [
        _value_column(table, options.quantity, taken=[*time, turbine, *sides.values()])
    ]
    if {*values} & {*time, turbine, *(at for side, at in sides.items() if side != WIND)}:
        raise InputError("the column of values is also named for another use; check the flags")
    if len(values) > 1 and (turbine is not None or options.file_per_turbine):
        raise InputError("--power-column takes one column where rows or files are by turbine")
    plant = _plant_column(table, [*time, *values, turbine, *sides.values()])
    return Columns(time, values, turbine, sides.get(WIND), sides.get(WEATHER), unit, sides, plant)


def matching_columns(table: Table, name: str) -> list[int]:
    """Of the ways to spell a name, the strictest that fits any column."""
    for spelling in (str.strip, str.casefold, vocabulary.folded):
        for names in (table.names, table.header):
            places = [at for at, known in enumerate(names) if spelling(known) == spelling(name)]
            if places and spelling(name):
                return places
    numbers = [str(place + 1) for place in range(len(table.names))]
    return [numbers.index(name.strip())] if name.strip() in numbers else []


def find_column(table: Table, name: str, flag: str) -> int:
    places = matching_columns(table, name)
    if not places:
        raise InputError(f"{flag} {name!r} is not among the columns {listed(table.names)}")
    if len(places) > 1:
        numbers = " or ".join(str(place + 1) for place in places)
        raise InputError(f"several columns are named {name!r}; give {flag} a number: {numbers}")
    return places[0]


def _find_several(table: Table, names: str | None, flag: str) -> list[int]:
    if names is None:
        return []
    parts = [names] if matching_columns(table, names) else names.split(",")
    return list(dict.fromkeys(find_column(table, part, flag) for part in parts))


def _kind(cells: list[str]) -> StampKind | None:
    kinds = Counter(map(stamp_kind, clock_texts(cells[:_PEEK]).values()))
    if kinds["stamp"]:  # Midnight may stand as a bare date.
        kinds["stamp"] += kinds.pop("date", 0)
    return kinds.most_common(1)[0][0] if kinds else None


def _time_columns(table: Table) -> list[int]:
    kinds = [_kind(cells) for cells in table.sample]
    stamps, dates, clocks, numbers = (
        [place for place, kind in enumerate(kinds) if kind == wanted]
        for wanted in ("stamp", "date", "clock", "number")
    )
    # A date may be written with a time of 00:00 that means nothing.
    days = [place for place in stamps if _changes_less(table, place, than=clocks)]
    if len(stamps) > len(days):
        return [_one_time(table, [place for place in stamps if place not in days])]
    named = [place for place in numbers if vocabulary.names_time(table.names[place])]
    day_counts = [place for place in named if {*map(len, table.sample[place])} == {5}]
    days = dates or days or day_counts
    if days and clocks:
        return [_one_time(table, days), _one_time(table, clocks)]
    if numbers and not (named or dates) and len(table.sample[numbers[0]][0]) < _EPOCH_DIGITS:
        split_times.refuse_split_date(table.names)  # 45000 kW looks like a count of days.
    if candidates := named or dates or numbers[:1]:
        return [_one_time(table, candidates)]
    raise InputError(f"cannot tell the time among {listed(table.names)}; give --time-column")


def _changes_less(table: Table, place: int, than: list[int]) -> bool:
    return any(2 * len(set(table.sample[place])) <= len(set(table.sample[at])) for at in than)


def _one_time(table: Table, places: list[int]) -> int:
    for is_better in (lambda name: "utc" in name.lower(), vocabulary.names_start):
        places = [place for place in places if is_better(table.names[place])] or places
    places = [place for place in places if not vocabulary.names_end(table.names[place])] or places
    if len(places) > 1:
        names = listed([table.names[place] for place in places])
        raise InputError(
            f"any of {names} could be the time; give --time-column, as DATE,TIME if it takes two"
        )
    return places[0]


def _are_units(cells: list[str]) -> bool:
    # "W" alone is as likely a wind direction.
    return all(map(units.is_unit, cells)) and any(len(cell.strip()) > 1 for cell in cells)


def _turbine_column(table: Table, taken: list[int | None]) -> int | None:
    places = [
        place
        for place, name in enumerate(table.names)
        if place not in taken and table.sample[place] and vocabulary.names_turbine(name)
    ]
    return max(places, key=lambda place: len(set(table.sample[place])), default=None)


def _plant_column(table: Table, taken: list[int | None]) -> int | None:
    """Names repeat, unlike the power in a column that is headed "Farm"."""
    places = (
        place
        for place, (name, cells) in enumerate(zip(table.names, table.sample, strict=True))
        if place not in taken and vocabulary.names_plant(name)
        if 0 < 2 * len(set(cells)) <= len(cells)
    )
    return next(places, None)


def _value_column(table: Table, quantity: Quantity, taken: list[int | None]) -> int:
    if table.names[-1].startswith(VALUE_NAME):
        return len(table.names) - 1
    free = {place: name for place, name in enumerate(table.names) if place not in taken}
    numeric = [place for place in free if any(map(is_number, table.sample[place][:_PEEK]))]
    measures = {place: _measures(name) for place, name in free.items()}
    wanted = ("power", "energy") if quantity == "power" else ("speed",)
    for kind in wanted:
        places = [
            place
            for place in free
            if measures[place] == kind and (place in numeric or not table.sample[place])
        ]
        plain = [place for place in places if vocabulary.is_plain(free[place])]
        if len(plain or places) == 1:
            return (plain or places)[0]
        if places:
            break
    if len(numeric) == 1 and not places and measures[numeric[0]] is None:
        return numeric[0]
    if not numeric:
        raise InputError(f"none of the columns {listed(table.names)} holds numbers")
    names = [free[place] for place in numeric]
    raise InputError(
        f"cannot tell which column is the {quantity.replace('_', ' ')}; "
        f"give --power-column one of {listed(names)}"
        + ("; columns to be summed are joined by commas" if len(places) > 1 else "")
    )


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
