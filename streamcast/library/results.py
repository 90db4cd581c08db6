"""What the Python interface gives back: the daemon's messages as objects, and tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array, Indices
from streamcast.engine import forecast as engine
from streamcast.engine import scenarios
from streamcast.engine.schedules.export import BLOCK_COLUMNS
from streamcast.errors import InputError
from streamcast.library import arguments
from streamcast.library.site import StandaloneSite
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import parse_time

if TYPE_CHECKING:
    import pandas

_TIME = np.dtype("datetime64[s]")


class Table:
    """Named numpy columns of one length. Times are datetime64, in UTC."""

    def __init__(self, columns: Mapping[str, NDArray[Any]]) -> None:
        self.columns = dict(columns)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self):,} rows: {', '.join(self.columns)}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """Its times have the zone UTC."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas() needs pandas; run: pip install pandas") from None
        return pandas.DataFrame(
            {
                name: pandas.to_datetime(column.astype(np.int64), unit="s", utc=True)
                if column.dtype == _TIME
                else column
                for name, column in self.columns.items()
            }
        )


def time_column(seconds: Indices | Sequence[int]) -> NDArray[np.datetime64]:
    return np.asarray(seconds, dtype=np.int64).astype(_TIME)


def forecast_table(issued_at: Indices, edges: Indices, mean: Array, quantiles: Array) -> Table:
    """A row for each forecast and lead. `mean` has the shape (forecasts, leads)."""
    starts = issued_at[:, None] + edges[: mean.shape[1]]
    return Table(
        {
            "issued_at": time_column(issued_at.repeat(mean.shape[1])),
            "start": time_column(starts.ravel()),
            "mean": mean.flatten(),
            **{name: quantiles[..., level].flatten() for level, name in enumerate(QUANTILE_NAMES)},
        }
    )


def block_table(points: Sequence[Mapping[str, Any]], earned: Array | None = None) -> Table:
    """From the points of schedule messages."""

    def column(name: str) -> NDArray[Any]:
        if name in ("issued_at", "start"):
            return time_column([parse_time(point[name]) for point in points])
        return np.array([point[name] for point in points], dtype=float)

    columns = {name: column(name) for name in BLOCK_COLUMNS}
    return Table(columns if earned is None else columns | {"earned": earned})


class Schedule(Table):
    """A row for each block that is fixed. Its column `value` is what to file, in kW."""

    def __init__(self, message: dict[str, Any]) -> None:
        super().__init__(block_table(message["points"]).columns)
        self.id: str = message["schedule"]
        self.issued_at = datetime.fromisoformat(message["issued_at"])
        self.status: str = message["status"]
        """That of the forecast behind it, or "missed" if there was none at the gate."""
        self.message = message
        """As on MQTT."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """In kW, or in m/s for a site that forecasts wind speed. A stale one has no leads."""

    issued_at: datetime
    """The start of the first lead, in UTC."""
    status: str
    """One of "warming_up", "ok", "degraded" and "stale"."""
    reasons: tuple[str, ...]
    """Why it is less than ok."""
    inputs: tuple[str, ...]
    mean: Array
    """One value for each lead."""
    quantiles: Mapping[str, Array] = field(repr=False)
    """From "p05" to "p95"."""
    schedules: Mapping[str, Schedule] = field(repr=False)
    """By id, those whose gate has passed since the forecast before."""
    _issued: engine.Forecast = field(repr=False)
    _site: StandaloneSite = field(repr=False)

    @property
    def message(self) -> dict[str, Any]:
        """As on MQTT, which includes the chances of ramps."""
        return self._issued.message(self._site.id, self._site)

    @property
    def starts(self) -> NDArray[np.datetime64]:
        """Of each lead, in UTC. Past 48 hours, a lead is an hour long."""
        return time_column(self._issued.edges[:-1])

    @property
    def ends(self) -> NDArray[np.datetime64]:
        return time_column(self._issued.edges[1:])

    @property
    def warnings(self) -> list[dict[str, Any]]:
        """As on MQTT: each has a kind, such as "storm", a start, an end and a chance."""
        return [warning.message() for warning in self._issued.warnings]

    def scenarios(self, count: int) -> Array:
        """Equally likely paths, `count` by the leads. The same forecast gives the same ones."""
        if not isinstance(count, int | np.integer) or isinstance(count, bool):
            raise InputError(f"count must be a whole number, not {count!r}")
        return scenarios.scenarios(self._issued, self._site.capacity, int(count))

    def energy(self, start: datetime | None = None, end: datetime | None = None) -> dict[str, Any]:
        """The mean and quantiles of a coming period's MWh, by default of the whole forecast."""
        return scenarios.energy(
            self._issued, self._site.capacity, *self._period(start, end)
        ).message()

    def calmest_window(
        self, length: str | timedelta, start: datetime | None = None, end: datetime | None = None
    ) -> dict[str, Any]:
        """When a stop of that length loses least, with the MWh that it puts at risk."""
        seconds, period = arguments.duration_seconds("length", length), self._period(start, end)
        return scenarios.calmest_window(
            self._issued, self._site.capacity, seconds, *period
        ).message()

    def _period(
        self, start: datetime | None, end: datetime | None
    ) -> tuple[int | None, int | None]:
        if self._site.quantity != "power":
            raise InputError("a site that forecasts wind speed has no energy")
        return (
            None if start is None else int(arguments.instant("start", start)),
            None if end is None else int(arguments.instant("end", end)),
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each lead, with the columns of `--forecasts`."""
        issued, edges = self._issued, self._site.grid.edges
        issued_at = np.array([issued.issued_at])
        return forecast_table(issued_at, edges, issued.mean[None], issued.quantiles).to_pandas()


def public_forecast(
    issued: engine.Forecast, site: StandaloneSite, schedules: Mapping[str, Schedule]
) -> Forecast:
    """With arrays of its own, which the caller may change."""
    return Forecast(
        datetime.fromtimestamp(issued.issued_at, UTC),
        issued.status.value,
        tuple(reason.value for reason in issued.reasons),
        issued.inputs,
        issued.mean.copy(),
        dict(zip(QUANTILE_NAMES, issued.quantiles.T.copy(), strict=True)),
        schedules,
        issued,
        site,
    )
