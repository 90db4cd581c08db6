"""A history from files or from pandas, as the Series that the engine is fed from."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from io import IOBase
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args, get_origin

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.errors import InputError
from streamcast.ingest import files
from streamcast.ingest.files import ReadOptions, farm, grid
from streamcast.ingest.files.notes import Notes
from streamcast.ingest.plausibility import REGISTER_LIMITS
from streamcast.ingest.series import FILED_COLUMN, Series
from streamcast.library.arguments import (
    FilePath,
    NamedValues,
    check_names,
    duration_text,
    flags_as_keywords,
    is_pandas,
    paths_in,
    report,
)
from streamcast.library.results import Table, time_column
from streamcast.library.site import StandaloneSite
from streamcast.times import format_duration, format_time

if TYPE_CHECKING:
    import pandas

Readings: TypeAlias = "History | pandas.Series | pandas.DataFrame"

_TIME = "timestamp"
_MAIN_COLUMNS = {"power": "power_kw", "wind_speed": "wind_speed_ms"}
_SIDE_COLUMNS = {
    "wind_ms": "wind_speed_ms",
    "weather_ms": "forecast_wind_ms",
    "available_kw": "available_kw",
    "curtailed": "curtailed",
}
"""The fields of a Series, with their names as `streamcast read` prints them."""
_NOT_FLAGS = ("default_timezone", "further_columns", "skip_absent_columns")
_FLAGS = {field.name: field.type for field in fields(ReadOptions) if field.name not in _NOT_FLAGS}


class History(Table):
    """A row for each interval, with the columns of `streamcast read`. NaN is a missing value."""

    def __init__(self, series: Series, options: ReadOptions) -> None:
        sides = {name: getattr(series, key) for key, name in _SIDE_COLUMNS.items()}
        super().__init__(
            {_TIME: time_column(series.starts), _MAIN_COLUMNS[options.quantity]: series.values}
            | {name: column for name, column in sides.items() if column is not None}
            | dict(series.further)
        )
        self.notes = series.notes
        """How the files were understood, and any warnings."""
        self._series, self._options = series, options

    def to_pandas(self) -> "pandas.DataFrame":
        """Indexed by the start of each interval."""
        return super().to_pandas().set_index(_TIME)


def read_history(paths: FilePath | Iterable[FilePath], **flags: Any) -> History:
    """Reads one file, or several as one history, as `streamcast read` does.

    Its flags are keywords: `--power-column P --flip-sign` is `power_column="P", flip_sign=True`.
    """
    check_names("keyword", flags, _FLAGS)
    is_several = isinstance(paths, Iterable) and not isinstance(paths, str | Path | IOBase)
    if not (found := paths_in([*paths] if is_several else paths)):  # type: ignore[misc]
        raise InputError("read_history needs the path of a file, or a list of paths")
    given = {name: _as_flag(name, value) for name, value in flags.items() if value is not None}
    with flags_as_keywords():
        options = ReadOptions(**given, further_columns=(FILED_COLUMN,))
        series = files.read_history(found, options)
    return History(replace(series, notes=report(series.notes)), options)


def _as_flag(name: str, value: Any) -> Any:
    """As the command line would have given it."""
    kind = _FLAGS[name]
    kinds = (kind, *get_args(kind))
    value = duration_text(value)
    each = list(value) if isinstance(value, list | tuple) else [value]
    if isinstance(value, Mapping):
        each = [f"{column}={wanted}" for column, wanted in value.items()]
    if get_origin(kind) is tuple:
        return tuple(map(str, each))
    if str in kinds:
        return ",".join(map(str, each))
    choices = [word for one in kinds if get_origin(one) is Literal for word in get_args(one)]
    if choices and value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    if not choices and isinstance(value, str):
        raise InputError(f"{name} must be {'True or False' if kind is bool else 'a number'}")
    return value


def keys_known_from(readings: Readings) -> dict[str, Any]:
    """The site's keys that were given to `read_history`, and need not be given again."""
    if not isinstance(readings, History):
        return {}
    keys = ("quantity", "capacity_kw", "min_reporting")
    return {key: getattr(readings._options, key) for key in keys}


