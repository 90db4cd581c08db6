"""Notices readings that come at another pace than the settings say."""

from streamcast.ingest.alignment.sources import Source
from streamcast.times import format_duration

CROWDED_PERIODS = 3


class Cadence:
    def __init__(self) -> None:
        self._previous: dict[int, int] = {}
        self._crowded: dict[int, set[int]] = {}
        self._has_told_of_rest = False

    def advice_on_rest(self, resting: Source | None) -> str | None:
        if resting is None or self._has_told_of_rest:
            return None
        self._has_told_of_rest = True
        return (
            f"the gateway on {resting.topic!r} seems to send only on change: power fell to idle, "
            "and then nothing came. It counts as idle while the gateway is heard. If the gateway "
            'does send on change, set hold on the input, such as hold = "12h"'
        )

    def advice(self, source: Source, second: int) -> str | None:
        """Of several averages in a period, the first closes the interval and stands for it all."""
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
            'set period to what one average covers, or readings = "samples" for spot values'
        )
