"""Weather values by instant. Every way in passes here, so all apply the same rules."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isnan
from typing import Self

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import WeatherRun
from streamcast.ingest.weather.variables import RUN_VARIABLES, VARIABLES


@dataclass(frozen=True, slots=True)
class Points:
    valid_at: Indices
    values: Mapping[str, Array]
    """By the names of RUN_VARIABLES, with NaN in gaps. Only `wind_ms` is always there."""

    @classmethod
    def from_given(cls, valid_at: Indices, given: Mapping[str, Array]) -> Self:
        """`given` holds any of VARIABLES in their own units. Impossible values become gaps."""
        gaps = np.full(len(valid_at), np.nan)
        values = {
            name: np.where(VARIABLES[name].is_impossible(column), np.nan, column)
            for name, column in given.items()
        }
        east, north = values.pop("u_ms", gaps), values.pop("v_ms", gaps)
        speed = np.hypot(east, north)
        speed[VARIABLES["wind_ms"].is_impossible(speed)] = np.nan
        derived = {"wind_ms": speed, "direction_deg": np.degrees(np.arctan2(-east, -north))}
        for name, column in derived.items():
            stated = values.get(name, gaps)
            values[name] = np.where(np.isnan(stated), column, stated)
        values["direction_deg"] %= 360
        return cls(valid_at, {name: values[name] for name in RUN_VARIABLES if name in values})

    def __len__(self) -> int:
        return len(self.valid_at)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Points":
        values = {name: column[rows] for name, column in self.values.items()}
        return Points(self.valid_at[rows], values)

    @property
    def has_wind(self) -> Mask:
        return ~np.isnan(self.values["wind_ms"])

    def as_run(self, source: str, issued_at: int) -> WeatherRun:
        valid_at = tuple(self.valid_at.tolist())
        return WeatherRun(
            issued_at, valid_at, source=source, known_at=None, **self._filled_variables()
        )

    def _filled_variables(self) -> dict[str, tuple[float, ...]]:
        columns = {name: tuple(column.tolist()) for name, column in self.values.items()}
        return {name: column for name, column in columns.items() if not all(map(isnan, column))}