def series_of(readings: Readings, quantity: str) -> Series:
    if isinstance(readings, History):
        if (read := readings._options.quantity) != quantity:
            raise InputError(f"the history was read as {read}, but the site forecasts {quantity}")
        return readings._series
    main = _MAIN_COLUMNS.get(quantity, "power_kw")
    frame = readings.to_frame(main) if is_pandas(readings, "Series") else readings
    if not is_pandas(frame, "DataFrame"):
        raise InputError(
            "the history must be a pandas Series or DataFrame, or what read_history(path) returns, "
            f"not a {type(readings).__name__}"
        )
    frame = frame.rename_axis(None) if _TIME in frame else frame.rename_axis(_TIME)
    known = dict.fromkeys([_TIME, main, *_SIDE_COLUMNS.values(), FILED_COLUMN])
    columns = NamedValues(frame, "history", known)
    if main not in columns:
        raise InputError(f"a column named {main} is needed in the history")
    starts, step = _regular(columns.times(_TIME))
    length = grid.count_intervals(starts, step, turbines=1)

    def on_grid(name: str) -> Array:
        values = np.full(length, np.nan)
        values[(starts - starts[0]) // step] = columns.numbers(name)
        return values

    sides: dict[str, Any] = {
        key: on_grid(name)
        for key, name in _SIDE_COLUMNS.items()
        if name in columns and name != main
    }
    further = {FILED_COLUMN: on_grid(FILED_COLUMN)} if FILED_COLUMN in columns else {}
    return Series(int(starts[0]), step, on_grid(main), further=further, **sides)


def _regular(times: Array) -> tuple[Indices, int]:
    """The times in whole seconds, and their step. Rows may be absent."""
    if len(times) < 2:
        raise InputError("the history needs at least two rows")
    gaps = np.diff(times)
    if (gaps <= 0).any():
        row = int(np.argmax(gaps <= 0))
        raise InputError(
            f"the history's times are out of order: {format_time(times[row + 1])} comes after "
            f"{format_time(times[row])}. Call sort_index(), and keep one row for each time"
        )
    lengths, counts = np.unique(gaps, return_counts=True)
    step = max(round(lengths[counts.argmax()]), 1)
    if (is_off := (times - int(times[0])) % step != 0).any():
        raise InputError(
            f"the history has a row every {format_duration(step)}, but the one at "
            f"{format_time(times[is_off][0])} is between those steps. "
            'Average it first, as with resample("10min").mean()'
        )
    return times.astype(np.int64), step


def checked(series: Series, site: StandaloneSite) -> Series:
    """With the checks that the reader of files makes once it knows the capacity."""
    if site.step_seconds % series.step_seconds:
        raise InputError(
            f"step is {format_duration(site.step_seconds)}, which is not a multiple of the "
            f"history's step of {format_duration(series.step_seconds)}"
        )
    if np.isnan(series.values).all():
        raise InputError("every value of the history is missing")
    if site.quantity != "power" or series.turbines is not None:
        return series
    notes, as_given = Notes(), series.values[:, None]
    limits = {limit: limit for limit in REGISTER_LIMITS}
    kept = farm.without_register_limits(as_given, limits, site.capacity, notes)
    try:
        farm.without_spikes(kept, site.capacity, notes)
    except InputError as error:
        mismatch = str(error).partition(";")[0]
        raise InputError(f"{mismatch}; check capacity_kw, and that the power is in kW") from None
    report(notes.lines)
    refused = np.where(np.isnan(kept), as_given, np.nan)
    if series.refused is not None:
        refused = np.fmax(refused, series.refused)
    return replace(series, values=kept[:, 0], refused=refused)
