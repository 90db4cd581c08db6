"""From a table's cells to values in kW, kWh or m/s."""

from dataclasses import dataclass, field

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import InputError
from streamcast.ingest.files import numbers, units, vocabulary
from streamcast.ingest.files.notes import Notes, counted, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.sides import Side
from streamcast.ingest.files.table import Table
from streamcast.ingest.files.units import Unit
from streamcast.ingest.plausibility import MOST_WIND_MS, REGISTER_LIMITS

_UNREADABLE_SHARE = 0.05
_FLAG_WORDS = {
    **dict.fromkeys(("true", "t", "on", "yes", "y", "wahr", "ja", "vrai", "verdadero"), "1"),
    **dict.fromkeys(("false", "f", "off", "no", "n", "falsch", "nein", "faux", "falso"), "0"),
}


@dataclass(frozen=True, slots=True)
class ValueReader:
    """Reads the columns of one table."""

    table: Table
    lines: list[int]
    options: ReadOptions
    notes: Notes
    register_limits: dict[float, float] = field(default_factory=dict)
    """Each power that was read and may be a register's limit, and how it stood in the file."""

    def power(self, column: int, cells: list[str], unit_cells: list[str]) -> tuple[Array, Unit]:
        """In kW, or in kWh where the unit that comes with them is one of energy."""
        name = self.table.names[column]
        values, stated = self.numbers_and_units(column, cells)
        stated |= {unit for cell in set(unit_cells) for unit in units.units_in_name(cell)}
        unit = self._unit(name, stated or self._stated(name, speed=False), self.options.unit)
        if unit is None and vocabulary.names_energy(name):
            raise InputError(f"{quoted(name)} has no unit; give --unit, such as kWh or MWh")
        if unit is None:
            self.notes.warn(f"{quoted(name)} has no unit and is taken as kW; if not, give --unit")
        unit = unit or units.KW
        if unit.measures == "speed":
            raise InputError(
                f"{quoted(name)} in {unit.name} is not power; "
                "check --power-column and --unit, or give --quantity wind_speed"
            )
        if unit is units.PERCENT and 0 < np.fmax.reduce(values) <= 1:
            self.notes.warn(f"{quoted(name)} never passes 1%; if 1 means all, give --unit pu")
        factor = self._factor(name, unit) * (-1 if self.options.flip_sign else 1)
        if unit.measures != "energy":  # Of energy, only the whole history tells the kind.
            self.notes.tell(f"power: {quoted(name)}, in {unit.name}")
            limits = values[np.isin(values, list(REGISTER_LIMITS))].tolist()
            self.register_limits.update({limit * factor: limit for limit in limits})
        return values * factor, unit

    def speed(self, column: int, cells: list[str], role: str, given: str | None = None) -> Array:
        name = self.table.names[column]
        values, stated = self.numbers_and_units(column, cells)
        unit = self._unit(name, stated or self._stated(name, speed=True), given)
        unit = unit or units.METRES_PER_SECOND
        if unit.measures != "speed":
            raise InputError(f"{quoted(name)} in {unit.name} cannot be the {role}")
        self.notes.tell(f"{role}: {quoted(name)}, in {unit.name}")
        values *= unit.factor
        impossible = (values < 0) | (values > MOST_WIND_MS)
        if 2 * impossible.sum() > np.count_nonzero(~np.isnan(values)):
            raise InputError(f"{quoted(name)} cannot be the {role}: it is mostly out of range")
        if impossible.any():
            self.notes.warn(
                f"{quoted(name)}: {counted(impossible.sum(), 'value')} below 0 or over "
                f"{MOST_WIND_MS:g} m/s read as missing"
            )
        return np.where(impossible, np.nan, values)

    def side(self, side: Side, column: int, cells: list[str], power_unit: Unit) -> Array:
        if side.holds == "speed":
            return self.speed(column, cells, side.role)
        if side.holds == "capacity":
            return self._capacity(column, cells, side.role, power_unit)
        if side.holds == "number":
            return self.numbers(column, cells)
        self.notes.tell(f"{side.role}: {quoted(self.table.names[column])}, where true or not 0")
        digits = [_FLAG_WORDS.get(cell.strip().casefold(), cell) for cell in cells]
        flags: Array = np.sign(np.abs(self.numbers(column, digits)))
        return flags

    def numbers(self, column: int, cells: list[str]) -> Array:
        """As they stand, whatever their unit."""
        return self.numbers_and_units(column, cells)[0]

    def _capacity(self, column: int, cells: list[str], role: str, power_unit: Unit) -> Array:
        """In kW. A column that states no unit has that of the power."""
        name = self.table.names[column]
        values, stated = self.numbers_and_units(column, cells)
        unit = self.capacity_unit(column, power_unit, stated)
        if unit.measures not in ("power", "share"):
            raise InputError(
                f"{quoted(name)} cannot be the {role} in {unit.name}; "
                "put its unit, such as kW or MW, in the column's name"
            )
        self.notes.tell(f"{role}: {quoted(name)}, in {unit.name}")
        return values * self._factor(name, unit)

    def capacity_unit(self, column: int, power_unit: Unit, stated: set[Unit]) -> Unit:
        name = self.table.names[column]
        if any("%" in cell for cell in self.table.sample[column]):
            return units.PERCENT
        stated = stated or units.units_in_name(name)
        return units.share_in_name(name) or self._unit(name, stated, None) or power_unit

    def _factor(self, name: str, unit: Unit) -> float:
        if unit.measures != "share":
            return unit.factor
        if self.options.capacity_kw is None:
            raise InputError(f"{quoted(name)} is a share of the capacity; give --capacity-kw")
        return unit.factor * self.options.capacity_kw

    def _stated(self, name: str, speed: bool) -> set[Unit]:
        in_titles = units.units_in_titles(self.table.titles)
        return units.units_in_name(name) or {
            unit for unit in in_titles if (unit.measures == "speed") == speed
        }

    def _unit(self, name: str, stated: set[Unit], given: str | None) -> Unit | None:
        said = " and ".join(sorted(unit.name for unit in stated))
        if given:
            unit = units.parse_unit(given)
            if share := units.share_in_name(name):
                stated, said = {share}, share.name
            if stated - {unit}:
                self.notes.warn(f"{quoted(name)} is read in {unit.name}; the file says {said}")
            return unit
        if len(stated) > 1:
            raise InputError(f"the file gives both {said} for {quoted(name)}; give --unit")
        if units.is_scaled(name):
            raise InputError(
                f"{quoted(name)} is not in a plain unit; convert it, or give --unit, "
                "which takes pu or % for a share of the capacity"
            )
        return next(iter(stated), None)

    def numbers_and_units(self, column: int, cells: list[str]) -> tuple[Array, set[Unit]]:
        name = quoted(self.table.names[column])
        stated: set[Unit] = set()
        if units.split_units(self.table.sample[column])[1]:
            cells, stated = units.split_units(cells)
        if any("%" in cell for cell in self.table.sample[column]):
            cells, stated = [cell.rstrip("% ") for cell in cells], {units.PERCENT}
        if missing := {word.strip().casefold() for word in self.options.missing}:
            cells = ["" if cell.strip().casefold() in missing else cell for cell in cells]
        values, unreadable = numbers.parse_numbers(cells, self.options.decimal, self._likely_mark())
        if count := int(unreadable.sum()):
            first = unreadable.argmax()
            example = f"line {self.lines[first]}: {quoted(cells[first])} in {name} is not a number"
            if count > max(2, _UNREADABLE_SHARE * len(cells)):
                raise InputError(
                    f"{example}, in {counted(count, 'row')}; check the column, or "
                    "name the word with --missing if it means no value"
                )
            self.notes.warn(f"{counted(count, 'cell')} read as missing; {example}")
        sentinels = numbers.find_sentinels(values, self.options.missing)
        for sentinel, times in zip(*np.unique(values[sentinels], return_counts=True), strict=True):
            self.notes.warn(f"{name}: {counted(times, 'value')} of {sentinel:g} read as missing")
        return np.where(sentinels, np.nan, values), stated

    def _likely_mark(self) -> str | None:
        shown = numbers.marks_shown(cell for cells in self.table.sample for cell in cells[:50])
        if len(shown) == 1:
            return shown.pop()
        has_commas = any("," in cell for cells in self.table.sample for cell in cells)
        return "." if self.table.separator == "," and not has_commas else None
