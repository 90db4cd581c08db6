"""What a user can say about a file that the file does not say itself."""

from dataclasses import dataclass
from math import inf
from typing import Literal

from streamcast.errors import InputError
from streamcast.ingest.summary import MIN_REPORTING
from streamcast.times import DAY, parse_duration

DateOrder = Literal["dmy", "mdy", "ymd"]
Quantity = Literal["power", "wind_speed"]
Stamped = Literal["start", "end"]


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """None leaves a choice to the file. A column is given by its name, or its number from 1."""

    quantity: Quantity = "power"
    time_column: str | None = None
    """One column, or several joined by commas, such as the date's and the time's."""
    power_column: str | None = None
    """The column of the quantity, even wind speed, or each turbine's joined by commas."""
    turbine_column: str | None = None
    wind_column: str | None = None
    weather_column: str | None = None
    unit: str | None = None
    flip_sign: bool = False
    """For a meter that counts production as negative."""
    timezone: str | None = None
    default_timezone: str | None = None
    """The site's zone, for times whose zone neither `timezone` nor the file gives."""
    stamped: Stamped | None = None
    date_order: DateOrder | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    """Numbers or words that mean "no value", beside the usual ones such as -9999 and NaN."""
    file_per_turbine: bool = False
    min_reporting: float = MIN_REPORTING
    """The share of turbines that must report for the rest to be estimated."""
    capacity_kw: float | None = None
    """Where it is known, values that cannot be this farm's are refused."""
    available_column: str | None = None
    """The capacity in service. By default a column named available_kw; "" reads none."""
    curtailed_column: str | None = None
    """True, on or non-zero while the farm is held back. By default a column named curtailed."""
    further_columns: tuple[str, ...] = ()
    """Read as plain numbers, into `Series.further`, where a file has them."""
    skip_absent_columns: bool = False
    """A named column beside the quantity that a file lacks is left out, not refused."""
    where: tuple[str, ...] = ()
    """Conditions such as "DUID=HILLWF1". Only the rows that match are read."""
    energy: Literal["interval", "counter"] | None = None
    """Whether a column of energy has each interval's own, or a meter's running total."""
    member: str | None = None
    """Which of a zip's files to read, with `*` for any text."""
    file_step: str | None = None
    """How long a row lasts, where periods are numbered or the step changes."""

    def __post_init__(self) -> None:
        if not 0 < self.min_reporting <= 1:
            raise InputError("--min-reporting must be a share above 0 and at most 1")
        if self.capacity_kw is not None and not 0 < self.capacity_kw < inf:
            raise InputError("--capacity-kw must be above 0")
        if self.decimal not in (None, ".", ","):
            raise InputError("--decimal must be '.' or ','")

    @property
    def file_step_seconds(self) -> int | None:
        try:
            seconds = None if self.file_step is None else parse_duration(self.file_step)
        except InputError as error:
            raise InputError(f"--file-step: {error}") from None
        if seconds is not None and (not seconds or DAY % seconds):
            raise InputError("--file-step must divide a day, as 15min or 1h does")
        return seconds
