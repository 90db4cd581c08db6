"""Ranges with round, labelled ticks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np
from numpy.typing import ArrayLike

from streamcast.arrays import Array
from streamcast.charts.markup import number
from streamcast.times import DAY, HOUR, MINUTE

_TIME_SPACINGS_SECONDS = (
    *(count * MINUTE for count in (1, 2, 5, 10, 30)),
    *(count * HOUR for count in (1, 2, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 4, 7, 14, 28, 56, 91, 182, 365)),
)


@dataclass(frozen=True, slots=True)
class Axis:
    low: float
    high: float
    ticks: tuple[tuple[float, str], ...]
    label: str = ""
    describe: Callable[[float], str] | None = None
    """Words for a value that is read off the chart. Without them, the chart cannot be read so."""

    def share(self, values: ArrayLike) -> Array:
        """Positions along the axis: 0 at `low`, 1 at `high`."""
        return (np.asarray(values, dtype=np.float64) - self.low) / (self.high - self.low)


def number_axis(values: ArrayLike, label: str = "", most_gaps: int = 5) -> Axis:
    """From one round number to another, taking in zero and every finite value."""
    known = np.append(values, 0.0)
    known = known[np.isfinite(known)]
    low, high = float(known.min()), float(known.max())
    if high - low < 1e-9:
        low, high = 0, 1
    magnitude = 10.0 ** math.floor(math.log10((high - low) / most_gaps))
    spacing = next(m * magnitude for m in (1, 2, 5, 10) if high - low <= m * magnitude * most_gaps)
    first, last = math.floor(low / spacing + 1e-9), math.ceil(high / spacing - 1e-9)
    ticks = tuple((i * spacing, f"{i * spacing:,.10g}") for i in range(first, last + 1))
    decimals = max(0, 1 - math.floor(math.log10(spacing)))
    return Axis(first * spacing, last * spacing, ticks, label, lambda at: number(at, decimals))


def time_axis(start: int, end: int, label: str = "", zone: tzinfo = UTC) -> Axis:
    """Its ticks fall on round times of the zone's clock, also across a change of that clock."""
    spacing = _time_spacing(end - start, most_gaps=8)
    day_pattern = "%b %Y" if spacing > 28 * DAY else "%-d %b"
    ticks = []
    for clock_seconds in range((start - DAY) // spacing * spacing, end + DAY, spacing):
        reading = datetime.fromtimestamp(clock_seconds, UTC).replace(tzinfo=zone)
        # A clock that is set back shows a time twice, and one that is set forward never.
        for moment in {reading.replace(fold=fold).timestamp() for fold in (0, 1)}:
            if start <= moment <= end and datetime.fromtimestamp(moment, zone) == reading:
                name = reading.strftime("%H:%M" if clock_seconds % DAY else day_pattern)
                ticks.append((moment, name))
    return Axis(
        start,
        max(end, start + 1),
        tuple(sorted(ticks)),
        label or str(zone),
        lambda moment: time_name(moment, zone),
    )


def time_name(moment: float, zone: tzinfo = UTC) -> str:
    return datetime.fromtimestamp(moment, zone).strftime("%-d %b, %H:%M %Z")


def period_name(start: float, end: float, zone: tzinfo = UTC) -> str:
    """Of a day at most."""
    first, last = datetime.fromtimestamp(start, zone), datetime.fromtimestamp(end, zone)
    first_zone = "" if first.tzname() == last.tzname() else f" {first:%Z}"
    return f"{first:%-d %b, %H:%M}{first_zone} to {last:%H:%M %Z}"


def lead_axis(horizon_seconds: int) -> Axis:
    # With at most six gaps, the usual four hours are marked in hours alone.
    spacing = _time_spacing(horizon_seconds, most_gaps=6)
    leads = range(0, horizon_seconds + 1, spacing)
    ticks = tuple((lead, lead_name(lead)) for lead in leads)
    return Axis(0, horizon_seconds, ticks, "lead", lambda at: f"{lead_name(int(at))} ahead")


def lead_name(seconds: int) -> str:
    return f"{seconds // HOUR} h" if seconds % HOUR == 0 else f"{seconds / MINUTE:g} min"


def _time_spacing(span_seconds: int, most_gaps: int) -> int:
    least = span_seconds / most_gaps
    whole_years = math.ceil(least / (365 * DAY)) * 365 * DAY
    return next((spacing for spacing in _TIME_SPACINGS_SECONDS if spacing >= least), whole_years)
