"""What a user can say about a file that the file does not say itself."""

from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
Quantity = Literal["power", "wind_speed"]
Stamped = Literal["start", "end"]


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """None leaves a choice to the file. A column is given by its name, or its number from 1."""

    quantity: Quantity = "power"
    time_column: str | None = None
    """One column, or the date's and the time's joined by a comma."""
    power_column: str | None = None
    """The column of the quantity, also where that is wind speed."""
    turbine_column: str | None = None
    wind_column: str | None = None
    weather_column: str | None = None
    unit: str | None = None
    timezone: str | None = None
    default_timezone: str | None = None
    """The site's zone, for times whose zone neither `timezone` nor the file gives."""
    stamped: Stamped | None = None
    date_order: DateOrder | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[float, ...] = ()
    """Numbers that mean "no value", beside the usual ones such as -9999."""
    min_reporting: float = 0.5
    """The share of turbines that must report for the rest to be estimated."""
    capacity_kw: float | None = None
    """Where it is known, values that cannot be this farm's are refused."""
