"""Notices averages that come more often than their period, which means that it is set wrongly."""

from streamcast.ingest.alignment.sources import Source
from streamcast.times import format_duration

CROWDED_PERIODS = 3


class Cadence:
    """The first of such averages closes the interval, and so stands for all of it in a forecast."""

    def __init__(self) -> None:
        self._previous: dict[int, int] = {}
        self._crowded: dict[int, set[int]] = {}

    def advice(self, source: Source, second: int) -> str | None:
        if not (period := source.period_seconds) or source.hold_seconds:
            return None
        previous, self._previous[source.number] = self._previous.get(source.number, 0), second
        if second <= previous or second // period != previous // period:
            return None
        crowded = self._crowded.setdefault(source.number, set())
        crowded.add(second // period)
        if len(crowded) < CROWDED_PERIODS:
            return None
        crowded.clear()
        return (
            f"an input sends several averages for each period of {format_duration(period)}; "
            'set period to what one covers, or readings = "samples"'
        )
