"""The settings of one schedule."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, date, time
from itertools import pairwise
from typing import Annotated, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, field_validator, model_validator

from streamcast.engine.market.blocks import Calendar
from streamcast.engine.market.cost import Bands, CostRule
from streamcast.models.interface import Grid
from streamcast.section import Duration, Section
from streamcast.times import DAY, MINUTE, format_duration

_ID = re.compile(r"\w[\w .-]{0,59}(?<! )")
_CLOCK_TIME = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", re.ASCII)
_PLAIN_DAY = date(2025, 1, 15)
"""No zone changed its clocks around it."""


def _check_timezone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone like "Europe/Berlin"') from None


TimeZone = Annotated[str, AfterValidator(_check_timezone)]


class ScheduleSettings(Section):
    id: str
    """Names the schedule in topics, metrics and files."""
    interval_seconds: Duration = Field(alias="interval")
    """The length of a block, from 1min to 1d. Blocks count from midnight."""
    notice_seconds: Duration | None = Field(None, alias="notice")
    """For a rolling schedule: how long before its start each block is fixed."""
    every_seconds: Duration | None = Field(None, alias="every")
    """For a rolling schedule: the time between gates, if that is longer than a block."""
    gate: str | None = None
    """For a day-ahead schedule: the time, such as "09:00", when all of the next day is fixed."""
    timezone: TimeZone | None = None
    """The market's zone, where that is not the site's."""
    surplus: Bands = ()
    """The cost of producing more than was filed, as pairs such as [[0.10, 0.1], [0.15, 1.0]].

    From that share of available capacity on, each further kWh costs that price.
    """
    shortfall: Bands = ()
    """The same for producing less. With neither key, the costs are learned from the prices.

    With no prices either, the mean is filed.
    """
    band_base: float = Field(1, ge=0, le=1)
    """What bands are shares of: at 1 the available capacity, at 0 the value filed, or a mix."""
    revises: str | None = None
    """The id of the schedule whose blocks these replace, such as a day-ahead one."""
    stops_below: float | None = None
    """The farm stops while the price per MWh is under this."""

    @property
    def rule(self) -> CostRule:
        return CostRule(self.surplus, self.shortfall, self.band_base)

    def calendar(self, site_timezone: str | None) -> Calendar:
        name = self.timezone or site_timezone
        return Calendar(
            ZoneInfo(name) if name else UTC,
            self.interval_seconds,
            self.notice_seconds or 0,
            time.fromisoformat(self.gate) if self.gate else None,
            self.every_seconds or 0,
        )

    @field_validator("id")
    @classmethod
    def _check_id(cls, name: str) -> str:
        if not _ID.fullmatch(name):
            raise ValueError('must be up to 60 letters, digits, dots or dashes, like "day-ahead"')
        return name

    @field_validator("gate", mode="before")
    @classmethod
    def _check_gate(cls, gate: object) -> str | None:
        if gate is None:
            return None
        if not (match := _CLOCK_TIME.fullmatch(str(gate))):
            raise ValueError(f'must be a time of day like "09:00", not {gate!r}')
        return f"{int(match[1]):02d}:{match[2]}"

    @field_validator("surplus", "shortfall", mode="before")
    @classmethod
    def _check_pairs(cls, bands: object) -> object:
        if not isinstance(bands, list | tuple) or not all(
            isinstance(band, list | tuple) and len(band) == 2 for band in bands
        ):
            raise ValueError(
                "must be a list of [share, price] pairs, like [[0.10, 0.1], [0.15, 1]]"
            )
        return bands

    @field_validator("surplus", "shortfall")
    @classmethod
    def _check_bands(cls, bands: Bands) -> Bands:
        for share, price in bands:
            if not 0 <= share < 1:
                raise ValueError(f"{share:g} is not a share of capacity; write 10% as 0.10")
            if price < 0:
                raise ValueError(f"the price {price:g} is negative; give what a deviation loses")
        if any(lower[0] >= higher[0] for lower, higher in pairwise(bands)):
            raise ValueError("each pair must have a larger share than the one before it")
        return bands

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if (self.notice_seconds is None) == (self.gate is None):
            raise ValueError(
                'give either notice = "105min" for a rolling schedule, '
                'or gate = "09:00" for a day-ahead one'
            )
        length = self.interval_seconds
        if not length or length % MINUTE or DAY % length:
            raise ValueError(
                "interval must be whole minutes that divide a day evenly, "
                f"which {format_duration(length)} is not"
            )
        if (self.notice_seconds or 0) >= 15 * DAY:
            raise ValueError("notice must be under 15d, which is the longest horizon")
        if (every := self.every_seconds) is not None:
            if self.gate:
                raise ValueError("every is for a rolling schedule: one with a gate has one a day")
            if not 0 < every <= DAY or every % length:
                raise ValueError(
                    f"every must be a whole number of blocks of {format_duration(length)}, up to 1d"
                )
        return self


def check_schedules(
    schedules: Sequence[ScheduleSettings], timezone: str | None, grid: Grid, longest_seconds: int
) -> None:
    """Raises ValueError unless the horizon reaches all blocks. It can be `longest_seconds`."""
    if not schedules:
        return
    name, count = Counter(schedule.id for schedule in schedules).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} schedules have the id {name!r}")
    _check_revisions(schedules, timezone)
    step = grid.step_seconds
    reach, name = max((s.calendar(timezone).reach_seconds(step), s.id) for s in schedules)
    if reach <= grid.horizon_steps * step:
        return
    needed, horizon = format_duration(reach), format_duration(grid.horizon_steps * step)
    problem = f"the schedule {name!r} reaches {needed} ahead, past the horizon of {horizon}"
    if reach <= longest_seconds:
        raise ValueError(f'{problem}. Set horizon = "{needed}"')
    if reach <= 15 * DAY:
        raise ValueError(f'{problem}. Set horizon = "{needed}", with a step of 5min or more')
    raise ValueError(f"{problem}. No horizon is longer than 15d, so fix the blocks later")


def _check_revisions(schedules: Sequence[ScheduleSettings], timezone: str | None) -> None:
    originals = {schedule.id: schedule for schedule in schedules if schedule.revises is None}
    for schedule in schedules:
        if schedule.revises is None:
            continue
        problem = f"the schedule {schedule.id!r} revises {schedule.revises!r}"
        if not (original := originals.get(schedule.revises)):
            choices = " or ".join(map(repr, originals)) or "one with a gate"
            raise ValueError(f"{problem}, but must name a schedule that revises none: {choices}")
        if original.interval_seconds % schedule.interval_seconds:
            raise ValueError(f"{problem}, so its interval must divide that one's evenly")
        before, after = original.calendar(timezone), schedule.calendar(timezone)
        if before.zone != after.zone:
            raise ValueError(f"{problem}, so both must have the same timezone")
        each = original.interval_seconds // schedule.interval_seconds
        gates = (slot.gate for slot in before.day(_PLAIN_DAY) for _ in range(each))
        if any(slot.gate <= gate for slot, gate in zip(after.day(_PLAIN_DAY), gates, strict=True)):
            raise ValueError(f"{problem}, so its gate must come later than that one's")
