"""What comes out of a site's engine, and the message that carries it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import Price
from streamcast.engine.market.blocks import Block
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
    NO_FEED = "no_feed"
    NO_WEATHER = "no_weather"


INPUT_NAMES = (
    "power",
    "samples",
    "wind_speed",
    "turbines",
    "weather",
    "providers",
    "neighbours",
    "outages",
)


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


class Outcome(NamedTuple):
    """An interval that has become known, on time or late, or whose soundness has changed."""

    start: int
    value: float
    available: float
    is_sound: bool
    is_curtailed: bool = False
    """It would be sound but for that. It is not scored, yet the market settles it."""

    @property
    def is_metered(self) -> bool:
        return self.is_sound or self.is_curtailed


class Period(NamedTuple):
    start: int
    end: int

    @classmethod
    def where(cls, holds: Mask, edges: Indices) -> tuple["Period", ...]:
        """The stretches of a forecast's points for which something holds."""
        changes = np.diff(holds, prepend=False, append=False)
        return tuple(cls(*pair) for pair in edges[changes].reshape(-1, 2).tolist())

    @staticmethod
    def touched(periods: Iterable["Period"], edges: Indices) -> Mask:
        """The reverse of `where`: the points that any of the periods overlaps."""
        holds = np.zeros(len(edges[1:]), bool)
        for start, end in periods:
            holds |= (edges[:-1] < end) & (edges[1:] > start)
        return holds

    @classmethod
    def clipped(cls, periods: Iterable["Period"], first: int, last: int) -> tuple["Period", ...]:
        """What lies between two times."""
        parts = (cls(max(start, first), min(end, last)) for start, end in periods)
        return tuple(part for part in parts if part.start < part.end)

    @classmethod
    def from_message(cls, message: Mapping[str, str]) -> "Period":
        return cls(parse_time(message["start"]), parse_time(message["end"]))

    def message(self) -> dict[str, str]:
        return {"start": format_time(self.start), "end": format_time(self.end)}


class StormWarning(NamedTuple):
    start: int
    end: int
    chance: float
    """That the turbines stop, at the worst moment."""

    def message(self) -> dict[str, Any]:
        period = Period(self.start, self.end).message()
        return {"kind": "storm", **period, "chance": self.chance}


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


@dataclass(slots=True)
class Forecast:
    """Values are in the site's unit, rounded as they are published. Stale means no leads.

    Once an engine has handed it out, nothing changes it.
    """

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
    edges: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    """The start of each point, and the end of the last."""
    warnings: tuple[StormWarning, ...] = ()
    provider_gaps: tuple[Period, ...] = ()
    """At a site with providers, where it rests neither on one of them nor on the weather."""
    weather_gaps: tuple[Period, ...] = ()
    """Where the reason `no_weather` applies."""
    dependence: tuple[float, ...] = ()
    """The parameters of the copula that joins the points into scenarios."""

    # The rest is not part of the message. A stale forecast has outcomes and prices too.
    outcomes: tuple[Outcome, ...] = ()
    """All that became known since the issue before, `newest` included, in order of arrival."""
    prices: tuple[Price, ...] = ()
    """Likewise."""
    providers: Mapping[str, Array] = field(default_factory=dict)
    """What each provider says of each point, as it was known at the issue time; NaN for nothing."""
    blocks: tuple[Block, ...] = ()
    """Proposed for the schedules whose gates have come."""
    drafts: Sequence[Block] = ()
    """What the next gate of each schedule would fix now."""

    def reasons_within(self, start: int, end: int) -> tuple[Reason, ...]:
        """Without `no_weather`, if the weather covers that period."""
        if self.weather_gaps and not Period.clipped(self.weather_gaps, start, end):
            return tuple(reason for reason in self.reasons if reason is not Reason.NO_WEATHER)
        return self.reasons

    @classmethod
    def stale(cls, issued_at: int, *reasons: Reason, **news: Any) -> "Forecast":
        nothing = np.empty(0), np.empty((0, len(QUANTILE_NAMES)))
        return cls(issued_at, Status.STALE, *nothing, reasons or (Reason.NO_DATA,), **news)

    @classmethod
    def from_message(cls, message: Mapping[str, Any]) -> "Forecast":
        """The reverse of `message`, also for the messages of earlier releases."""
        issued_at = parse_time(message["issued_at"])
        points, ramps, newest = message["points"], message["ramps"], message.get("newest")

        def columns(*keys: str) -> Array:
            rows = [[point[key] for key in keys] for point in points]
            return np.array(rows, dtype=float).reshape(-1, len(keys))

        def periods(key: str) -> tuple[Period, ...]:
            return tuple(map(Period.from_message, message.get(key, ())))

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
            edges=_edges_of(message),
            warnings=tuple(
                StormWarning(parse_time(each["start"]), parse_time(each["end"]), each["chance"])
                for each in message.get("warnings", ())
            ),
            provider_gaps=periods("provider_gaps"),
            weather_gaps=periods("weather_gaps"),
            dependence=tuple(message.get("dependence", ())),
        )

    def message(self, site: str, settings: ForecastSettings) -> dict[str, Any]:
        times = [format_time(edge) for edge in self.edges.tolist()]
        keys, columns = ["start", "end", "mean", *QUANTILE_NAMES], [self.mean, self.quantiles]
        if self.potential:
            keys += _POTENTIAL_KEYS
            columns += (getattr(self.potential, key) for key in _POTENTIAL_KEYS)
        rows = np.asarray_chkfinite(np.column_stack(columns)).tolist()
        return {
            "schema": MESSAGE_SCHEMA,
            "site": site,
            "issued_at": format_time(self.issued_at),
            "step_seconds": settings.step_seconds,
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
            "warnings": [warning.message() for warning in self.warnings],
            "weather_gaps": [gap.message() for gap in self.weather_gaps],
            "provider_gaps": [gap.message() for gap in self.provider_gaps],
            "dependence": list(self.dependence),
            "points": [
                dict(zip(keys, (*span, *row), strict=True))
                for span, row in zip(pairwise(times), rows, strict=True)
            ],
        }


def _edges_of(message: Mapping[str, Any]) -> Indices:
    edges = [parse_time(point["start"]) for point in message["points"]]
    if edges:
        end = message["points"][-1].get("end")
        edges.append(parse_time(end) if end else edges[-1] + message["step_seconds"])
    return np.array(edges, np.int64)
