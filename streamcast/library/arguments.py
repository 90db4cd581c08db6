"""What a caller passes, as seconds, floats and columns. pandas is understood, never imported."""

import logging
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from decimal import Decimal
from difflib import get_close_matches
from math import isfinite, nan
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from streamcast.arrays import Array
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, listed
from streamcast.times import parse_duration

if TYPE_CHECKING:
    import pandas

log = logging.getLogger("streamcast")

FilePath: TypeAlias = str | PathLike[str]
Rows: TypeAlias = "pandas.DataFrame | Mapping[str, Any] | Iterable[Mapping[str, Any]]"
"""A DataFrame, a dict of columns, or a dict for each row."""

_FLAG = re.compile(r"(?<![\w'-])--([a-z]+(?:-[a-z]+)*)")
_REMEDIES_IN_THE_FILE = {
    "timezone": "write each time with its offset, as 2026-01-31T00:10+01:00",
    "date-order": "write the dates as 2026-01-31",
    "decimal": "write the numbers as 1234.5",
    "encoding": "save the file as UTF-8",
    "missing": "leave a cell empty where it has no value",
}
"""For the flags that only `read_history` takes as keywords."""
_ADVICE = re.compile(
    rf"(; (?:if [^,;]*, )?)[^;]*?--({'|'.join(_REMEDIES_IN_THE_FILE)})\b.*?(?= \(in |$)"
)
_YEARS = range(1971, 2200)
_SHOWN_CHARACTERS = 60


def is_pandas(value: object, kind: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def is_missing(value: object) -> bool:
    """None, NaN, and pandas' NA and NaT."""
    is_na = value is getattr(sys.modules.get("pandas"), "NA", None)
    return value is None or is_na or (isinstance(value, Real | datetime) and value != value)


def number(name: str, value: object) -> float:
    """NaN for one that is missing or infinite."""
    if is_missing(value):
        return nan
    if not isinstance(value, Real | Decimal | np.bool_):
        raise InputError(f"{name} must be a number, or None if it is missing, not {_shown(value)}")
    return float(value) if isfinite(value) else nan


def instant(name: str, value: object) -> float:
    """Seconds since the epoch, of a time that has a zone."""
    time = value
    if isinstance(value, str):
        try:
            time = datetime.fromisoformat(value)
        except ValueError:
            time = None
    if is_missing(time) or not isinstance(time, datetime | np.datetime64):
        raise InputError(f"{name} must be a datetime with a time zone, not {_shown(value)}")
    if isinstance(time, np.datetime64) or time.utcoffset() is None:
        raise InputError(
            f"{name} has no time zone: {time}. Say which zone it is in, with "
            'tzinfo=datetime.UTC, or in pandas with tz_localize("UTC")'
        )
    if time.year not in _YEARS:
        raise InputError(f"{name} is in the year {time.year}, which cannot be meant")
    return time.timestamp()


def duration_text(value: object) -> object:
    """A timedelta as the settings write it. Anything else stays as it is."""
    return f"{value.total_seconds():.15g}s" if isinstance(value, timedelta) else value


def duration_seconds(name: str, value: str | timedelta) -> int:
    try:
        return parse_duration(str(duration_text(value)))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def optional_seconds(name: str, value: str | timedelta | None) -> int | None:
    return None if value is None else duration_seconds(name, value)


def paths_in(value: Any) -> list[Path]:
    """Empty unless it is a path, or a list of paths."""
    each = value if isinstance(value, list | tuple) else [value]
    is_paths = all(isinstance(one, str | PathLike) for one in each)
    return [Path(one).expanduser() for one in each] if is_paths else []


def check_names(what: str, names: Iterable[object], known: Collection[str]) -> None:
    """Ignoring a misspelt name would give a wrong forecast without a word."""
    for name in names:
        if name not in known:
            like = get_close_matches(str(name), known, n=1)
            hint = f"did you mean {like[0]!r}?" if like else "rename it or leave it out."
            raise InputError(
                f"unknown {what} {name!r}; {hint} The known ones are {listed([*known])}"
            )


class NamedValues:
    """A table's columns by name. In a dict, a single value stands for a whole column."""

    def __init__(self, rows: Any, what: str, known: Collection[str]) -> None:
        self._what = what
        self._columns = _columns_of(rows, what)
        check_names(f"{what} column", self._columns, known)
        lengths = {len(column) for column in self._columns.values() if _is_column(column)}
        if len(lengths) > 1:
            raise InputError(f"the columns of the {what} differ in length")
        self._length = max(lengths, default=min(len(self._columns), 1))

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def cells(self, name: str) -> list[Any]:
        if name not in self:
            raise InputError(f"a column named {name} is needed in the {self._what}")
        column = self._columns[name]
        return list(column) if _is_column(column) else [column] * len(self)

    def numbers(self, name: str) -> Array:
        """All NaN if there is no such column."""
        if name not in self:
            return np.full(len(self), nan)
        return np.array([number(name, cell) for cell in self.cells(name)], dtype=float)

    def times(self, name: str, *, may_be_empty: bool = False) -> Array:
        cells = self.cells(name)
        seconds = [nan if may_be_empty and is_missing(c) else instant(name, c) for c in cells]
        return np.array(seconds, dtype=float)


def _columns_of(rows: Any, what: str) -> dict[str, Any]:
    if is_pandas(rows, "DataFrame"):
        if not rows.columns.is_unique:
            raise InputError(f"two columns of the {what} have the same name")
        levels = {name: rows.index.get_level_values(name) for name in rows.index.names if name}
        return levels | dict(rows.items())
    if isinstance(rows, Mapping):
        return dict(rows)
    records = list(rows) if _is_iterable(rows) else [rows]
    if not all(isinstance(record, Mapping) for record in records):
        raise InputError(
            f"the {what} must be a DataFrame, a dict of columns, a list of dicts or a file's path, "
            f"not {_shown(rows)}"
        )
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}


def _is_iterable(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _is_column(value: object) -> bool:
    return _is_iterable(value) and isinstance(value, Collection)


def _shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= _SHOWN_CHARACTERS else f"a {type(value).__name__}"


@contextmanager
def flags_as_keywords() -> Iterator[None]:
    """The readers' errors name flags such as --flip-sign, which are keywords here."""
    try:
        yield
    except InputError as error:
        raise InputError(_with_keywords(str(error))) from None


@contextmanager
def reading() -> Iterator[Notes]:
    """For the notes on any input but a history. Its advice is what the caller can follow."""

    def advised(text: str) -> str:
        return _ADVICE.sub(lambda advice: advice[1] + _REMEDIES_IN_THE_FILE[advice[2]], text)

    notes = Notes()
    try:
        yield notes
    except InputError as error:
        raise InputError(_with_keywords(advised(str(error)))) from None
    report(map(advised, notes.lines))


def report(notes: Iterable[str]) -> tuple[str, ...]:
    """Logs the warnings among a reader's notes, and gives all of them in a caller's words."""
    lines = tuple(map(_with_keywords, notes))
    for line in lines:
        if line.startswith("warning: "):
            log.warning("%s", line)
    return lines


def _with_keywords(text: str) -> str:
    return _FLAG.sub(lambda flag: flag[1].replace("-", "_"), text)
