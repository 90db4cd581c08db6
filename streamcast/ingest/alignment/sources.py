"""A site's sources: one for each turbine, meter or flag, numbered in the order of its inputs."""

import json
from dataclasses import dataclass

from streamcast.ingest.input_settings import Measure
from streamcast.ingest.readings import Reading, Reason, RejectedError, quote
from streamcast.ingest.settings import FeedSettings
from streamcast.times import DAY

EARLY_STAMP_SECONDS = 5
"""An average stamped this little before a boundary is meant to be on it."""

REPLACED_AFTER_DAYS = 3


@dataclass(frozen=True, slots=True)
class Source:
    number: int
    measure: Measure
    is_main: bool
    """Whether it measures the site's quantity. No other source moves time."""
    hold_seconds: float
    period_seconds: int
    """What each of its readings is the average of. Zero for samples and states."""
    stamped_end: bool

    @property
    def is_state(self) -> bool:
        return self.measure not in ("power", "wind_speed")

    def second(self, stamp: float) -> int:
        """When a reading begins to count."""
        if not self.period_seconds:
            return int(stamp)
        early = -stamp % self.period_seconds
        nearly_on_grid = early <= min(EARLY_STAMP_SECONDS, self.period_seconds / 10)
        second = round(stamp + early) if nearly_on_grid else int(stamp)
        if self.hold_seconds:
            second -= second % self.period_seconds
        return second - self.period_seconds if self.stamped_end else second

    def reach(self, second: int) -> int:
        """The time up to which a reading says that the source has spoken."""
        period = self.period_seconds
        return second - second % period + period if period else second


def sources_by_input(settings: FeedSettings) -> list[list[Source]]:
    groups, first = [], 0
    for feed in settings.inputs:
        measure, hold = settings.measure(feed), settings.hold(feed)
        is_averaged = settings.readings == "averages" and (
            measure in ("power", "wind_speed") or not hold
        )
        period = settings.period if is_averaged else 0
        groups.append(
            [
                Source(
                    n, measure, measure == settings.quantity, hold, period, feed.stamped == "end"
                )
                for n in range(first, first + feed.matches)
            ]
        )
        first += feed.matches
    return groups


class Roster:
    """Gives each name that a wildcard matches one of the input's sources, and keeps it there."""

    def __init__(self, settings: FeedSettings, saved: bytes | None) -> None:
        self.by_input = sources_by_input(settings)
        self.sources = [source for group in self.by_input for source in group]
        self._places: list[dict[str, tuple[int, int]]] = [
            {name: (place, 0) for place, name in enumerate(feed.turbines or ())}
            for feed in settings.inputs
        ]
        """For each input, a name's place and the day of its newest reading."""
        if saved:
            pairs = zip(json.loads(saved), self._places, strict=True)
            self._places = [known or listed for known, listed in pairs]
        self.changed = False

    def knows(self, reading: Reading) -> bool:
        return reading.name in self._places[reading.input]

    def place(self, reading: Reading, second: int) -> Source:
        places, today = self._places[reading.input], second // DAY
        place, day = places.get(reading.name) or (self._vacancy(reading, today), -1)
        if today > day:
            places[reading.name] = (place, today)
            self.changed = True
        return self.by_input[reading.input][place]

    def save(self) -> bytes:
        self.changed = False
        return json.dumps(self._places).encode()

    def _vacancy(self, reading: Reading, today: int) -> int:
        places, count = self._places[reading.input], len(self.by_input[reading.input])
        if len(places) < count:
            return len(places)
        # A renamed turbine, or a stray tag that came first, must not keep a place for good.
        longest_silent = min(places, key=lambda name: places[name][1])
        if today - places[longest_silent][1] >= REPLACED_AFTER_DAYS:
            return places.pop(longest_silent)[0]
        raise RejectedError(
            Reason.UNKNOWN_TURBINE,
            f"{quote(reading.name)} is one more than the input's count of {count}",
        )
