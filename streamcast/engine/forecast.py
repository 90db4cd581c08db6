"""What comes out of a site's engine, and the message that carries it."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import format_time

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


INPUT_NAMES = ("power", "samples", "wind_speed", "turbines", "weather")


@dataclass(frozen=True, slots=True)
class Ramps:
    """The chances that an interval within reach lies `threshold` above or below the newest."""

    rise: float
    fall: float
    threshold: float
    within_seconds: int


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

    @classmethod
    def stale(cls, issued_at: int, reason: Reason = Reason.NO_DATA) -> "Forecast":
        return cls(
            issued_at, Status.STALE, np.empty(0), np.empty((0, len(QUANTILE_NAMES))), (reason,)
        )

    def message(self, site: str, settings: ForecastSettings) -> dict[str, Any]:
        step = settings.step_seconds
        rows = zip(self.mean.tolist(), self.quantiles.tolist(), strict=True)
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
            "reporting": round(self.reporting, 3),
            "ramps": self.ramps
            and {
                "threshold": self.ramps.threshold,
                "within_seconds": self.ramps.within_seconds,
                "rise": self.ramps.rise,
                "fall": self.ramps.fall,
            },
            "points": [
                {"start": format_time(self.issued_at + lead * step), "mean": mean}
                | dict(zip(QUANTILE_NAMES, quantiles, strict=True))
                for lead, (mean, quantiles) in enumerate(rows)
            ],
        }
