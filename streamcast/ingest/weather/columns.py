"""Which column of a weather file holds what, as its header says."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from streamcast.errors import InputError
from streamcast.ingest.files.notes import listed, quoted
from streamcast.ingest.files.stamps import stamp_kind
from streamcast.ingest.files.table import Table
from streamcast.ingest.weather.variables import (
    COMPONENTS,
    HUB_HEIGHT_M,
    SURFACE_HEIGHT_M,
    VARIABLES,
    Conversion,
    spelled,
)

LAYOUT = "issued_at,valid_at,wind_ms,direction_deg"

_ISSUED = re.compile(r"(?:forecast_|model_)?(?:issue|run|init|ref|base_?time|publish|created).*")
_HOUR_OF_RUN = re.compile(r"(?:.*_)?(?:(?:issued?|run|init)_?(?:hour|hr|time)|cycle)(?:_.*)?")
_VALID = re.compile(r"(?:valid|target).*")
_SOURCE = re.compile(r"(?:weather_)?(?:source|model|provider)(?:_name|_id)?")
_WORDS = {
    "wind_ms": "(?:forecast_)?(?:wind|wind_?speed|speed|ws|wspd)",
    "direction_deg": "(?:wind_?)?dir(?:ection)?|wd|wdir",
    "u_ms": "(?:wind_)?u(?:_wind)?",
    "v_ms": "(?:wind_)?v(?:_wind)?",
    "gust_ms": "(?:wind_?)?gusts?(?:_speed)?",
    "temperature_c": "(?:air_)?temp(?:erature)?|t(?=2m)",
    "pressure_hpa": "(?:air_|surface_)?pressure|sp",
}
_HEADERS = {
    name: re.compile(
        rf"(?:{words})(?:_?(?:at_)?(?P<height>\d{{1,3}})(?:_?m)?)?"
        rf"(?:_(?P<unit>{units}))?(?:_(?P<unit_below>{units}))?"
    )
    for name, words in _WORDS.items()
    for units in ["|".join(sorted(VARIABLES[name].units, key=len, reverse=True))]
}
_MAY_BE_A_VALUE = re.compile(r"\s*\d{5}(?:[.,]\d*)?\s*")
"""As a time, that would be a spreadsheet's count of days."""
_PEEK = 10


class ValueColumn(NamedTuple):
    place: int
    units: set[Conversion]
    """As the header states them, and a row of units below it."""
    height_m: int


@dataclass(frozen=True, slots=True)
class WeatherColumns:
    issued_at: int | None
    valid_at: int
    source: int | None
    values: dict[str, ValueColumn]
    """By the names of VARIABLES."""

    @property
    def used(self) -> list[int]:
        places = (self.issued_at, self.valid_at, self.source)
        labels = [place for place in places if place is not None]
        return sorted({*labels, *(column.place for column in self.values.values())})


def choose_weather_columns(table: Table) -> WeatherColumns:
    names = [spelled(name) for name in table.names]
    values = _value_columns(table, names)
    if "wind_ms" not in values and not all(name in values for name in COMPONENTS):
        raise InputError(
            f"none of the columns {listed(table.names)} is a wind speed; "
            f"name it wind_ms, or give both u_ms and v_ms. A header such as {LAYOUT} is read"
        )
    source = next((place for place, name in enumerate(names) if _SOURCE.fullmatch(name)), None)
    taken = {source, *(column.place for column in values.values())}
    free = {place: name for place, name in enumerate(names) if place not in taken}
    return WeatherColumns(*_time_columns(table, free), source, values)


def _time_columns(table: Table, free: dict[int, str]) -> tuple[int | None, int]:
    """A second time that has no known name is refused, since it may be the issue time."""

    def named(exactly: str, pattern: re.Pattern[str]) -> list[int]:
        exact = [place for place, name in free.items() if name == exactly]
        return exact or [place for place in times if pattern.fullmatch(free[place])]

    times = [place for place in free if any(map(stamp_kind, table.sample[place][:_PEEK]))]
    issued = named("issued_at", _ISSUED)
    valid = named("valid_at", _VALID) or [place for place in times if place not in issued]
    unexplained = [] if issued else [place for place in times if place not in valid]
    dates = [
        place for place in unexplained if not _MAY_BE_A_VALUE.fullmatch(table.sample[place][0])
    ]
    if len(valid) != 1 or len(issued) > 1 or dates:
        raise InputError(
            f"cannot tell the times among {listed(table.names)}; name the time that a row is for "
            "valid_at, and the time when its run could be had issued_at"
        )
    if issued and "date" in free[issued[0]]:
        _refuse_an_hour_apart(table, free, issued[0])
    return next(iter(issued), None), valid[0]


def _refuse_an_hour_apart(table: Table, free: dict[int, str], day: int) -> None:
    """Dated midnight, the evening's run would be used before it existed."""
    for place, name in free.items():
        if place != day and _HOUR_OF_RUN.fullmatch(name):
            raise InputError(
                f"{quoted(table.names[day])} and {quoted(table.names[place])} seem to be a run's "
                "day and hour; join them in one column issued_at, like 2026-01-01T12:00:00Z"
            )


def _value_columns(table: Table, names: list[str]) -> dict[str, ValueColumn]:
    chosen = {}
    for variable, header in _HEADERS.items():
        found = [
            ValueColumn(
                place,
                {
                    VARIABLES[variable].units[unit]
                    for unit in match.group("unit", "unit_below")
                    if unit
                },
                int(match["height"] or HUB_HEIGHT_M),
            )
            for place, match in enumerate(map(header.fullmatch, names))
            if match
        ]
        if not found:
            continue
        best = chosen[variable] = min(found, key=lambda one: abs(one.height_m - HUB_HEIGHT_M))
        if rivals := [one for one in found if one.height_m == best.height_m and one != best]:
            both = " and ".join(quoted(table.names[one.place]) for one in (best, rivals[0]))
            raise InputError(f"{both} could each be {variable}; remove or rename one of them")
        surface = [one for one in found if one.height_m == SURFACE_HEIGHT_M]
        if variable == "wind_ms" and surface:
            chosen["wind_10m_ms"] = surface[0]
    _keep_the_wind_nearest_the_hub(chosen)
    return chosen


def _keep_the_wind_nearest_the_hub(chosen: dict[str, ValueColumn]) -> None:
    """A speed at 10 m gives way to u and v at 100 m, and the reverse."""
    heights = {chosen[name].height_m if name in chosen else None for name in COMPONENTS}
    components_m = heights.pop() if len(heights) == 1 else None
    speed = chosen.get("wind_ms")
    if components_m is None or (speed and _is_nearer_the_hub(speed.height_m, components_m)):
        for name in COMPONENTS:
            chosen.pop(name, None)
    elif speed and speed.height_m != components_m:
        del chosen["wind_ms"]
    if chosen.get("wind_10m_ms") == chosen.get("wind_ms"):
        chosen.pop("wind_10m_ms", None)


def _is_nearer_the_hub(height_m: int, other_m: int) -> bool:
    return abs(height_m - HUB_HEIGHT_M) < abs(other_m - HUB_HEIGHT_M)
