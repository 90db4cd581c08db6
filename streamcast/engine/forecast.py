"""What comes out of a site's engine, and the message that carries it."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import format_time, parse_time

MESSAGE_SCHEMA = 1


class Status(StrEnum):
    WARMING_UP = "warming_up"
    OK = "ok"
    DEGRADED = "degraded"
    STALE = "stale"


class Reason(StrEnum):
    """Why a forecast is less than `ok`."""

    INPUT_FILLED = "input_filled"
    INPUT_PARTIAL = "input_partial"
    CURTAILED = "curtailed"
    OUTAGE = "outage"
    SUSPECT_FEED = "suspect_feed"
    MEMBER_FAILED = "member_failed"
    NO_DATA = "no_data"
    DAEMON_OFFLINE = "daemon_offline"
    MEMBER_MISSING = "member_missing"
    REBUILDING = "rebuilding"
    WEATHER_OLD = "weather_old"


INPUT_NAMES = ("power", "samples", "wind_speed", "turbines", "weather", "neighbours", "outages")


@dataclass(frozen=True, slots=True)
class Ramps:
    """The chances that an interval within reach lies `threshold` above or below the newest."""

    rise: float
    fall: float
    threshold: float
    within_seconds: int


class Newest(NamedTuple):
    """The interval that ended at the issue time."""

    value: float
    available: float
    """The capacity that was in service."""
    is_sound: bool
    """False if it was curtailed, largely estimated or suspect. It is then not scored."""


@dataclass(frozen=True, slots=True)
class Potential:
    """For each lead, what lies between the wind and the expected output."""

    possible: Array
    """The mean that the whole farm would make, with nothing out and no limit."""
    available: Array
    """The capacity in service."""
    ceiling: Array
    """The most that it can deliver, given any export limit as well."""


_POTENTIAL_KEYS = ("possible", "available", "ceiling")


class Block(NamedTuple):
    """One block of a schedule, in kW. Its mean and quantiles are of its average."""

    schedule: str
    start: int
    end: int
    issued_at: int
    value: float
    """What to file."""
    mean: float
    quantiles: tuple[float, ...]

    def point(self) -> dict[str, Any]:
        times = {key: format_time(getattr(self, key)) for key in ("start", "end", "issued_at")}
        quantiles = dict(zip(QUANTILE_NAMES, self.quantiles, strict=True))
        return times | {"value": self.value, "mean": self.mean} | quantiles


@dataclass(frozen=True, slots=True)
class Forecast:
    """Values are in the site's unit, rounded as they are published. Stale means no leads."""

    issued_at: int
    status: Status
    mean: Array
    quantiles: Array
    """Shape (leads, levels)."""
    reasons: tuple[Reason, ...] = ()
    inputs: tuple[str, ...] = ()
    reporting: float = 0.0
    ramps: Ramps | None = None
    refitted: bool = False
    """The model is refitted after this forecast."""
    weather: tuple[tuple[str, int], ...] = ()
    """Each weather source that was used, and when its newest run was issued."""
    newest: Newest | None = None
    """None if that interval has no value."""
    potential: Potential | None = None
    """None at a site that has never been told of its availability."""
    missing: tuple[str, ...] = ()
    """The members of a portfolio that gave no forecast."""
    blocks: tuple[Block, ...] = ()
    """Proposed for the schedules whose gates have come. They are not part of the message."""

    @classmethod
    def stale(cls, issued_at: int, reason: Reason = Reason.NO_DATA) -> "Forecast":
        return cls(
            issued_at, Status.STALE, np.empty(0), np.empty((0, len(QUANTILE_NAMES))), (reason,)
        )

    @classmethod
    def from_message(cls, message: Mapping[str, Any]) -> "Forecast":
        """The reverse of `message`, also for the messages of earlier releases."""
        issued_at = parse_time(message["issued_at"])
        points, ramps, newest = message["points"], message["ramps"], message.get("newest")

        def columns(*keys: str) -> Array:
            rows = [[point[key] for key in keys] for point in points]
            return np.array(rows, dtype=float).reshape(-1, len(keys))

        has_potential = points and "possible" in points[0]
        return cls(
            issued_at=issued_at,
            status=Status(message["status"]),
            mean=columns("mean")[:, 0],
            quantiles=columns(*QUANTILE_NAMES),
            reasons=tuple(map(Reason, message["reasons"])),
            inputs=tuple(message["inputs"]),
            reporting=message["reporting"],
            ramps=ramps and Ramps(**ramps),
            weather=tuple(
                (run["source"], issued_at - run["age_seconds"])
                for run in message.get("weather", ())
            ),
            newest=newest and Newest(newest["value"], newest["available"], newest["sound"]),
            potential=Potential(*columns(*_POTENTIAL_KEYS).T) if has_potential else None,
            missing=tuple(message.get("missing", ())),
        )

    def message(self, site: str, settings: ForecastSettings) -> dict[str, Any]:
        step = settings.step_seconds
        keys, columns = ["mean", *QUANTILE_NAMES], [self.mean, self.quantiles]
        if self.potential:
            keys += _POTENTIAL_KEYS
            columns += (getattr(self.potential, key) for key in _POTENTIAL_KEYS)
        return {
            "schema": MESSAGE_SCHEMA,
            "site": site,
            "issued_at": format_time(self.issued_at),
            "step_seconds": step,
            "quantity": settings.quantity,
            "unit": settings.unit,
            "status": self.status.value,
            "reasons": [reason.value for reason in self.reasons],
            "model": settings.model,
            "inputs": list(self.inputs),
            "weather": [
                {"source": source, "age_seconds": self.issued_at - run_issued_at}
                for source, run_issued_at in self.weather
            ],
            "reporting": round(self.reporting, 3),
            "missing": list(self.missing),
            "newest": self.newest
            and {
                "value": self.newest.value,
                "available": self.newest.available,
                "sound": self.newest.is_sound,
            },
            "ramps": self.ramps
            and {
                "threshold": self.ramps.threshold,
                "within_seconds": self.ramps.within_seconds,
                "rise": self.ramps.rise,
                "fall": self.ramps.fall,
            },
            "points": [
                {"start": format_time(self.issued_at + lead * step)}
                | dict(zip(keys, row, strict=True))
                for lead, row in enumerate(np.column_stack(columns).tolist())
            ],
        }
