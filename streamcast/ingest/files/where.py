"""`--where`: the rows of one plant, where a table has several."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

from streamcast.errors import InputError
from streamcast.ingest.files.columns import Columns, find_column
from streamcast.ingest.files.notes import NoTableError, Notes, listed, quoted
from streamcast.ingest.files.row import Row
from streamcast.ingest.files.stamps import stamp_kind
from streamcast.ingest.files.table import SAMPLE_ROWS, Table, is_data, sample_of

_MOST_REMEMBERED = 1000


def only_matching(table: Table, conditions: Sequence[str], notes: Notes) -> Table:
    """A row must match for every column that is named, by any of the values given for it."""
    wanted: defaultdict[int, set[str | float]] = defaultdict(set)
    for condition in conditions:
        name, is_split, value = condition.partition("=")
        if not is_split:
            raise InputError(f"--where {condition!r} is not of the form COLUMN=VALUE")
        wanted[find_column(table, name, "--where")].add(_key(value))
    seen: dict[int, dict[str, bool]] = {column: {} for column in wanted}

    def matches(column: int, cell: str) -> bool:
        if (is_match := seen[column].get(cell)) is None:
            is_match = _key(cell) in wanted[column]
            if len(seen[column]) < _MOST_REMEMBERED:
                seen[column][cell] = is_match
        return is_match

    def matching() -> Iterator[Row]:
        for line, cells in table.body():
            if all(at < len(cells) and matches(at, cells[at]) for at in wanted):
                yield line, cells

    rows = matching()
    head = list(islice(rows, SAMPLE_ROWS))
    described = " and ".join(map(quoted, conditions))
    if not head:
        offers = [f"{quoted(table.names[at])} has {listed(list(seen[at]))}" for at in wanted]
        raise NoTableError("; ".join([f"no row matches --where {described}", *offers]))
    notes.tell(f"rows: only those with {described}")
    data = [cells for _, cells in head if is_data(cells)]
    return replace(table, sample=sample_of(data, len(table.names)), rows=chain(head, rows))


def warn_of_several_plants(name: str, cells: list[str], notes: Notes) -> None:
    """If their times never clash, nothing else shows it."""
    plants = {_key(cell): cell.strip() for cell in dict.fromkeys(cells) if cell.strip()}
    if len(plants) > 1:
        notes.warn(
            f"the rows of {listed(list(plants.values()))} are read as one farm; "
            f"if they are not, choose yours with --where {quoted(name + '=NAME')}"
        )


def suggest_condition(table: Table, columns: Columns) -> str:
    """A condition on the column that best tells rows of the same time apart."""
    rows = max(map(len, table.sample))
    times = [table.sample[at] for at in columns.time]
    ranked = [
        (len(set(zip(cells, *times, strict=False))), -len(set(cells)), -at)
        for at, cells in enumerate(table.sample)
        if (at == columns.plant or at not in columns.used)
        and len(cells) == rows
        and len(set(cells)) > 1
        if not stamp_kind(cells[0]) and "." not in "".join(cells[:10])
    ]
    if not ranked:
        return "COLUMN=VALUE"
    at = -max(ranked)[-1]
    values = listed(list(dict.fromkeys(table.sample[at])))
    return f"{quoted(table.names[at] + '=NAME')} with one of {values}"


def _key(text: str) -> str | float:
    """So that 3 matches 3.0 and 03, and letter case does not matter."""
    text = text.strip().casefold()
    return float(text) if text.replace(".", "", 1).isdecimal() and len(text) < 15 else text
